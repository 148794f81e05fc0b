"""A node's `position`, from any of its forms to coordinates."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.errors import InputError, counted
from filterbed.inputs import matrices, scalars
from filterbed.inputs.document import Document, Key
from filterbed.inputs.parameters import in_value
from filterbed.inputs.table import Table
from filterbed.linalg import Array
from filterbed.model.places import AXES
from filterbed.model.plan import Entries, PlantPlan
from filterbed.randomness import Stream
from filterbed.scenario.model_sections import PlacementSection
from filterbed.scenario.node_settings import NodeSettings
from filterbed.scenario.scope import Scope
from filterbed.scenario.sections import read_section
from filterbed.scenario.shapes import Shapes

_NAMES_OF_THE_NODE_COLUMN = ("name", "node")


class _Places(NamedTuple):
    coordinates: Array  # [row, axis]
    rows_by_name: dict[str, list[int]] | None  # without names, the rows are in the order of the nodes


class PositionResolver:
    def __init__(self, document: Document, shapes: Shapes, plant: PlantPlan, seed: int) -> None:
        self._document = document
        self._shapes = shapes
        self._plant = plant
        self._seed = seed
        self._tables: dict[Path, _Places] = {}

    def resolve(self, node: NodeSettings) -> Entries | None:
        """None if it has none, and empty after a complaint."""
        key, written = node.key("position"), node.values.position
        if written is None:
            return None
        try:
            position = self._placed(key, node) if isinstance(written, dict) else self._written_out(key, node)
            if len(position) > len(AXES):
                raise ValueError(f"has {len(position)} coordinates; the limit is {len(AXES)}")
        except ValueError as error:
            self._document.complain(key, str(error))
            return []
        return position

    def _written_out(self, key: Key, node: NodeSettings) -> Entries:
        entries = matrices.vector(in_value(node.values.position, node.parameters), scalars.formula)
        scope = Scope(self._document, self._plant.states, node.parameters)
        if not scope.follows_the_state(entries):
            return self._shapes.vector(key, [scalars.entry(entry) for entry in entries], None)
        return entries if scope.accepts(key, entries) else []

    def _placed(self, key: Key, node: NodeSettings) -> Entries:
        placement = read_section(self._document, key, PlacementSection, node.values.position, node.parameters)
        if placement is None:
            return []
        if placement.size:
            return self._at_random(node.name, placement.size)
        assert placement.file is not None
        return self._row_of(node, self._document.data_file((*key, "file"), placement.file))

    def _at_random(self, name: str, sides: list[float]) -> Entries:
        if len(sides) == 1:
            sides = sides * (len(self._plant.position) or 2)
        shares = Stream(self._seed, range(1), "position", name).uniform(0, len(sides))[0, 0]
        return [float(share * side) for share, side in zip(shares, sides, strict=True)]

    def _row_of(self, node: NodeSettings, path: Path) -> Entries:
        if path not in self._tables:
            try:
                self._tables[path] = _read_places(path)
            except InputError as error:
                raise ValueError(f"cannot be used: {error}") from None
        coordinates, rows_by_name = self._tables[path]
        row = node.number
        if rows_by_name is not None:
            rows = rows_by_name.get(node.name, [])
            if len(rows) != 1:
                raise ValueError(f"has {counted(len(rows), 'row')} for node {node.name} in {path.name}")
            row = rows[0]
        if row >= len(coordinates):
            raise ValueError(f"needs a row for each node, and {path.name} has {len(coordinates)}")
        return [float(value) for value in coordinates[row]]


def _read_places(path: Path) -> _Places:
    table = Table(path, lambda key: key in AXES, "the columns x and y")
    table.drop_empty_rows([])
    dimensions = max(place for place, axis in enumerate(AXES, start=1) if table.has(axis))
    coordinates = np.column_stack([table.column(axis, missing_allowed=False) for axis in AXES[:dimensions]])
    for column in _NAMES_OF_THE_NODE_COLUMN:
        if table.has(column):
            return _Places(coordinates, _rows_by_name(table.words(column)))
    others = [name for name in table.names if name and name.strip().lower() not in AXES]
    if others:  # one of them may well say whose row it is
        raise InputError(f"{path}: has the column '{others[0]}'; call it name if it names the nodes, or remove it")
    return _Places(coordinates, None)


def _rows_by_name(names: list[str]) -> dict[str, list[int]]:
    """A table of floats writes node 2 as 2.0. Such a row counts where none has the very name."""
    as_written: dict[str, list[int]] = {}
    as_whole_numbers: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        as_written.setdefault(name, []).append(row)
        if whole := re.fullmatch(r"(\d+)[.,]0+", name):
            as_whole_numbers.setdefault(whole[1], []).append(row)
    return as_whole_numbers | as_written
