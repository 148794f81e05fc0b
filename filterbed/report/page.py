"""One HTML file that needs nothing else: no script, no link, figures embedded. All text is escaped here."""

import base64
from html import escape
from pathlib import Path

from filterbed.errors import InputError, counted
from filterbed.experiments.labels import describe_point
from filterbed.experiments.study import STUDY_FILE, Study
from filterbed.report import estimation_figures, findings, network_figures, plotting, study_figures, tabulate
from filterbed.report.plotting import Plot
from filterbed.report.tabulate import Grid
from filterbed.results.folder import WriteError, write_text
from filterbed.results.result import Result

_OPEN_ROWS = 25  # a longer table starts folded
_GENERATOR = '<meta name="generator" content="filterbed">'
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .5rem }
li { margin: .3rem 0; white-space: pre-wrap }
.aside, figcaption, summary { color: #555; font-size: .9rem }
figure { margin: 0 }
img { width: 100% }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
th { border-bottom-color: #555 }
.text { text-align: left }
"""


def write_report(results: Path, out: str | Path | None) -> Path:
    """The figures also go, as SVG and PDF, into a folder beside the file."""
    results = results.expanduser()
    path = Path(out).expanduser() if out is not None else results / "report.html"
    if path.exists() and (path.is_dir() or _GENERATOR.encode() not in path.read_bytes()[:500]):
        raise InputError(f"{path}: exists and is not a filterbed report; choose another --out")
    figures = path.parent / ("figures" if out is None else f"{path.stem}-figures")
    try:
        with plotting.style():
            is_study = (results / STUDY_FILE).exists()
            title, parts = _of_study(Study(results)) if is_study else _of_run(Result(results))
            body = [part if isinstance(part, str) else _figure(part, figures) for part in parts if part]
        head = f'<meta charset="utf-8">{_GENERATOR}<meta name="viewport" content="width=device-width, initial-scale=1">'
        page = (
            f'<!doctype html>\n<html lang="en"><head>{head}<title>{escape(title)}</title><style>{_CSS}</style></head>'
        )
        write_text(path, "\n".join([page, f"<body><h1>{escape(title)}</h1>", *body, "</body></html>\n"]))
    except WriteError as error:
        raise InputError(str(error)) from None
    return path


def _figure(plot: Plot, folder: Path) -> str:
    svg = base64.b64encode(plotting.save(plot.figure, folder / plot.name)).decode()
    image = f'<img alt="{escape(plot.title)}" src="data:image/svg+xml;base64,{svg}">'
    return f"<h2>{escape(plot.title)}</h2><figure>{image}<figcaption>{escape(plot.caption)}</figcaption></figure>"


def _table(grid: Grid) -> str:
    def line(cells: list[str], tag: str) -> str:
        kinds = [' class="text"'] * grid.text_columns + [""] * len(cells)
        return (
            "<tr>"
            + "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=False))
            + "</tr>"
        )

    lines = "".join([line(grid.headings, "th"), *(line(row, "td") for row in grid.rows)])
    table = f'<div class="scroll"><table>{lines}</table></div>'
    if len(grid.rows) > _OPEN_ROWS:
        return f"<details><summary>A table of {counted(len(grid.rows), 'row')}</summary>{table}</details>"
    return table if grid.rows else ""


def _opening(about: str, found: list[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in found)
    return f'<p class="aside">{escape(about)}</p><h2>Findings</h2><ul>{items}</ul>'


def _run_figures(result: Result) -> list[str | Plot | None]:
    drawers = (
        estimation_figures.tracking,
        estimation_figures.error_and_bound,
        estimation_figures.each_node,
        estimation_figures.consistency,
        network_figures.topology,
        network_figures.packet_fates,
    )
    return [draw(result) for draw in drawers] if result.summary["steps"] else []


def _of_run(result: Result) -> tuple[str, list[str | Plot | None]]:
    summary = result.summary
    about = f"{tabulate.headline(summary)}; fingerprint {summary['fingerprint']}"
    grids = (tabulate.nodes_grid(summary), tabulate.faults_grid(summary), tabulate.packets_grid(summary))
    found = findings.of_run(result) if summary["steps"] else [f"No step was logged. {summary['error'] or ''}"]
    return f"Run of {summary['scenario']}", [
        _opening(about, found),
        *_run_figures(result),
        "<h2>Tables</h2>",
        *map(_table, grids),
    ]


def _of_study(study: Study) -> tuple[str, list[str | Plot | None]]:
    summary = study.summary
    done = [
        (row, run) for row, run in zip(summary["rows"], study.runs, strict=True) if run and row["status"] == "completed"
    ]
    about = f"{counted(len(summary['rows']), 'point')} over {', '.join(summary['varied'])}"
    if done:
        about += f"; {counted(done[0][1].summary['trials'], 'trial')} of {counted(done[0][1].summary['steps'], 'step')}"
    parts: list[str | Plot | None] = [_opening(about, findings.of_study(study)), _table(tabulate.study_grid(summary))]
    parts += [study_figures.main_figure(study), *study_figures.over_time(study)]
    if done:
        row, run = next((pair for pair in done if pair[0].get("filter") == summary.get("reference", ())), done[0])
        closer = escape(describe_point(row, summary["varied"]))
        parts += [
            f'<h1>A closer look: {closer}</h1><p class="aside">Its run folder is {escape(row["run"])}.</p>',
            *_run_figures(run),
        ]
    return f"{'Comparison' if summary['kind'] == 'compare' else 'Sweep'} on {summary['scenario']}", parts
