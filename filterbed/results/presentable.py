"""What a run and a study share: showing themselves in a notebook, their figures, and their export."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from filterbed.errors import InputError, suggest
from filterbed.results.storage import export

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ShownInANotebook:
    def _repr_html_(self) -> str:
        html: str = _import_from_reporting("notebook").as_html(self)
        return html


class Presentable(ShownInANotebook):
    folder: Path

    @overload
    def plot(self) -> "dict[str, Figure]": ...

    @overload
    def plot(self, name: str) -> "Figure": ...

    def plot(self, name: str | None = None) -> Any:
        """The figures of the report by their names, or the one of that name. They are matplotlib's, to restyle."""
        return _import_from_reporting("plot_api").figures_of(self, name)

    def to_mat(self, path: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write one file for MATLAB or Octave, and return its path. By default it is results.mat in the folder."""
        target = self.folder / "results.mat" if path is None else Path(path).expanduser()
        export.write_mat(target, self._variables(), overwrite or path is None)
        return target

    def to_csv(self, path: str | Path | None = None, *, table: str | None = None, overwrite: bool = False) -> Path:
        """Write a file for each table into a folder, by default csv/ in this one; or one table to a path in .csv."""
        target = self.folder / "csv" if path is None else Path(path).expanduser()
        names = self._table_names()
        if table is not None and table not in names:
            raise InputError(f"there is no table '{table}' here; {suggest(table, names)}")
        if target.suffix.lower() == ".csv":
            files = {target: table or names[0]}
        else:
            files = {target / f"{name}.csv": name for name in names if table in (None, name)}
        export.write_csv({file: self._table(name) for file, name in files.items()}, overwrite or path is None)
        return target

    # What a subclass has to export

    def _variables(self) -> dict[str, Any]:
        raise NotImplementedError

    def _table_names(self) -> list[str]:
        """The main one first."""
        raise NotImplementedError

    def _table(self, name: str) -> export.ArrowTable:
        raise NotImplementedError


def _import_from_reporting(module: str) -> Any:
    """The one import that runs upward: users call these as methods of their results, which `reporting` is built on."""
    return importlib.import_module(f"filterbed.reporting.{module}")
