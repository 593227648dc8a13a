"""A file's cells under their column names, and the user's hints on how to read them.

Find the table among the records of a text file or a worksheet: its header, rows and end.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs.cells import (
    Notation,
    clean_name,
    is_ambiguous,
    is_gap,
    is_number,
    name_key,
    split_unit,
    to_numbers,
)
from .._inputs.frame_encoder import Encoder
from .._support.messages import check_count, listed, quoted, suggestions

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


_HEAD_RECORDS, _HEADER_CANDIDATES, _TAIL_RECORDS, _SCORED_CELLS = 100, 20, 8, 500
_TOTAL = re.compile(
    r"(?i)\s*(((grand |sub-?)?totals?|sum|summe|gesamt)\b.{0,20}|(mean|average):?\s*)"
)
# Values with only spaces between them: two numbers, or a number and a word that are set far apart.
_NUMERAL = r"(?<!\S)[-+.,]*\d[-+.,\deE]*(?!\S)"
_UNSPLIT = re.compile(rf"{_NUMERAL}(\s+{_NUMERAL}|\s\s+\S)|\S\s\s+{_NUMERAL}")
# Two numbers with a comma between them, as in 0.5,3. Only 1.234,5 could be one number.
_JOINED = re.compile(r"\.(\d\d?|\d{4,}),[-\d]")


class Records(NamedTuple):
    """A file's rows by position. Few are ever split into cells, which keeps a large file quick."""

    numbers: np.ndarray  # of each in the file, from 1
    cells: Callable[[int], list[str]]
    unusual: Callable[[list[str]], Iterable[int]]  # those that may not be data under these names
    may_name_rows: bool = False  # whether R may have written it, with no header above the row names


def find_table(records: Records, request: Request) -> tuple[list[str], np.ndarray]:
    """The columns' names, and the positions of the records that are data."""
    everything = ((i, records.cells(i)) for i in range(len(records.numbers)))
    rest = itertools.dropwhile(lambda record: _is_empty(record[1]), everything)
    if not (head := dict(itertools.islice(rest, _HEAD_RECORDS))):
        raise ValueError(f"{request.path} is empty. It needs a header and rows.")
    has_header = request.hints.header is not False
    start = _first_row(head, request.names if has_header else ())
    if start > min(head):
        request.notes.append(f"Skipped what is above the table, at row {records.numbers[start]}.")
    below = [cells for i, cells in head.items() if i >= start + has_header and not _is_empty(cells)]
    names = _names(head[start], request)
    if has_header and records.may_name_rows and _have_row_names(below, len(names)):
        names.insert(0, "")
        request.notes.append("The header is one cell short, so the first column names the rows.")
    return names, _data_rows(records, start + has_header, names, below, request)


def table_likeness(
    records: list[list[str]], expected: Sequence[str], may_be_wider: bool
) -> tuple[int, ...]:
    """Score how well a separator has split a file's first `records`. Scores compare in order.

    Under the right one the header has the `expected` names, and most rows are as wide as it is.
    Where that leaves a choice, the right one finds numbers, leaves no two values in one cell,
    and leaves no other separator at the end of every cell, as tabs would in "1,<tab>2,<tab>3".
    Rows may have one more cell, for R's row names. That is a full match only if `may_be_wider`,
    since spaces would also get such a cell by splitting a date from its time.
    """
    if not (head := {i: cells for i, cells in enumerate(records) if not _is_empty(cells)}):
        return ()
    header = head[start := _first_row(head, expected)]
    rows = [cells for i, cells in head.items() if i > start] or [header]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    matches, needed = header_matches(header, expected), _needed_width(header)
    fits = needed <= width <= len(header) + 1 and (len(header) > 1 or matches > 0)
    cells = [cell for row in rows if len(row) == width for cell in row][:_SCORED_CELLS]
    words = [cell for cell in cells if not is_number(split_unit(clean_name(cell))[0])]
    return (
        matches * fits,
        fits and (may_be_wider or width <= len(header)),
        matches,
        len(header) > 1,
        len(words) < len(cells),
        not any(map(_UNSPLIT.search, words)) and not any(map(_JOINED.search, cells)),
        not all(cell.endswith((",", ";", "|")) for row in rows for cell in row[:-1] if cell),
    )


def header_matches(cells: Sequence[str], expected: Sequence[str]) -> int:
    """Count the expected names among the cells, but for numbers, which could be data."""
    common = {*map(name_key, expected)} & {*map(name_key, cells if expected else ())}
    return sum(not is_number(key) for key in common)


def _first_row(head: dict[int, list[str]], expected: Sequence[str]) -> int:
    """The position of the header, or of the first data if there is none."""
    counts = {i: len([*filter(None, map(str.strip, cells))]) for i, cells in head.items()}
    filled = sorted(filter(None, counts.values()))
    full = [i for i, count in counts.items() if count > filled[len(filled) // 2] / 2]
    width = Counter(len(head[i]) for i in full).most_common(1)[0][0]
    scores = {}
    for i in full[:_HEADER_CANDIDATES]:
        scores[i] = header_matches(head[i], expected), len(head[i]) == width
        if scores[i] == (len(expected), True):
            break
    if scores[best := max(scores, key=scores.__getitem__)][0]:
        return best
    # What is skipped here must be a title, and never a sparse or ragged row of numbers.
    return next(i for i, cells in head.items() if i == best or any(map(is_number, cells)))


def _names(first: list[str], request: Request) -> list[str]:
    if request.hints.header is False:
        return request.names_by_position(len(first))
    is_sure = request.hints.header is True or header_matches(first, request.names)
    if not is_sure and len([*filter(is_number, first)]) > len(first) / 2:
        raise ValueError(
            f"The first row of {request.path} holds mostly numbers. Add data.header=false if they "
            "are data, or data.header=true if they are the columns' names."
        )
    return list(map(clean_name, first))


def _data_rows(
    records: Records, start: int, names: list[str], first: list[list[str]], request: Request
) -> np.ndarray:
    """The positions of the data from `start` on. The cells of its `first` rows are given."""
    width, needed = len(names), _needed_width(names)
    is_data = np.arange(len(records.numbers)) >= start
    skipped, ragged, keeps_rows = [], [], request.encoder is not None
    for i in filter(is_data.__getitem__, records.unusual(names)):
        cells = records.cells(i)
        label = next((clean_name(cell) for cell in cells if cell.strip()), "")
        is_comment = label.startswith("#") and (len(cells) != width or _is_remark(cells))
        if not label:  # in a table of one column, a gap is an empty line
            is_data[i] = keeps_rows and max(1, len(cells)) >= needed
        elif is_comment or (label in names[:2] and [*map(clean_name, cells)] == names):
            is_data[i] = False
            skipped.append(i)
        elif len(cells) < needed or not _is_empty(cells[width:]):
            ragged.append(i)

    def is_rare(cell: str) -> bool:  # a word that other rows have is a category
        return sum(cells.count(cell) for cells in first) <= 1

    def is_total(cells: list[str]) -> bool:
        return any(map(is_rare, filter(_TOTAL.fullmatch, cells)))

    rows, num_skipped = np.flatnonzero(is_data).tolist(), len(skipped)
    while rows and len(skipped) < num_skipped + _TAIL_RECORDS:
        # A stray cell to the right of the table makes no row.
        # pandas writes the gap of a lone column as "", which is a row even at the end.
        cells = records.cells(rows[-1])
        if not _is_empty(cells[:needed]) or (needed == 1 and cells == [""]):
            is_footer = is_total(cells) or (_is_remark(cells) and is_rare(max(cells, key=len)))
            if not is_footer or needed == 1 or (keeps_rows and len(cells) >= needed):
                break
            skipped.append(rows[-1])
        rows.pop()
    if not rows:
        raise ValueError(f"{request.path} has a header but no rows. It needs rows below it.")
    if ragged and ragged[0] <= rows[-1]:
        raise ValueError(
            f"Row {records.numbers[ragged[0]]} of {request.path} has "
            f"{len(records.cells(ragged[0]))} cell(s), but the table has {needed} columns. Mend "
            f"it, copy the file again if it was cut short, or set data.separator. {SKIP_ADVICE}"
        )
    if told := records.numbers[sorted(skipped)].tolist():
        kinds = "a comment, a repeated header, a total or a footer"
        request.notes.append(f"Skipped row(s) {listed(told)}: {kinds}.")
    totals = [i for i in rows[-_TAIL_RECORDS:] if not keeps_rows and is_total(records.cells(i))]
    if told := records.numbers[totals].tolist():
        request.notes.append(f"Kept row(s) {listed(told)} as data. Remove them if they are totals.")
    return np.array(rows)


def _needed_width(names: Sequence[str]) -> int:
    """The number of cells that a row must have: one for each column up to the last named one."""
    return max(j + 1 for j, name in enumerate(names) if name)


def _have_row_names(rows: list[list[str]], num_names: int) -> bool:
    is_wider = all(len(row) == num_names + 1 for row in rows) and any(r[-1].strip() for r in rows)
    return is_wider and len({row[0] for row in rows}) == len(rows)


def _is_empty(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def _is_remark(cells: Sequence[str]) -> bool:
    first, *others = [*filter(None, map(str.strip, cells))] or [""]
    return not (others or is_gap(first) or is_number(first))
