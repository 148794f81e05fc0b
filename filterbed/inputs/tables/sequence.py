"""From the sequence numbers of the packets that were logged to their places among all that were sent."""

import math
from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError, counted
from filterbed.inputs import limits
from filterbed.linalg import Array

_LIKELY_GAP = 16  # across a wrap, whatever the other gaps are
_MOST_OVERTAKEN = 100  # a number that falls further than this has wrapped, unless the next is back where they were


class NumberedPackets(NamedTuple):
    of_row: Array  # [row]: its packet, counted from 0
    sent: int
    form: list[str]  # what was inferred, in phrases
    diagnostics: list[Diagnostic]


def packets_by_sequence(file_name: str, written: Array, modulus: int | None = None) -> NumberedPackets:
    """The numbers are whole. They may repeat, overtake each other, wrap, and start anew."""
    numbers = written.astype(np.int64)
    modulus = modulus or _smallest_modulus(int(numbers.max()) - min(int(numbers.min()), 0))
    rises = np.diff(numbers)
    wraps, is_from_before_a_wrap = _laps(rises, modulus)
    # Several laps would repeat some number.
    is_only_out_of_order = wraps.sum() > 1 + is_from_before_a_wrap.sum() and len(np.unique(numbers)) == len(numbers)
    if is_only_out_of_order or not wraps.any():
        return _counted(file_name, numbers, [], [])

    usual_gap = int(rises[~is_from_before_a_wrap].max(initial=1))
    is_ambiguous = wraps & (rises + modulus > max(2 * usual_gap, _LIKELY_GAP))
    restarts = is_ambiguous & ((numbers[1:] <= usual_gap) | (rises + modulus > modulus // 4))
    diagnostics = []
    if is_ambiguous.any():
        row = int(np.argmax(is_ambiguous))
        readings = [f"a wrap at {modulus:,}, with {rises[row] + modulus - 1:,} lost", "a restart, with no loss"]
        taken, other = readings[::-1] if restarts[row] else readings
        text = (
            f"the sequence of {file_name} falls from {numbers[row]} to {numbers[row + 1]}. That is taken for {taken}, "
            f"but may be {other}"
        )
        diagnostics.append(Diagnostic(Code.AMBIGUOUS_SEQUENCE, text))
    rises = np.where(restarts, 1, rises + modulus * wraps - modulus * is_from_before_a_wrap)
    laps = int((wraps & ~restarts).sum() - is_from_before_a_wrap.sum())
    form = [f"wrapping {counted(laps, 'time')} at {modulus:,}"] * (laps > 0)
    return _counted(file_name, np.concatenate([[0], np.cumsum(rises)]), form, diagnostics)


def _laps(rises: Array, modulus: int) -> tuple[Array, Array]:
    """For each rise from row to row: whether it leads into the next lap, and whether back into the one before."""
    reach = min(modulus // 2, _MOST_OVERTAKEN)
    rises_after = np.append(rises[1:], 0)
    comes_back = (np.abs(rises + rises_after) <= reach) & (rises_after > reach)
    is_a_straggler = comes_back & (rises > reach - modulus)  # else it is early, from the next lap
    forward = (rises < -reach) & ~is_a_straggler
    is_near_a_wrap = (np.cumsum(forward) > 0) | np.append(forward[1:], False)
    back = (rises > modulus - min(modulus // 4, reach)) & is_near_a_wrap
    return forward, back


def _smallest_modulus(largest: int) -> int:
    """A counter has so many bits, or so many digits."""
    return int(min(2 ** largest.bit_length(), 10 ** math.ceil(math.log10(largest + 1))))


def _counted(file_name: str, numbers: Array, form: list[str], diagnostics: list[Diagnostic]) -> NumberedPackets:
    of_row = numbers - numbers.min()
    count = int(of_row.max()) + 1
    if count > max(limits.STEPS, 2 * len(numbers)):
        raise InputError(f"{file_name}: its sequence spans {count:,} packets; the limit is {limits.STEPS:,}")
    return NumberedPackets(of_row, count, form, diagnostics)
