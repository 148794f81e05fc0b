"""Parses YAML or JSON text into a document.

The data is built from the parser's events, so that nesting and aliases are bounded before they cost anything.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from filterbed.diagnostics import Code
from filterbed.errors import InputError
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key, Problem, key_text
from filterbed.inputs.expression import composed
from filterbed.inputs.file_text import ASSUMED_ENCODING, as_text, read_bytes

_KEYWORDS: dict[str, Any] = {
    "": None, "~": None, "null": None, "true": True, "false": False,
    ".nan": math.nan, ".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf,
}  # fmt: skip
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")  # 007 stays text: it may be a name
_FLOAT = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?")


def read_document(path: Path, label: str, is_stored: bool = False) -> Document:
    """Read a scenario file. `is_stored` selects the higher limits for one that filterbed wrote to a run folder."""
    builder = _Builder(label, max_values=limits.STORED_VALUES if is_stored else limits.VALUES)
    text = as_text(path, read_bytes(path, limits.STORED_BYTES if is_stored else limits.FILE_BYTES))
    data = builder.build(text.utf8.decode())
    if not isinstance(data, dict):
        raise InputError(f"{label}:1: a scenario is a mapping with keys such as steps, plant and nodes")
    document = Document(label, path.parent, data, builder.lines, problems=builder.duplicates)
    if text.encoding_is_assumed and not repr(data).isascii():  # in a comment it does no harm
        document.warn(
            (),
            Code.TEXT_ENCODING,
            f"{path.name} is not UTF-8, and is read as {ASSUMED_ENCODING}. In another code page its names come out "
            "wrong, and a node's name decides its noise; save it as UTF-8",
        )
    return document


def read_value(text: str, label: str) -> Any:
    """Parse one YAML value from the command line."""
    builder = _Builder(label, numbered=False)
    value = builder.build(text)
    if builder.duplicates:
        raise InputError(builder.duplicates[0].message)
    return value


class _Builder:
    """Builds plain data from YAML events, and records the line of each key and any duplicate keys."""

    def __init__(self, label: str, numbered: bool = True, max_values: int = limits.VALUES) -> None:
        self.lines: dict[Key, int] = {}
        self.duplicates: list[Problem] = []
        self._label = label
        self._numbered = numbered
        self._anchors: dict[str, Any] = {}
        self._values = 0
        self._max_values = max_values

    def build(self, text: str) -> Any:
        if text.lstrip().startswith("{"):
            text = text.replace("\t", " ")  # JSON may be indented with tabs; YAML may not
        text = "\n".join(line.rstrip() for line in text.replace("\u00a0", " ").split("\n"))
        try:
            self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(text)
            found = [self._value(event, ()) for event in self._events if isinstance(event, events.NodeEvent)]
        except InputError:
            raise
        except (YAMLError, AssertionError, ValueError, OverflowError) as error:
            raise self._syntax_error(error, text) from None
        if len(found) > 1:
            raise InputError(f"{self._label}: holds {len(found)} YAML documents; a scenario is one")
        return found[0] if found else None

    def _syntax_error(self, error: Exception, text: str) -> InputError:
        mark = getattr(error, "problem_mark", None)
        opened = getattr(error, "context_mark", None)  # where the construct that went wrong began
        if mark:
            line = mark.line + 1
        else:
            line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if "'\\t'" in cause:
            cause = "found a tab; indent with spaces"
        elif opened and opened.line + 1 != line:
            cause += f" ({getattr(error, 'context', '')} that starts on line {opened.line + 1})"
        return InputError(self._at(line, f"is not valid YAML: {cause}"))

    def _at(self, line: int, text: str) -> str:
        if self._numbered:
            return f"{self._label}:{line}: {text}"
        return f"{self._label}: {text}"

    def _count_against_limits(self, key: Key, line: int) -> None:
        self._values += 1
        if self._values > self._max_values:
            raise InputError(self._at(line, f"holds more than {self._max_values:,} values, aliases expanded"))
        if len(key) > limits.NESTING:
            raise InputError(self._at(line, f"is nested more than {limits.NESTING} levels deep"))

    def _value(self, event: Any, key: Key) -> Any:
        line = event.start_mark.line + 1
        self._count_against_limits(key, line)
        self.lines.setdefault(key, line)
        value: Any
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                hint = "; put a value that starts with * in quotes"
                raise InputError(self._at(line, f"the alias *{event.anchor} names no finished anchor{hint}"))
            return self._copy(self._anchors[event.anchor], key, line)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise InputError(self._at(line, f"the YAML tag {event.tag} has no meaning in a scenario"))
        if isinstance(event, events.ScalarEvent):
            is_quoted = event.style or event.tag
            value = self._text(event) if is_quoted else _scalar(event.value)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, (*key, index)) for index, item in enumerate(self._items())]
        else:
            value = self._mapping(key)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _text(self, event: Any) -> str:
        """Return a scalar's text with surrogate pairs joined. JSON writes an emoji as two escapes."""
        try:
            return str(event.value.encode("utf-16", "surrogatepass").decode("utf-16"))
        except UnicodeDecodeError:
            raise InputError(self._at(event.start_mark.line + 1, "has half of a surrogate pair")) from None

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            yield event

    def _mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._items():
            line = event.start_mark.line + 1
            if not isinstance(event, events.ScalarEvent):
                raise InputError(self._at(line, "a key must be a plain word"))
            name = composed(self._text(event))
            inner = (*key, name)
            if name in own:
                cause = f"{key_text(inner)} is a duplicate key; it was set on line {self.lines[inner]}"
                self.duplicates.append(Problem(line, self._at(line, cause)))
            self.lines.setdefault(inner, line)
            own.setdefault(name, self._value(next(self._events), inner))
        bases = own.pop("<<", [])
        if not isinstance(bases, list):
            bases = [bases]
        for base in bases:
            if not isinstance(base, dict):
                raise InputError(self._at(self.lines[(*key, "<<")], "<< can only merge mappings"))
            own = base | own
        return own

    def _copy(self, value: Any, key: Key, line: int) -> Any:
        self._count_against_limits(key, line)
        if isinstance(value, list):
            return [self._copy(item, (*key, 0), line) for item in value]
        if isinstance(value, dict):
            return {name: self._copy(item, (*key, name), line) for name, item in value.items()}
        return value


def _scalar(text: str) -> Any:
    """Convert an unquoted scalar by the YAML 1.2 core schema: `no` and `on` are text, `1e-3` is a number."""
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return text
