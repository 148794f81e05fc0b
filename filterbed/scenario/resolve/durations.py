"""Converts a duration to a whole number of steps."""

from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.scalars import Duration


def whole_steps(document: Document, key: Key, duration: Duration, period: float | None, least: int = 0) -> int:
    """Return the duration in steps, rounded down if it is a time. If invalid, report it and return `least`."""
    try:
        steps = duration.steps(period)
        if not duration.is_time and steps % 1:
            raise ValueError(f"must be a whole number of steps, not {steps:g}")
        if steps < least:
            raise ValueError(f"must be at least {counted(least, 'step')}")
        if steps > limits.STEPS:
            raise ValueError(f"is {steps:,.0f} steps; the limit is {limits.STEPS:,}")
    except ValueError as error:
        document.add_problem(key, str(error))
        return least
    return int(steps)
