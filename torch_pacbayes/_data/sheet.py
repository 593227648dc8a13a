"""What the readers of all file formats share, and the search for the table within a file.

A reader takes a `Request`, which is a file with what is known about it beforehand. It returns a
`Sheet`, which is the table's cells under their column names. Cells that are text are not yet
interpreted there, though the file's decimal sign has been decided. A `Sheet` may come from any
format, and a sheet of a workbook is called a worksheet here. A *note* is a sentence for the job to
print, and a *gap* is a missing value.

In a text file or a worksheet, the table may lie among titles, comments, repeated headers, totals
and footers. `find_table` finds its header and its rows of data. It works on *records*: the rows of
a worksheet, or the lines of a text, where a quoted cell may make one record of several lines.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from statistics import median_high, mode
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
from .._support.messages import check_count, check_flag, listed, quoted, suggestions

SKIP_ADVICE = "If many lines stand above the header, give their number as data.skip_rows."
_SAMPLED_CELLS = 2000  # the cells that vote on the decimal sign at a time, until some can tell
_SCORED_CELLS = 500  # the cells by which a separator is judged
# The header is sought in the first `_HEAD_RECORDS` records. Of those that are well filled, the
# first `_HEADER_CANDIDATES` are tried.
_HEAD_RECORDS, _HEADER_CANDIDATES = 100, 20
_TAIL_RECORDS = 8  # the most footers and totals that are looked for at the end
# The label of a row of totals, such as "Grand total", "Sum of sales" or "Mean:".
_TOTAL = re.compile(
    r"(?i)\s*(((grand |sub-?)?totals?|sum|summe|gesamt)\b.{0,20}|(mean|average):?\s*)"
)
# Values with only spaces between them: two numbers, or a number and a word that are set far apart.
_NUMERAL = r"(?<!\S)[-+.,]*\d[-+.,\deE]*(?!\S)"
_UNSPLIT = re.compile(rf"{_NUMERAL}(\s+{_NUMERAL}|\s\s+\S)|\S\s\s+{_NUMERAL}")
# Two numbers with a comma between them, as in 0.5,3. Only 1.234,5 could be one number.
_JOINED = re.compile(r"\.(\d\d?|\d{4,}),[-\d]")


@dataclass(frozen=True)
class Hints:
    """The user's settings under `data` on how to read a file. With "auto", the reader decides."""

    header: bool | str = "auto"  # whether the table's first row has the columns' names
    separator: str = "auto"
    decimal: str = "auto"
    encoding: str = "auto"  # the codec of a text file
    sheet: str | None = None  # the name of a workbook's sheet
    missing: Sequence[str] = ()  # further marks of a gap, which is a missing value
    skip_rows: int = 0  # the lines or worksheet rows to ignore at the top
    day_first: bool | None = None  # whether 01/02/2024 is in February, if no cell says

    def __post_init__(self) -> None:
        """Refuse invalid values, and convert `missing`, which may be one number, to strings."""
        if self.header not in ("auto", True, False):
            raise ValueError(f"data.header must be auto, true or false, but got {self.header!r}.")
        if self.decimal not in ("auto", ".", ","):
            raise ValueError(f"data.decimal must be auto, '.' or ',', but got {self.decimal!r}.")
        if self.day_first is not None:
            check_flag("data.day_first", self.day_first)
        check_count("data.skip_rows", self.skip_rows, least=0)
        object.__setattr__(self, "missing", as_names(self.missing))

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Hints":
        """Make the hints from a config's `keys`, and refuse an unknown key by its name."""
        if unknown := keys.keys() - {each.name for each in fields(cls)}:
            raise ValueError(f"This command has no use for data.{min(unknown)}. Leave it out.")
        return cls(**keys)


@dataclass(frozen=True)
class Request:
    """A file to read, and what is known of it beforehand."""

    path: Path
    hints: Hints
    names: Sequence[str]  # columns that the header should have, which tell it from a title
    categories: Sequence[str]  # the columns to keep as text, so that 01 does not become 1
    encoder: Encoder | None = None  # the model's, if the file is read to predict and not to train
    notes: list[str] = field(default_factory=list)  # for the job to print; the readers add to it

    def names_by_position(self, count: int) -> list[str]:
        """Name the `count` columns of a file with no header: x0, x1, …, or as the model does."""
        if self.encoder is None:
            return [f"x{j}" for j in range(count)]
        if (names := self.encoder.names_by_position(count)) is None:
            raise ValueError(
                f"{self.path} has no header and {count} columns, but the model needs those of its "
                f"training file, {len(self.encoder.positions or self.names)}. Or give it a header."
            )
        return names

    def notation(self, cells: Iterable[str], separator: str | None = None) -> Notation:
        """Decide the file's decimal sign from its text `cells`, unless the user has given it.

        The cells are read in blocks. The first block with a cell that is a number under only one
        sign decides, for the sign under which more are numbers. If no cell can tell, the sign is
        that of the model's training file, or None.

        A cell such as 1,234 whose sign is then read as marking thousands gets a note, if it is in
        the first block or in the deciding one. That is an error instead if the decimal sign is also
        the file's `separator`, since only a few quoted cells can then have voted for it.
        """
        if self.hints.decimal != "auto":
            return Notation(self.hints.decimal, self.hints.missing, is_given=True)
        signed = (cell for cell in cells if "," in cell or "." in cell)
        if self.encoder is None or self.encoder.units:  # a cell such as $1,5 has a say too
            signed = (split_unit(clean_name(cell))[0] for cell in signed)
        decimal, first = self.encoder.decimal if self.encoder else None, list[str]()
        while block := list(itertools.islice(signed, _SAMPLED_CELLS)):
            first = first or block
            points, commas = (np.isfinite(to_numbers(block, sign)) for sign in ".,")
            if (points != commas).any():  # 1,234 and 1.234 say nothing
                decimal = "," if commas.sum() > points.sum() else "."
                break
        if doubts := [c for c in first + block if decimal and decimal not in c and is_ambiguous(c)]:
            if decimal == separator:  # a quoted "1,5" may be a list, and not a number
                raise ValueError(
                    f"{self.path} seems to have decimal commas, and also {doubts[0]!r}. Say which "
                    "sign marks decimals, with data.decimal=. or data.decimal=,"
                )
            self.notes.append(f"Took {decimal!r} as the decimal sign: {doubts[0]!r} is thousands.")
        return Notation(decimal, self.hints.missing)

    def sheet(
        self, frame: pd.DataFrame, names: list[str], has_header: bool, notation: Notation | None
    ) -> "Sheet":
        """Make the `Sheet` of the cells in `frame` under `names`, as each reader's last step.

        An empty table or a repeated name is refused. A column whose name is "" is dropped if it is
        empty, and is otherwise called "Unnamed: j". With no `notation`, the text cells decide it.
        """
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
        return Sheet(self.path, frame, has_header, notation, self.notes)


@dataclass(frozen=True)
class Sheet:
    """The table that was found in a file of any format."""

    path: Path
    cells: pd.DataFrame  # indexed by the file's own row numbers; it has at least one row
    has_header: bool  # without one, the columns were named by their position
    notation: Notation  # how the numbers that are still text are written
    notes: list[str]  # what was skipped or assumed, for the job to print; later steps add to it
    indexes: Sequence[str] = ()  # the columns that the file itself calls its index

    def require(self, names: object, key: str) -> list[str]:
        """Return the distinct columns that `names` stand for, and refuse any that is not there.

        `names` is the value of the setting `key`: one name, a list of them, or None.
        """
        columns = []
        for name in as_names(names):
            if (column := self._find(name)) is None:
                hint = suggestions(name, list(self.cells.columns))
                advice = f" If it has no header, add data.header=false. {SKIP_ADVICE}"
                raise ValueError(
                    f"{self.path} has no column {quoted(name)}. Set {key} to one such as {hint}."
                    + (advice if self.has_header else "")
                )
            columns.append(column)
        return list(dict.fromkeys(columns))

    def _find(self, name: str) -> str | None:
        """Return the column called `name`, in any letter case if just one fits, or else None.

        In a file with no header, a whole number is a position, and -1 is the last column.
        """
        if name in (columns := self.cells.columns):
            return name
        if not self.has_header and name.lstrip("-").isdecimal():
            return columns[int(name)] if -len(columns) <= int(name) < len(columns) else None
        matches = [column for column in columns if name_key(column) == name_key(name)]
        return matches[0] if len(matches) == 1 else None


def with_unnamed(names: Sequence[str]) -> list[str]:
    """Return `names` with "Unnamed: j" for an empty one at position j, as pandas would call it."""
    return [name or f"Unnamed: {j}" for j, name in enumerate(names)]


def as_names(value: object) -> list[str]:
    """Convert a setting that is one value, a list of values or None to a list of text."""
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return list(map(str, values))


# Finding the table


class Records(NamedTuple):
    """A file's records by position. They are split on demand, which keeps a large text quick.

    Attributes:
        numbers: The row of the file at which each record starts, counted from 1.
        cells: Returns the cells of the record at a position, as text.
        unusual: Given the columns' names, returns the positions of the records that might be
            something other than data. The rest are taken as data unseen, apart from those at the
            start and the end of the file.
        may_name_rows: Whether R may have written the file, with no header above its row names.
    """

    numbers: np.ndarray
    cells: Callable[[int], list[str]]
    unusual: Callable[[list[str]], Iterable[int]]
    may_name_rows: bool = False


def find_table(records: Records, request: Request) -> tuple[list[str], np.ndarray]:
    """Return the columns' names, and the positions of the records that are data.

    A nameless column has the name "". What is skipped, apart from empty rows, gets a note.
    """
    everything = ((i, records.cells(i)) for i in range(len(records.numbers)))
    rest = itertools.dropwhile(lambda record: _is_empty(record[1]), everything)
    if not (head := dict(itertools.islice(rest, _HEAD_RECORDS))):
        raise ValueError(f"{request.path} is empty. It needs a header and rows.")
    has_header = request.hints.header is not False
    start = _first_row(head, request.names if has_header else ())
    if start > min(head):
        request.notes.append(f"Skipped what is above the table, at row {records.numbers[start]}.")
    below = [cells for i, cells in head.items() if i >= start + has_header and not _is_empty(cells)]
    first = head[start]
    names = _header_names(first, request) if has_header else request.names_by_position(len(first))
    if has_header and records.may_name_rows and _have_row_names(below, len(names)):
        names.insert(0, "")
        request.notes.append("The header is one cell short, so the first column names the rows.")
    return names, _data_rows(records, start + has_header, names, below, request)


def table_likeness(
    records: list[list[str]], expected: Sequence[str], may_be_wider: bool
) -> tuple[int, ...]:
    """Score how well a separator has split a file's first `records`. The highest tuple is best.

    The split *fits* if the commonest width of the rows is that of the header, which must have two
    cells or an `expected` name. Rows may lack nameless last columns, or have one more cell, for R's
    row names. The entries of the score, in their order of importance, are:

    - The number of `expected` names in the header, or 0 if the split does not fit.
    - Whether it fits. The further cell is allowed here only if `may_be_wider`. The caller denies
      that to spaces, which would also make such a cell by splitting a date from its time.
    - The number of `expected` names in the header.
    - Whether the header has several cells.
    - Whether any cell is a number.
    - Whether no cell holds two values.
    - Whether some cell does not end in another separator, as all would if tabs split
      "1,<tab>2,<tab>3".

    Records that are all empty give (), the lowest score.
    """
    if not (head := {i: cells for i, cells in enumerate(records) if not _is_empty(cells)}):
        return ()
    header = head[start := _first_row(head, expected)]
    rows = [cells for i, cells in head.items() if i > start] or [header]
    width = mode(map(len, rows))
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
    """Count the `expected` names among the `cells`, except numbers, which could be data."""
    common = {*map(name_key, expected)} & {*map(name_key, cells if expected else ())}
    return sum(not is_number(key) for key in common)


def _first_row(head: dict[int, list[str]], expected: Sequence[str]) -> int:
    """Return the position at which the table starts: that of its header, or else its first data.

    `head` has the first records by position. The candidates are those with more than half of the
    median number of filled cells, which rules out titles. The best has the most `expected` names,
    then the commonest width, and then comes first. If it has no expected name, an earlier record
    that holds a number is taken instead.
    """
    counts = {i: len([*filter(None, map(str.strip, cells))]) for i, cells in head.items()}
    usual = median_high(filter(None, counts.values()))
    full = [i for i, count in counts.items() if count > usual / 2]
    width = mode(len(head[i]) for i in full)
    scores = {}
    for i in full[:_HEADER_CANDIDATES]:
        scores[i] = header_matches(head[i], expected), len(head[i]) == width
        if scores[i] == (len(expected), True):
            break
    if scores[best := max(scores, key=scores.__getitem__)][0]:
        return best
    # With no expected name to go by, a record with a number may be data that has many gaps, and so
    # is not skipped as a title.
    return next(i for i, cells in head.items() if i == best or any(map(is_number, cells)))


def _header_names(header: list[str], request: Request) -> list[str]:
    """Return the cleaned names in the `header`, or refuse if it looks more like a row of data."""
    is_sure = request.hints.header is True or header_matches(header, request.names)
    if not is_sure and sum(map(is_number, header)) > len(header) / 2:
        raise ValueError(
            f"The first row of {request.path} holds mostly numbers. Add data.header=false if they "
            "are data, or data.header=true if they are the columns' names."
        )
    return list(map(clean_name, header))


def _data_rows(
    records: Records, start: int, names: list[str], first: list[list[str]], request: Request
) -> np.ndarray:
    """Return the positions of the records from `start` on that are data under the columns `names`.

    Empty rows, comments and repeated headers are skipped anywhere, and totals and footers at the
    end. Any other row with too few or too many cells is refused. When predicting, empty rows,
    totals and footers are kept if they have the full width, so that the output lines up with the
    file. Empty rows at the very end are dropped even then.

    `first` has the cells of the first rows of data. A word that recurs there, even "Total", is a
    category, and does not make its row a total or a footer.
    """
    width, needed = len(names), _needed_width(names)
    is_data = np.arange(len(records.numbers)) >= start
    # `ragged` collects the rows of a wrong width. `keeps_rows` holds when predicting.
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

    def is_rare(cell: str) -> bool:
        """Say whether the `first` rows have `cell` at most once, so that it is no category."""
        return sum(cells.count(cell) for cells in first) <= 1

    def is_total(cells: list[str]) -> bool:
        """Say whether a record has a word such as Total that is not a category."""
        return any(map(is_rare, filter(_TOTAL.fullmatch, cells)))

    # Drop empty rows, totals and footers from the end, until a row of data is met.
    rows, num_skipped = np.flatnonzero(is_data).tolist(), len(skipped)
    while rows and len(skipped) < num_skipped + _TAIL_RECORDS:
        # A record counts as empty if its only cells are to the right of the table. But in a table
        # of one column pandas writes a gap as "", which is a row even at the end.
        cells = records.cells(rows[-1])
        if not _is_empty(cells[:needed]) or (needed == 1 and cells == [""]):
            is_footer = is_total(cells) or (_is_remark(cells) and is_rare(max(cells, key=len)))
            if not is_footer or needed == 1 or (keeps_rows and len(cells) >= needed):
                break
            skipped.append(rows[-1])
        rows.pop()
    if not rows:
        raise ValueError(f"{request.path} has a header but no rows. It needs rows below it.")
    if ragged and ragged[0] <= rows[-1]:  # a footer may have any width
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
    """Return how many cells a row must have: one for each column up to the last named one."""
    return max(j + 1 for j, name in enumerate(names) if name)


def _have_row_names(rows: list[list[str]], num_names: int) -> bool:
    """Say whether all `rows` have one cell more than the header, and a distinct first cell.

    R's `write.table` writes that. A further cell that is empty in every row does not count, since
    it only shows a separator at the end of the lines.
    """
    is_wider = all(len(row) == num_names + 1 for row in rows) and any(r[-1].strip() for r in rows)
    return is_wider and len({row[0] for row in rows}) == len(rows)


def _is_empty(cells: Sequence[str]) -> bool:
    """Say whether every cell is blank."""
    return not any(map(str.strip, cells))


def _is_remark(cells: Sequence[str]) -> bool:
    """Say whether exactly one cell is filled, with text that is neither a number nor a gap."""
    first, *others = [*filter(None, map(str.strip, cells))] or [""]
    return not (others or is_gap(first) or is_number(first))
