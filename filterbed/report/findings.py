"""What a run or a study found, in plain words. The words are text: whoever shows them escapes them."""

from typing import Any

from filterbed.errors import brief, counted
from filterbed.experiments import statistics
from filterbed.experiments.labels import describe_point, grouped
from filterbed.experiments.study import Row, Study
from filterbed.report.tabulate import figure
from filterbed.results.result import Result

_MOST_LINES = 8


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "." * (not text.endswith("."))


def _honesty(nees: float, what: str) -> str:
    if nees > 1.25:
        return f"The filter is overconfident: its {what} is {figure(nees, 3)}, where 1 is honest."
    if nees < 0.8:
        return f"The filter is cautious: its {what} is {figure(nees, 3)}, where 1 is honest."
    return f"The reported covariance is about honest: its {what} is {figure(nees, 3)}."


def of_run(result: Result) -> list[str]:
    summary, found = result.summary, []
    if summary["status"] != "completed":
        state = (
            "is still under way, or was killed" if summary["status"] == "running" else f"ended as {summary['status']}"
        )
        found.append(
            f"This run {state}; {counted(summary['steps'], 'step')} were logged. {summary['error'] or ''}".strip()
        )
    nodes = {name: node for name, node in summary["nodes"].items() if node["mse"] is not None}
    if nodes:
        margin = statistics.margin(statistics.samples(result, "mse"))
        spread = "" if margin != margin else f" ± {figure(margin, 2)}"
        found.append(
            f"With {summary['filter']}, the mean squared error is {figure(summary['mse'])}{spread} "
            f"(RMSE {figure(summary['mse'] ** 0.5)})."
        )
        verdict = "held" if statistics.bound_held(result) else "did not hold"
        found.append(
            f"The reported bound, {figure(summary['bound'])} on average, {verdict}. {_honesty(summary['nees'], 'NEES')}"
        )
        best, worst = (min(nodes, key=lambda name: nodes[name]["mse"]), max(nodes, key=lambda name: nodes[name]["mse"]))
        if nodes[worst]["mse"] > 1.001 * nodes[best]["mse"]:
            found.append(
                f"Node {best} does best ({figure(nodes[best]['mse'])}) "
                f"and node {worst} worst ({figure(nodes[worst]['mse'])})."
            )
        if central := summary.get("central", {}).get("mse"):
            found.append(
                f"A central filter with every reading reaches {figure(central)}; "
                f"the network's error is {figure(summary['mse'] / central, 3)} times that."
            )
    elif scores := [
        node["innovations"] for node in summary["nodes"].values() if node.get("innovations", {}).get("count")
    ]:
        nis = sum(each["nis"] * each["count"] for each in scores) / sum(each["count"] for each in scores)
        found.append(
            f"There is no truth, so the estimates are judged by how they foretell the readings. {_honesty(nis, 'NIS')}"
        )
    if sent := summary["packets"]["sent"]:
        shares = [
            f"{count / sent:.1%} {fate.replace('_', ' ')}"
            for fate, count in summary["packets"].items()
            if count and fate != "sent"
        ]
        found.append(f"Of {counted(sent, 'packet')}: {', '.join(shares)}.")
    found += [_of_fault(fault) for fault in summary["faults"][:_MOST_LINES] if fault["mse_during"] is not None]
    if summary.get("overruns"):
        found.append(f"Nodes overran their step {counted(summary['overruns'], 'time')}.")
    return found + [_sentence(f"note: {warning}") for warning in summary["warnings"]]


def _of_fault(fault: dict[str, Any]) -> str:
    text = (
        f"During the fault “{fault['fault']}”, from step {fault['start']}, the error was {figure(fault['mse_during'])}"
    )
    if fault["mse_before"] is None:
        return text + "."
    text += f", against {figure(fault['mse_before'])} before."
    if fault["end"] is None:
        return text
    steps = fault["steps_to_recover"]
    if steps is None:
        return text + " It had not recovered by the end of the run."
    return text + (
        f" It recovered in {counted(steps, 'step')}." if steps else " It was back to normal as the fault ended."
    )


def of_study(study: Study) -> list[str]:
    summary = study.summary
    keys, found = summary["varied"], []
    rows = [row for row in summary["rows"] if row["status"] == "completed" and row["mse"] is not None]
    if rows:
        found = _of_comparison(rows, summary["reference"]) if summary["kind"] == "compare" else _of_sweep(rows, keys)
    elif any(row["bound"] is not None for row in summary["rows"]):
        found.append("There is no truth, so the points can be told apart only by the bounds that they report.")
    if broken := [f"“{describe_point(row, keys)}”" for row in rows if not row["bound_held"]]:
        found.append(f"The reported bound did not hold for {brief(broken)}.")
    for status in ("diverged", "failed", "refused", "pending"):
        if names := [f"“{describe_point(row, keys)}”" for row in summary["rows"] if row["status"] == status]:
            found.append(f"{status.title()}: {brief(names)}.")
    return found + [_sentence(f"note: {warning}") for warning in summary["warnings"][:_MOST_LINES]]


def _of_comparison(rows: list[Row], reference: str) -> list[str]:
    named = {row["filter"]: row for row in rows}
    contenders = [row for row in rows if row["filter"] != "central"] or rows
    best = min(contenders, key=lambda row: row["mse"])
    found = [
        f"{best['filter']} is the most accurate, with a mean squared error of {figure(best['mse'])}, "
        f"for {best['bytes_per_step'] or 0:,.0f} bytes a step."
    ]
    if "local" in named and "central" in named:
        found.append(
            f"With no network the error is {figure(named['local']['mse'])}, "
            f"and a central filter with every reading reaches {figure(named['central']['mse'])}."
        )
    for row in contenders:
        if row["difference_low"] is None or (row["filter"] == "local" and row["difference"] > 0):
            continue
        if row["difference_low"] <= 0 <= row["difference_high"]:
            found.append(f"{row['filter']} and {reference} cannot be told apart with these trials.")
        else:
            share = abs(row["difference"]) / named[reference]["mse"] if named.get(reference, {}).get("mse") else 1
            side = "below" if row["difference"] < 0 else "above"
            found.append(f"The error of {row['filter']} is {share:.0%} {side} that of {reference}.")
    return found


def _of_sweep(rows: list[Row], keys: list[str]) -> list[str]:
    best = min(rows, key=lambda row: row["mse"])
    found = [f"The lowest mean squared error is {figure(best['mse'])}, with {describe_point(best, keys)}."]
    across = next((key for key in keys if not isinstance(rows[0][key], str)), None)
    if across is None:
        worst = max(rows, key=lambda row: row["mse"])
        return [*found, f"The highest is {figure(worst['mse'])}, with {describe_point(worst, keys)}."]
    lines = grouped(sorted(rows, key=lambda row: row[across]), [key for key in keys if key != across])
    for text, line in list(lines.items())[:_MOST_LINES]:
        first, last = line[0], line[-1]
        if last is not first:
            change = f"as {across} goes from {first[across]:g} to {last[across]:g}, "
            change += f"the error goes from {figure(first['mse'])} to {figure(last['mse'])}"
            doubled = next((i for i, row in enumerate(line) if i and row["mse"] >= 2 * first["mse"]), None)
            change += (
                f"; it doubles between {line[doubled - 1][across]:g} and {line[doubled][across]:g}" if doubled else ""
            )
            found.append(_sentence(f"with {text}, {change}" if text else change))
    return found
