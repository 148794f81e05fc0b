"""The tables of a run or a study as rows of text, for the terminal and for the report alike."""

from typing import Any, NamedTuple

from filterbed.errors import counted


class Grid(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers


def figure(value: float | None, digits: int = 4) -> str:
    if value is None or value != value:
        return "-"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def headline(summary: dict[str, Any]) -> str:
    sizes = [
        counted(len(summary["nodes"]), "node"),
        counted(summary["steps"], "step"),
        counted(summary["trials"], "trial"),
    ]
    return f"{summary['scenario']} with {summary['filter']}: {', '.join(sizes)}, seed {summary['seed']}"


def nodes_grid(summary: dict[str, Any], most: int | None = None) -> Grid:
    """With more than `most` nodes, only the best and the worst."""
    recorded = any("innovations" in node for node in summary["nodes"].values())

    def cells(name: str, means: dict[str, Any]) -> list[str]:
        rmse = None if means["mse"] is None else means["mse"] ** 0.5
        innovations = means.get("innovations")
        extra = [figure(innovations[key], 3) if innovations else "" for key in ("mean", "rms", "nis")] * recorded
        return [name, figure(means["mse"]), figure(rmse), figure(means["bound"]), figure(means["nees"], 3), *extra]

    rows = [cells(name, means) for name, means in summary["nodes"].items()]
    if most and len(rows) > most:
        rows.sort(key=lambda row: summary["nodes"][row[0]]["mse"] or 0)
        rows[most // 2 : -most // 2] = [[f"({len(rows) - most} more)", *[""] * (len(rows[0]) - 1)]]
    rows.append(cells("all nodes", summary))
    if "central" in summary:
        rows.append(cells("central filter", summary["central"]))
    return Grid(["node", "MSE", "RMSE", "bound", "NEES", *["innov. mean", "innov. rms", "NIS"] * recorded], rows)


def packets_grid(summary: dict[str, Any]) -> Grid:
    sent = summary["packets"]["sent"]
    rows = [[fate, f"{count:,}", f"{count / sent:.1%}"] for fate, count in summary["packets"].items() if count]
    return Grid(["packets", "count", "share"], rows)


def faults_grid(summary: dict[str, Any]) -> Grid:
    rows = []
    for fault in summary["faults"]:
        recovery = fault["steps_to_recover"]
        unknown = fault["end"] is None or fault["mse_before"] is None
        span = f"{fault['start']} to {'end' if fault['end'] is None else fault['end']}"
        rows.append(
            [
                fault["fault"],
                span,
                figure(fault["mse_before"]),
                figure(fault["mse_during"]),
                "-" if unknown else "not yet" if recovery is None else str(recovery),
            ]
        )
    return Grid(["fault", "steps", "MSE before", "MSE during", "steps to recover"], rows)


def study_grid(summary: dict[str, Any]) -> Grid:
    def interval(row: dict[str, Any], name: str, sign: str = "") -> str:
        if row[name] is None:
            return "-"
        margin = "" if row[f"{name}_high"] is None else f" ± {figure(row[f'{name}_high'] - row[name], 2)}"
        return (sign if row[name] > 0 else "") + figure(row[name]) + margin

    keys, paired = summary["varied"], summary["kind"] == "compare"
    rows = []
    for row in summary["rows"]:
        error = interval(row, "mse") if row["status"] == "completed" else row["status"]
        held = {True: "yes", False: "no", None: "-"}[row["bound_held"]]
        size = "-" if row["bytes_per_step"] is None else f"{row['bytes_per_step']:,.0f}"
        difference = [interval(row, "difference", "+")] if paired else []
        rows.append(
            [
                *(str(row[key]) for key in keys),
                error,
                *difference,
                figure(row["bound"], 3),
                held,
                figure(row["nees"], 3),
                size,
            ]
        )
    against = [f"minus {summary['reference']}"] if paired else []
    return Grid([*keys, "MSE (95%)", *against, "bound", "held", "NEES", "bytes/step"], rows, len(keys))
