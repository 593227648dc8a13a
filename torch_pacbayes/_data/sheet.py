"""A file's cells under their column names, and the user's hints on how to read them."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from .._support.messages import suggestions
from .numbers import tidy


@dataclass(frozen=True)
class Hints:
    """The keys of `data` that settle what a file leaves open."""

    header: bool | str = "auto"
    separator: str = "auto"
    decimal: str = "auto"
    encoding: str = "auto"
    sheet: str | None = None
    missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.header not in ("auto", True, False):
            raise ValueError(f"data.header must be auto, true or false, but got {self.header!r}.")
        if self.decimal not in ("auto", ".", ","):
            raise ValueError(f"data.decimal must be auto, '.' or ',', but got {self.decimal!r}.")
        object.__setattr__(self, "missing", as_names(self.missing))


@dataclass(frozen=True)
class Expectation:
    """What the caller knows of a file before it is read."""

    names: Sequence[str] = ()  # that the header should have, which tell it from a title
    decimal: str | None = None  # to assume if the file shows none
    keeps_rows: bool = False  # whether every full row counts, even if it is empty or a total


@dataclass(frozen=True)
class Sheet:
    path: Path
    cells: pd.DataFrame  # indexed by the file's own row numbers; it has at least one row
    has_header: bool = True  # without one, the columns are x0, x1, …
    decimal: str | None = None  # for numbers that are still text, if the file shows it
    notes: list[str] = field(default_factory=list)
    is_decimal_given: bool = False

    def find(self, name: str) -> str | None:
        """The column of that name, in any letter case if that is unambiguous."""
        columns = self.cells.columns
        if name in columns:
            return name
        if not self.has_header and name.lstrip("-").isdecimal():
            return columns[int(name)] if -len(columns) <= int(name) < len(columns) else None
        matches = self._by_key.get(name_key(name), [])
        return matches[0] if len(matches) == 1 else None

    def require(self, names: object, key: str) -> list[str]:
        """The columns that the setting `key` names."""
        found = {name: self.find(name) for name in as_names(names)}
        for name, column in found.items():
            if column is None:
                hint = suggestions(name, list(self.cells.columns))
                advice = " If the file has no header, add data.header=false."
                raise ValueError(
                    f"{self.path} has no column {name!r}. Set {key} to one such as {hint}."
                    + (advice if self.has_header else "")
                )
        return list(dict.fromkeys(filter(None, found.values())))

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for column in self.cells.columns:
            groups.setdefault(name_key(column), []).append(column)
        return groups


def as_names(value: object) -> list[str]:
    if value is None:
        return []
    return [str(name) for name in (value if isinstance(value, list | tuple) else [value])]


def clean_name(name: object) -> str:
    return unicodedata.normalize("NFC", tidy(name).replace("\ufeff", "").replace("\u200b", ""))


def name_key(name: object) -> str:
    return clean_name(name).casefold()
