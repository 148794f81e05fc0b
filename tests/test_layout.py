"""The rules of the code base that no other tool checks."""

import ast
import tomllib

from helpers import ROOT

import filterbed

LEVELS = {
    "errors": 0, "linalg": 0, "randomness": 0, "allocator": 0, "scenario": 1, "protocol": 2, "plant": 3, "nodes": 3,
    "coordinator": 4, "experiments": 5, "api": 6, "terminal": 6, "cli": 7, "__main__": 8, "__init__": 8,
}  # fmt: skip


def test_imports_run_one_way():
    edges = set()
    for path in (ROOT / "filterbed").rglob("*.py"):
        own = path.relative_to(ROOT / "filterbed").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("filterbed"):
                edges.add((own, [*node.module.split("."), node.names[0].name][1]))
    assert ("cli", "coordinator") in edges
    assert [(a, b) for a, b in edges if a != b and LEVELS[a] <= LEVELS[b] and LEVELS[b] > 0] == []


def test_every_public_name_exists():
    assert [getattr(filterbed, name).__name__ for name in filterbed.__all__] == filterbed.__all__


def test_uv_and_pip_get_the_same_pins():
    for_uv = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["uv"]["constraint-dependencies"]
    for_pip = (ROOT / "requirements.lock").read_text().splitlines()[1:]
    assert for_pip and {pin.split()[0] for pin in for_pip} <= {pin.split()[0] for pin in for_uv}
