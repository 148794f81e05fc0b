"""The page as one file, put together from those in page/. It loads nothing else."""

import base64
import hashlib
import json
from functools import cache
from importlib.resources import files
from typing import Any

_SCRIPTS = ("run.js", "drawing.js", "network.js", "charts.js", "controls.js", "main.js")


@cache
def _read(*names: str) -> str:
    return "\n".join((files("filterbed.watch") / "page" / name).read_text("utf-8") for name in names)


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def page(kept: dict[str, Any] | None = None) -> str:
    """With `kept`, a scene and a frame, it shows those and needs no server."""
    style, script = _read("page.css"), _read(*_SCRIPTS)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    data = json.dumps(kept).replace("<", "\\u003c")  # so that no name can end the element
    html = _read("page.html")
    for mark, text in (("POLICY", policy), ("STYLE", style), ("SCRIPT", script), ("KEPT", data)):  # the names come last
        html = html.replace(f"@{mark}@", text, 1)
    return html
