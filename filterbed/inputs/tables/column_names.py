"""What the name of a column tells: whether it is the one asked for, its unit, and what kind of column it is."""

import re

STEPS = "steps"

_SPELLINGS = {
    1e-9: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    1e-6: "us µs μs usec usecs micros microsec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hour hours",
    86400.0: "d day days",
}
_SECONDS = {spelling: seconds for seconds, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_ALSO_ORDINARY_WORDS = {"us", "s", "min", "h", "d", "day", "days", "second"}  # a unit only at the end of a name
_JOINED_TO_ITS_UNIT = re.compile(r"(delay|latency|rtt|time|timestamp)(ns|us|ms|secs?)")
_ROS_TIME = re.compile(r"%time|field\.(.+\.)?stamp")

_ONE_UNIT = (
    r"([nuµμmckMG]?(m|s|g|V|A|W|N|J|T|Pa|Hz|B|bit|bps|rad|bar|l)|hPa|K|°?[CF]|°|deg ?[CF]?|dBm?|%|%?RH|ppm|rpm|lu?x)"
)
_UNITS = re.compile(rf"{_ONE_UNIT}(\^?-?\d|[²³])?([/*· ]({_ONE_UNIT}|h|min|sec)(\^?-?\d|[²³])?)*|\[.*\]|\(.*\)")
_OTHER_WORDS_BELOW_A_HEADER = {
    "unit",
    "units",
    "meter",
    "meters",
    "metre",
    "metres",
    "degrees",
    "celsius",
    "smp",
    "avg",
    "ts",
}

_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "epoch", "elapsed", "utc", "zeit", "millis"}
_TIME_NAMES = {"t", "ts", "date", "sec", "secs", "seconds"}
_STEP_NAMES = {"k", "step"}
_SEQUENCE_WORDS = {"seq", "seqno", "seqnr", "seqnum", "sequence", "fcnt"}
_SOURCE_WORDS = {
    "mote",
    "node",
    "sensor",
    "device",
    "dev",
    "anchor",
    "tag",
    "station",
    "beacon",
    "robot",
    "agent",
    "link",
}
_SOURCE_WORDS |= {"entity", "subject", "serial", "mac", "host", "site", "room", "location", "vehicle", "logger"}
_SOURCE_NAMES = {
    "id",
    "name",
    "src",
    "source",
    "sender",
    "from",
    "dst",
    "receiver",
    "to",
    "variable",
    "topic",
    "address",
}
_ENDS_OF_AN_IDENTIFIER = r"(id|name|no|nr|number|eui|addr|address)$"


def column_key(name: str) -> str:
    """Letter case, spaces, hyphens, underscores and the sign of a comment do not tell columns apart."""
    return re.sub(r"[\s_\"'#-]+", "", name).casefold().removeprefix("%")


def words_in(name: str) -> list[str]:
    """In lower case. `latencyMs` has two."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def seconds_in_a_unit(unit: str) -> float | None:
    return _SECONDS.get(unit.strip(" ()[]").lower())


def is_a_unit(cell: str) -> bool:
    """Of anything; or a line of dashes under a header."""
    word = cell.lower()
    return bool(
        _UNITS.fullmatch(cell)
        or word.startswith("deg ")
        or word in _SECONDS
        or word in _OTHER_WORDS_BELOW_A_HEADER
        or "---" in cell
    )


def unit_in_words(seconds: float) -> str:
    return _SPELLINGS.get(seconds, "").partition(" ")[0] or f"units of {seconds:g} s"


def seconds_by_the_name(name: str) -> float | None:
    """The unit of time that a column's name gives."""
    if _ROS_TIME.fullmatch(name):
        return 1e-9
    # Not only by `words_in`, which would cut mS in two.
    last_word = "".join(re.findall(r"[^\W_]+", name)[-1:])
    words = words_in(name)
    spellings = [last_word.lower(), *words[-1:], *(word for word in words if word not in _ALSO_ORDINARY_WORDS)]
    spellings += [joined[2] for word in words if (joined := _JOINED_TO_ITS_UNIT.fullmatch(word))]
    return next((_SECONDS[spelling] for spelling in spellings if spelling in _SECONDS), None)


def names_a_time(name: str) -> bool:
    words = words_in(name)
    if len(words) > 1 and words[-1] in _SECONDS:
        words.pop()
    return bool(_TIME_WORDS.intersection(words)) or "".join(words) in _TIME_NAMES or names_a_step(name)


def names_a_step(name: str) -> bool:
    return column_key(name) in _STEP_NAMES


def names_a_sequence(name: str) -> bool:
    return bool(_SEQUENCE_WORDS.intersection(words_in(name)))


def names_a_counter(name: str) -> bool:
    others = {"index", "idx", "i", "n", "no", "nr", "id", "row", "packet", "sample", "reading"}
    return names_a_sequence(name) or names_a_step(name) or bool(others.intersection(words_in(name)))


def names_a_source(name: str) -> bool:
    """Whether the column may say whose row it is."""
    key = column_key(name)
    return key in _SOURCE_NAMES or re.sub(_ENDS_OF_AN_IDENTIFIER, "", key) in _SOURCE_WORDS
