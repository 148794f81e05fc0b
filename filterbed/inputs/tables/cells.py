"""From the cells of a column to numbers."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from filterbed.columns import Column, as_array, booleans, texts, word
from filterbed.inputs import expression
from filterbed.linalg import Array

Outcome = TypeVar("Outcome")

_MOST_THREADS = 4  # each takes memory of its own
_NO_VALUE = ("", "nan", "-nan", "+nan", "-nan(ind)", "nat", "na", "<na>", "n/a", "#n/a", "null", "none")
_TRUTH_VALUES = {"true": "1", "false": "0"}
_NUMBER = r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?"
_ONE_NUMBER = re.compile(_NUMBER)


def on_all_cores(work: Callable[..., Outcome], parts: Sequence[Any], *further: Iterable[Any]) -> list[Outcome]:
    """As `map`. pyarrow lets other threads run while it works."""
    if len(parts) < 2:
        return list(map(work, parts, *further))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(work, parts, *further))


def is_a_number(cell: str) -> bool:
    return bool(_ONE_NUMBER.fullmatch(expression.plain(cell)))


def is_a_value(cell: str) -> bool:
    """A number, or a word that stands for one or for none."""
    return is_a_number(cell) or cell.lower() in _NO_VALUE or cell.lower() in _TRUTH_VALUES


def as_a_number(cell: str) -> float | None:
    if not is_a_number(cell):
        return None
    return float(expression.plain(cell).replace(",", "."))


def is_text(cells: Column) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_words(cells: Column) -> Column:
    """Of any type, as text without spaces around it."""
    return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), word("")))


def has_no_value(words: Column, codes: Sequence[str] = ()) -> Column:
    return pc.is_in(pc.ascii_lower(words), texts([*_NO_VALUE, *(code.lower() for code in codes)]))


def first_match(cells: Column, pattern: str) -> int | None:
    """The position of the first cell that has this regular expression in it."""
    matches = as_array(pc.match_substring_regex(cells, pattern), bool)
    return int(np.argmax(matches)) if matches.any() else None


def first_with(cells: Column, mark: str) -> int | None:
    """As `first_match` for a single character, which most columns can be seen to lack at a glance."""
    before = 0
    for chunk in cells.chunks:
        if len(chunk) and mark.encode() in (chunk.buffers()[2] or pa.py_buffer(b"")).to_pybytes():
            found = as_array(pc.match_substring(chunk, mark), bool)
            if found.any():
                return before + int(np.argmax(found))
        before += len(chunk)
    return None


def as_numbers(cells: Column, codes: Sequence[str]) -> Array:
    """NaN where a cell has no value, or one of the codes. Infinity where it has anything else but a finite number."""
    if is_text(cells):
        chunks = on_all_cores(lambda chunk: _parsed(as_words(chunk), codes), cells.chunks)
        values = as_array(pa.chunked_array(chunks, pa.float64()), np.float64, np.nan)
    else:
        values = as_array(cells, np.float64, np.nan)
    for code in codes:
        if (number := np.inf if code.lower() == "inf" else as_a_number(code)) is not None:
            with np.errstate(over="ignore"):
                as_stored_in_32_bits = float(np.float32(number))
            values[(values == number) | (values == as_stored_in_32_bits)] = np.nan
    return values


def _parsed(words: Column, codes: Sequence[str]) -> Column:
    """Each attempt costs more than the one before, and is made only if that fails."""
    words = _blanked(words, pc.equal(words, word("")))
    if not codes and (numbers := _cast(words)) is not None:
        return numbers
    words = pc.replace_substring(_blanked(words, has_no_value(words, codes)), ",", ".")
    if (numbers := _cast(words)) is not None:
        return numbers
    encoded = pc.dictionary_encode(words)
    spelt_out = [_spelt_out(cell) for cell in encoded.dictionary.to_pylist()]
    return texts(spelt_out).cast(pa.float64()).take(encoded.indices)


def _blanked(words: Column, where: Column) -> Column:
    return pc.if_else(where, pa.nulls(len(words), pa.string()), words)


def _cast(words: Column) -> Column | None:
    try:
        words[:20].cast(pa.float64())  # a cast that fails goes on to the end, and slowly
        return words.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _spelt_out(cell: str) -> str:
    text = expression.plain(cell).lower()
    if text in _NO_VALUE:
        return "nan"
    if _ONE_NUMBER.fullmatch(text):
        return text
    return _TRUTH_VALUES.get(text, "inf")


def kept(cells: Column, rows: Array | None) -> Column:
    """`rows` is true for each to keep."""
    return cells if rows is None else cells.filter(booleans(rows))
