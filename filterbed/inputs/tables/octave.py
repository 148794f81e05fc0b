"""Reads Octave's text format, in which each variable is some `# key: value` lines followed by its numbers."""

import io
import math
import re

import numpy as np

from filterbed.inputs import limits
from filterbed.inputs.tables.variables import Variables
from filterbed.linalg import Array

_VARIABLE = re.compile(rb"^# name: (.*)\n# type: (?:global )?(.*)\n((?:#.*\n)*)", re.MULTILINE)
_REAL = re.compile(r"(float |u?int\d+ )?(scalar|matrix|diagonal matrix)|(sparse )?(bool )?matrix|bool|(double_)?range")


def is_octave_text(text: bytes) -> bool:
    return bool(_VARIABLE.search(text, 0, 1000))


def read_octave(text: bytes) -> Variables:
    """Return the variables. The fields of a struct are written like variables, and are returned as such."""
    heads = list(_VARIABLE.finditer(text))
    ends = [head.start() for head in heads[1:]] + [len(text)]
    variables: dict[str, Array | str] = {}
    for head, end in zip(heads, ends, strict=True):
        name, kind = head[1].decode().strip(), head[2].decode().strip()
        if name == "<cell-element>":
            continue
        if name in variables:
            variables[name] = "is there more than once; save the file with -v7"
        elif _REAL.fullmatch(kind):
            sizes = {key.decode(): int(size) for key, size in re.findall(rb"# (\w+): (\d+)", head[3])}
            variables[name] = _array(kind, sizes, text[head.end() : end])
        elif kind != "scalar struct":
            variables[name] = f"is of the type {kind}; save real numbers"
    return variables


def _array(kind: str, sizes: dict[str, int], text: bytes) -> Array | str:
    if "ndims" in sizes:  # its shape, and then one number to a line, column by column
        first_line, _, text = text.partition(b"\n")
        return _numbers(text).reshape(list(map(int, first_line.split())), order="F")
    numbers = _numbers(text)
    if kind.endswith("range"):
        first, last, increment = numbers.ravel()[:3]
        count = math.floor((last - first) / increment * (1 + 1e-12)) + 1
        return "is too long" if count > limits.STEPS else first + increment * np.arange(count)
    if "sparse" not in kind and "diagonal" not in kind:
        return numbers
    if sizes["rows"] * sizes["columns"] > limits.MATRIX_ENTRIES:
        return f"has more than {limits.MATRIX_ENTRIES:,} entries"
    matrix = np.zeros((sizes["rows"], sizes["columns"]))
    if "diagonal" in kind:
        np.fill_diagonal(matrix, numbers.ravel())
    elif numbers.size:
        rows, columns = numbers[:, :2].T.astype(int) - 1
        matrix[rows, columns] = numbers[:, 2]
    return matrix


def _numbers(text: bytes) -> Array:
    if not text.strip():
        return np.zeros((0, 0))
    return np.loadtxt(io.BytesIO(text.replace(b"NA", b"NaN")), ndmin=2)
