"""A recorded per-packet trace: one row for each step, starting over at its end."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np

from filterbed.errors import InputError, brief
from filterbed.inputs.table import Table, column_key
from filterbed.inputs.values import Name, Options, one_of
from filterbed.linalg import Array
from filterbed.network.draws import Draws


class Trace(Options):
    words: ClassVar[tuple[str, ...]]  # a column with one of these in its name is the default

    file: str
    column: Name | None = None
    start: Annotated[Literal["first", "random"], one_of("first", "random")] = "first"
    """With `random`, each link and trial starts at a row of its own."""

    def read(self, path: Path, period: float | None) -> Array:
        """The values as the link uses them. The plan carries them, so only the coordinator needs the file."""
        raise NotImplementedError

    def values(self, draws: Draws) -> Array:
        return np.frombuffer(draws.traces[self.file], "<f8")

    def play(self, draws: Draws) -> Iterator[Array]:
        """Tile after tile, as [step in tile, trial]."""
        values = self.values(draws)
        first_rows = np.zeros(draws.trials, int)
        if self.start == "random":
            first_rows = (draws.of_the_step.uniform(0)[0, :, 0] * len(values)).astype(int)
        for tile in draws.tiles():
            yield values[(draws.steps(tile) + first_rows) % len(values)]

    def _open(self, path: Path) -> tuple[Table, str]:
        """The table, and the name of the column to play."""

        def is_wanted(key: str) -> bool:
            if self.column:
                return key == column_key(self.column)
            return not key or any(word in key for word in self.words)

        expected = f"a column named like {brief(self.words, 3)}"
        if self.column:
            expected = f"the column '{self.column}'"
        table = Table(path, is_wanted, expected)
        names = [name for name in table.names if is_wanted(column_key(name))]
        if table.names != [""]:  # only a file of bare numbers has a column with no name that counts
            names = [name for name in names if name]
        if len(names) != 1:
            raise InputError(f"{path}: has the columns {brief(table.names, 12)}; choose one with `column`")
        table.drop_empty_rows([])
        return table, names[0]
