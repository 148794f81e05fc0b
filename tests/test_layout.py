"""The rules of the code base that no other tool checks."""

import ast
import graphlib
import subprocess
import sys
import tomllib
from collections import Counter

from helpers import ROOT

import filterbed

PACKAGE = ROOT / "filterbed"

# A package imports only from the rows below its own.
ROWS = [
    {"__main__", "__init__"},
    {"cli", "cluster"},
    {"api"},
    {"reporting", "watch"},
    {"experiments"},
    {"engines"},
    {"coordinator"},
    {"results"},
    {"scenario", "nodes", "plant"},
    {"filters"},
    {"protocol", "network"},
    {"model"},
    {"inputs", "usercode"},
    {"randomness", "covariance", "arrow_columns"},
    {"diagnostics", "errors", "linalg", "memory_tuning", "installation"},
]
ROW_OF = {package: number for number, row in enumerate(ROWS) for package in row}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported_by(tree):
    """Our modules that a module imports, anywhere in it."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    ours = [name.removeprefix("filterbed.") for name in names if name.startswith("filterbed.")]
    return {name if name in TREES else name.rpartition(".")[0] for name in ours}


IMPORTS = {module: imported_by(tree) for module, tree in TREES.items()}


def test_imports_run_down():
    edges = {(user.split(".")[0], used.split(".")[0]) for user, modules in IMPORTS.items() for used in modules}
    assert ("cli", "engines") in edges
    assert [(user, used) for user, used in edges if user != used and ROW_OF[user] >= ROW_OF[used]] == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == TREES.keys()


def test_no_two_classes_share_a_name():
    classes = [node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(classes).items() if count > 1] == []


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == packages


def test_reading_a_plan_needs_no_library_for_scenarios_or_tables():
    script = "import sys, filterbed.protocol.plan_codec; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "filterbed.model.plan" in loaded
    assert loaded.isdisjoint({"pydantic", "ruamel", "pyarrow", "scipy"})


def test_every_public_name_exists():
    assert [getattr(filterbed, name).__name__ for name in filterbed.__all__] == filterbed.__all__


def test_uv_and_pip_get_the_same_pins():
    for_uv = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["uv"]["constraint-dependencies"]
    for_pip = (ROOT / "requirements.lock").read_text().splitlines()[1:]
    assert for_pip and {pin.split()[0] for pin in for_pip} <= {pin.split()[0] for pin in for_uv}
