"""Find the table among the records of a text file or a worksheet: its header, rows and end."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from .._core.naming import listed
from .delimited import Record
from .numbers import decimal_sign, is_gap, is_number, tidy
from .sheet import Hints, Sheet, clean_name, name_key

_HEAD_RECORDS = 100
_SAMPLED_CELLS = 20_000
_SUMMARY = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)


def sheet_of(path: Path, records: Iterable[Record], hints: Hints, expected: Sequence[str]) -> Sheet:
    """`expected` are names that the header should have, which tell it from a title."""
    notes: list[str] = []
    filled = _filled(records, notes)
    head = list(itertools.islice(filled, _HEAD_RECORDS))
    if not head:
        raise ValueError(f"{path} is empty. It needs a header and rows.")
    has_header = hints.header is not False
    start = _first_row(head, expected if has_header else ())
    if start:
        notes.append(f"Skipped {start} line(s) above row {head[start][0]}, where the table starts.")
    first = head[start][1]
    names = list(map(clean_name, first)) if has_header else [f"x{j}" for j in range(len(first))]
    if hints.header == "auto" and not header_matches(names, expected):
        _check_is_header(path, names)
    head = head[start + has_header :]
    sample = itertools.islice((cell for _, cells in head for cell in cells), _SAMPLED_CELLS)
    decimal = decimal_sign(sample) if hints.decimal == "auto" else hints.decimal

    numbers, buffer = [], io.BytesIO()
    text = io.TextIOWrapper(buffer, "utf-8", newline="", write_through=True)
    writer = csv.writer(text)
    for number, cells in _rows(path, itertools.chain(head, filled), names, notes):
        numbers.append(number)
        writer.writerow(cells)
    if not numbers:
        raise ValueError(f"{path} has a header but no rows. It needs rows below the header.")
    buffer.seek(0)
    frame = pd.read_csv(
        buffer,
        header=None,
        decimal=decimal or ".",
        keep_default_na=False,
        na_values=["", *hints.missing],
        skip_blank_lines=False,
        float_precision="round_trip",
        low_memory=False,
    )
    frame.index = pd.Index(numbers)
    return Sheet(path, named(path, frame, names, has_header), has_header, decimal, notes)


def named(path: Path, frame: pd.DataFrame, names: Sequence[str], has_header: bool) -> pd.DataFrame:
    """Under distinct names. A column without one is dropped if empty, and else "Unnamed: j"."""
    if repeated := [name for name, uses in Counter(filter(None, names)).items() if uses > 1]:
        raise ValueError(f"{path} repeats the column name(s) {listed(repeated)}. Rename them.")
    frame.columns = pd.Index([name or f"Unnamed: {j}" for j, name in enumerate(names)])
    unnamed = [frame.columns[j] for j, name in enumerate(names) if not name]
    if not has_header:  # a separator at the end of each line would shift the last column
        unnamed = list(frame.columns[-1:])
    return frame.drop(columns=[name for name in unnamed if frame[name].isna().all()])


def header_matches(cells: Sequence[str], expected: Sequence[str]) -> int:
    """How many of the names are among the cells. One that is a number could be data."""
    return sum(not is_number(key) for key in {*map(name_key, cells)} & {*map(name_key, expected)})


def _filled(records: Iterable[Record], notes: list[str]) -> Iterator[Record]:
    """Without the empty ones. Those between others get a note."""
    num_empty = num_inside = 0
    is_started = False
    for record in records:
        if any(map(str.strip, record[1])):
            num_inside, is_started = num_empty, True
            yield record
        else:
            num_empty += is_started
    if num_inside:
        notes.append(f"Skipped {num_inside} empty row(s).")


def _first_row(head: list[Record], expected: Sequence[str]) -> int:
    """The position of the header, or of the first data if there is none."""
    counts = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    usual = sorted(counts)[len(counts) // 2]
    candidates = [i for i, count in enumerate(counts) if count > usual / 2][:20]
    width = Counter(len(cells) for _, cells in head[candidates[0] :]).most_common(1)[0][0]
    scores = {
        i: (header_matches(head[i][1], expected), len(head[i][1]) == width) for i in candidates
    }
    best = max(candidates, key=scores.__getitem__)
    if scores[best][0]:
        return best
    # What is skipped here must be a title, and never a ragged row of numbers.
    return next(i for i in candidates if i == best or any(map(is_number, head[i][1])))


def _check_is_header(path: Path, names: Sequence[str]) -> None:
    if sum(map(is_number, names)) > len(names) / 2:
        raise ValueError(
            f"The first row of {path} holds mostly numbers. Add data.header=false if they are "
            "data, or data.header=true if they are the columns' names."
        )


def _rows(
    path: Path, records: Iterator[Record], names: Sequence[str], notes: list[str]
) -> Iterator[Record]:
    """Rows as wide as the header. Comments, a repeated header and a footer are left out."""
    width = len(names)
    needed = max(j + 1 for j, name in enumerate(names) if name)
    held: list[Record] = []  # what is a footer, unless a row follows it
    skipped = []
    for number, cells in records:
        label = next(tidy(cell) for cell in cells if cell.strip())
        is_remark = needed > 1 and not is_number(label) and sum(map(bool, cells)) == 1
        is_header = label in names[:2] and [*map(clean_name, cells)] == names
        if is_header or (
            label.startswith("#") and not is_gap(label) and (is_remark or len(cells) != width)
        ):
            skipped.append(number)
        elif is_remark or _SUMMARY.fullmatch(label):
            held.append((number, cells))
        else:
            for record in (*held, (number, cells)):
                yield _fitted(path, record, needed, width)
            held.clear()
    if skipped := sorted(skipped + [number for number, _ in held]):
        notes.append(
            f"Skipped row(s) {listed(skipped)}: a comment, a repeated header, a total or a footer."
        )


def _fitted(path: Path, record: Record, needed: int, width: int) -> Record:
    number, cells = record
    if len(cells) == width:
        return record
    if len(cells) < needed or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"Row {number} of {path} has {len(cells)} cell(s), but the table has {needed} columns. "
            "Mend the row, copy the file again if it was cut short, or set data.separator."
        )
    return number, (cells + [""] * width)[:width]
