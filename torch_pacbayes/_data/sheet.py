"""A file's cells under their column names, and the user's hints on how to read them."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._frames.cells import clean_name, is_ambiguous, name_key, split_unit, to_numbers
from .._frames.encoder import Encoder
from .._frames.numbers import Notation
from .._support.checks import check_count
from .._support.messages import listed, quoted, suggestions

SKIP_ADVICE = "If many lines stand above the header, give their number as data.skip_rows."
_SAMPLED_CELLS = 2000


@dataclass(frozen=True)
class Hints:
    """The keys of `data` that settle what a file leaves open."""

    header: bool | str = "auto"
    separator: str = "auto"
    decimal: str = "auto"
    encoding: str = "auto"
    sheet: str | None = None
    missing: Sequence[str] = ()
    skip_rows: int = 0

    def __post_init__(self) -> None:
        if self.header not in ("auto", True, False):
            raise ValueError(f"data.header must be auto, true or false, but got {self.header!r}.")
        if self.decimal not in ("auto", ".", ","):
            raise ValueError(f"data.decimal must be auto, '.' or ',', but got {self.decimal!r}.")
        check_count("data.skip_rows", self.skip_rows, least=0)
        object.__setattr__(self, "missing", as_names(self.missing))

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Hints":
        if unknown := keys.keys() - {each.name for each in fields(cls)}:
            raise ValueError(f"This command has no use for data.{min(unknown)}. Leave it out.")
        return cls(**keys)


@dataclass(frozen=True)
class Request:
    """A file, and what is known of it before it is read."""

    path: Path
    hints: Hints
    names: Sequence[str]  # that the header should have, which tell it from a title
    categories: Sequence[str]  # the columns to keep as text
    encoder: Encoder | None = None  # of a model to predict by, for which every full row counts
    as_release_1: bool = False  # whether to name things as it did, to resume one of its runs
    notes: list[str] = field(default_factory=list)  # which the readers add to

    def names_by_position(self, count: int) -> list[str]:
        if self.encoder is None:
            return [f"x{j}" for j in range(count)]
        if (names := self.encoder.names_by_position(count)) is None:
            raise ValueError(
                f"{self.path} has no header and {count} columns, but the model needs those of its "
                f"training file, {len(self.encoder.positions or self.names)}. Or give it a header."
            )
        return names

    def notation(self, cells: Iterable[str], separator: str | None = None) -> Notation:
        """Decide the decimal sign: that under which more of the text `cells` are numbers."""
        if self.hints.decimal != "auto":
            return Notation(self.hints.decimal, self.hints.missing, is_given=True)
        signed = (cell for cell in cells if "," in cell or "." in cell)
        if not (self.as_release_1 or (self.encoder and not self.encoder.units)):
            signed = (split_unit(clean_name(cell))[0] for cell in signed)
        decimal, first = self.encoder.decimal if self.encoder else None, list[str]()
        while block := list(itertools.islice(signed, _SAMPLED_CELLS)):
            first = first or block
            points, commas = (np.isfinite(to_numbers(block, sign)) for sign in ".,")
            if (points != commas).any():  # 1,234 and 1.234 say nothing
                decimal = "," if commas.sum() > points.sum() else "."
                break
        if doubts := [c for c in first + block if decimal and decimal not in c and is_ambiguous(c)]:
            if decimal == separator:  # its few quoted commas may be lists, and no numbers
                raise ValueError(
                    f"{self.path} seems to have decimal commas, and also {doubts[0]!r}. Say which "
                    "sign marks decimals, with data.decimal=. or data.decimal=,"
                )
            self.notes.append(f"Took {decimal!r} as the decimal sign: {doubts[0]!r} is thousands.")
        return Notation(decimal, self.hints.missing)

    def sheet(
        self, frame: pd.DataFrame, names: list[str], has_header: bool, notation: Notation | None
    ) -> "Sheet":
        """Give a frame distinct names. A nameless column is dropped if it is empty."""
        if frame.empty:
            raise ValueError(f"{self.path} is empty. It needs rows and columns.")
        if twice := [name for name, uses in Counter(filter(None, names)).items() if uses > 1]:
            raise ValueError(
                f"{self.path} repeats the column name(s) {listed(twice)}. Rename them."
            )
        frame = frame.set_axis(with_unnamed(names), axis=1)
        unnamed = [frame.columns[j] for j, name in enumerate(names) if not name]
        frame = frame.drop(columns=[name for name in unnamed if frame[name].isna().all()])
        if notation is None:
            rows = frame.loc[:, [each.kind == "O" for each in frame.dtypes]].itertuples(False, None)
            notation = self.notation(cell for row in rows for cell in row if isinstance(cell, str))
        return Sheet(self.path, frame, has_header, notation)


@dataclass(frozen=True)
class Sheet:
    path: Path
    cells: pd.DataFrame  # indexed by the file's own row numbers; it has at least one row
    has_header: bool  # without one, the columns are x0, x1, …
    notation: Notation  # of the numbers that are still text
    indexes: Sequence[str] = ()  # the columns that the file itself calls its index

    def require(self, names: object, key: str) -> list[str]:
        """The columns that the setting `key` names."""
        found = {name: self._find(name) for name in as_names(names)}
        for name, column in found.items():
            if column is None:
                hint = suggestions(name, list(self.cells.columns))
                advice = f" If it has no header, add data.header=false. {SKIP_ADVICE}"
                raise ValueError(
                    f"{self.path} has no column {quoted(name)}. Set {key} to one such as {hint}."
                    + (advice if self.has_header else "")
                )
        return list(dict.fromkeys(filter(None, found.values())))

    def _find(self, name: str) -> str | None:
        """The column of that name or position, in any letter case if that is unambiguous."""
        if name in (columns := self.cells.columns):
            return name
        if not self.has_header and name.lstrip("-").isdecimal():
            return columns[int(name)] if -len(columns) <= int(name) < len(columns) else None
        matches = [column for column in columns if name_key(column) == name_key(name)]
        return matches[0] if len(matches) == 1 else None


def with_unnamed(names: Sequence[str]) -> list[str]:
    """The names, with pandas' own for a column that has none."""
    return [name or f"Unnamed: {j}" for j, name in enumerate(names)]


def as_names(value: object) -> list[str]:
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return list(map(str, values))
