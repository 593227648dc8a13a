"""Find the table among the records of a text file or a worksheet: its header, rows and end."""

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from .._support.messages import listed
from .delimited import Record
from .numbers import decimal_sign, is_ambiguous, is_gap, is_number, tidy
from .sheet import Expectation, Hints, Sheet, clean_name, name_key

_HEAD_RECORDS, _TAIL_RECORDS = 100, 8
_SAMPLED_CELLS = 20_000
_TOTAL = re.compile(
    r"(?i)\s*(((grand |sub-?)?totals?|sum|summe|gesamt)\b.{0,20}|(mean|average):?\s*)"
)


@dataclass(frozen=True)
class Grid:
    path: Path
    hints: Hints
    expectation: Expectation
    notes: list[str]

    def sheet(self, records: Iterable[Record], separator: str | None = None) -> Sheet:
        rest = itertools.dropwhile(_is_empty, records)
        head = list(itertools.islice(rest, _HEAD_RECORDS))
        if not head:
            raise ValueError(f"{self.path} is empty. It needs a header and rows.")
        has_header = self.hints.header is not False
        start = _first_row(head, self.expectation.names if has_header else ())
        if start:
            self.notes.append(
                f"Skipped what is above row {head[start][0]}, where the table starts."
            )
        names, head = self._names(head[start][1]), head[start + 1 if has_header else start :]
        sample = [*itertools.islice((c for _, cells in head for c in cells), _SAMPLED_CELLS)]
        decimal, numbers, buffer = decimal_sign(sample), [], io.BytesIO()
        text = io.TextIOWrapper(buffer, "utf-8", newline="", write_through=True)
        writer = csv.writer(text)
        for number, cells in self._rows(itertools.chain(head, rest), names, Counter(sample)):
            numbers.append(number)
            writer.writerow(cells)
            decimal = decimal or decimal_sign(c for c in cells if "," in c or "." in c)
        if not numbers:
            raise ValueError(f"{self.path} has a header but no rows. It needs rows below it.")
        decimal = self._decimal(decimal, sample, separator)
        buffer.seek(0)
        frame = pd.read_csv(
            buffer,
            header=None,
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=["", *self.hints.missing],
            skip_blank_lines=False,
            float_precision="round_trip",
            low_memory=False,
        )
        frame = named(self.path, frame.set_axis(numbers), names)
        return Sheet(
            self.path, frame, has_header, decimal, self.notes, self.hints.decimal != "auto"
        )

    def _names(self, first: Sequence[str]) -> list[str]:
        if self.hints.header is False:
            return [f"x{j}" for j in range(len(first))]
        is_sure = self.hints.header is True or header_matches(first, self.expectation.names)
        if not is_sure and len([*filter(is_number, first)]) > len(first) / 2:
            raise ValueError(
                f"The first row of {self.path} holds mostly numbers. Add data.header=false if they "
                "are data, or data.header=true if they are the columns' names."
            )
        return list(map(clean_name, first))

    def _decimal(
        self, shown: str | None, sample: Sequence[str], separator: str | None
    ) -> str | None:
        if self.hints.decimal != "auto":
            return self.hints.decimal
        decimal = shown or self.expectation.decimal
        doubtful = (
            cell for cell in sample if decimal and decimal not in cell and is_ambiguous(cell)
        )
        if (example := next(doubtful, None)) is not None:
            if decimal == separator:  # its few quoted commas may be lists, and no numbers
                raise ValueError(
                    f"{self.path} seems to have decimal commas, and also {example!r}. Say which "
                    "sign marks decimals, with data.decimal=. or data.decimal=,"
                )
            self.notes.append(f"Took {decimal!r} as the decimal sign, so {example!r} is thousands.")
        return decimal

    def _rows(
        self, records: Iterable[Record], names: Sequence[str], common: Counter[str]
    ) -> Iterator[Record]:
        """Yield the data rows, as wide as the header. `common` counts the first rows' cells."""
        width, skipped = len(names), []
        empty: list[Record] = []
        needed = max(j + 1 for j, name in enumerate(names) if name)
        tail: deque[Record] = deque()  # which may yet turn out to be a footer
        for record in records:
            number, cells = record
            if _is_empty(record):
                empty.append(record)
                continue
            if self.expectation.keeps_rows:
                tail.extend(each for each in empty if len(each[1]) >= needed)
            empty.clear()
            label = next(tidy(cell) for cell in cells if cell.strip())
            is_comment = label.startswith("#") and (len(cells) != width or _is_remark(cells))
            if is_comment or (label in names[:2] and [*map(clean_name, cells)] == names):
                skipped.append(number)
            else:
                tail.append(record)
            while len(tail) > _TAIL_RECORDS:
                yield self._fitted(tail.popleft(), needed, width)
        skipped += self._cut_footer(tail, needed, common)
        if skipped:
            kinds = "a comment, a repeated header, a total or a footer"
            self.notes.append(f"Skipped row(s) {listed(sorted(skipped))}: {kinds}.")
        yield from (self._fitted(record, needed, width) for record in tail)

    def _cut_footer(self, tail: deque[Record], needed: int, common: Counter[str]) -> list[int]:
        """Remove remarks and totals from the end. A word that other rows have is a category."""

        def is_total(cells: Sequence[str]) -> bool:
            return any(_TOTAL.fullmatch(cell) and common[cell] <= 1 for cell in cells)

        cut: list[int] = []
        while tail and needed > 1:
            cells = tail[-1][1]
            if len(cells) >= needed and self.expectation.keeps_rows:
                return cut
            is_remark = _is_remark(cells) and common[max(cells, key=len)] <= 1
            if not (is_remark or is_total(cells)):
                break
            cut.append(tail.pop()[0])
        if totals := [number for number, cells in tail if is_total(cells)]:
            self.notes.append(
                f"Kept row(s) {listed(totals)} as data. Remove them if they are totals."
            )
        return cut

    def _fitted(self, record: Record, needed: int, width: int) -> Record:
        number, cells = record
        if len(cells) == width:
            return record
        if len(cells) < needed or any(map(str.strip, cells[width:])):
            raise ValueError(
                f"Row {number} of {self.path} has {len(cells)} cell(s), but the table has {needed} "
                "columns. Mend the row, copy the file again if it was cut short, or set "
                "data.separator."
            )
        return number, (cells + [""] * width)[:width]


def named(path: Path, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Give a frame distinct column names. A nameless one is "Unnamed: j", or dropped if empty."""
    if repeated := [name for name, uses in Counter(filter(None, names)).items() if uses > 1]:
        raise ValueError(f"{path} repeats the column name(s) {listed(repeated)}. Rename them.")
    frame.columns = pd.Index([name or f"Unnamed: {j}" for j, name in enumerate(names)])
    unnamed = [frame.columns[j] for j, name in enumerate(names) if not name]
    return frame.drop(columns=[name for name in unnamed if frame[name].isna().all()])


def header_matches(cells: Sequence[str], expected: Sequence[str]) -> int:
    """Count the expected names among the cells, but for numbers, which could be data."""
    common = {*map(name_key, cells)} & {*map(name_key, expected)}
    return sum(1 for key in common if not is_number(key))


def _is_empty(record: Record) -> bool:
    return not any(map(str.strip, record[1]))


def _is_remark(cells: Sequence[str]) -> bool:
    first, *others = [tidy(cell) for cell in cells if cell.strip()] or [""]
    return not (others or is_gap(first) or is_number(first))


def _first_row(head: list[Record], expected: Sequence[str]) -> int:
    """The position of the header, or of the first data if there is none."""
    counts = [sum(1 for cell in cells if cell.strip()) for _, cells in head]
    filled = sorted(filter(None, counts))
    full = [i for i, count in enumerate(counts) if count > filled[len(filled) // 2] / 2]
    width = Counter(len(head[i][1]) for i in full).most_common(1)[0][0]
    scores = {
        i: (header_matches(head[i][1], expected), len(head[i][1]) == width) for i in full[:20]
    }
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    # What is skipped here must be a title, and never a sparse or ragged row of numbers.
    return next(i for i, (_, cells) in enumerate(head) if i == best or any(map(is_number, cells)))
