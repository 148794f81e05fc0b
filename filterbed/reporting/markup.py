"""Tables and lists as HTML, for the report and for a notebook alike. All text is escaped here."""

from html import escape

from filterbed.errors import counted
from filterbed.reporting.tables import TextTable

_OPEN_ROWS = 25  # a longer table starts folded


def table(grid: TextTable) -> str:
    if not grid.rows:
        return ""
    rows = [_table_row(grid.headings, "th", grid.text_columns)]
    rows += [_table_row(row, "td", grid.text_columns) for row in grid.rows]
    html = f'<div class="scroll"><table>{"".join(rows)}</table></div>'
    if len(grid.rows) > _OPEN_ROWS:
        return f"<details><summary>A table of {counted(len(grid.rows), 'row')}</summary>{html}</details>"
    return html


def bullets(sentences: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in sentences) + "</ul>"


def _table_row(cells: list[str], tag: str, text_columns: int) -> str:
    html = ""
    for column, cell in enumerate(cells):
        attribute = ' class="text"' if column < text_columns else ""
        html += f"<{tag}{attribute}>{escape(cell)}</{tag}>"
    return f"<tr>{html}</tr>"
