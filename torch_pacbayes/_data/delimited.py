"""Read delimited text, such as CSV, whose encoding, separator and layout are not known.

`as_utf8` decodes the file. `read_text` then finds the separator, and indexes the *records*: the
lines, where a quoted cell may make one record of several. `find_table` picks the header and the
records that are data, and pandas parses only those. A file may be large, so the bytes are scanned
with NumPy, and a record is split into cells in Python only where that is needed. A *gap* is a
missing value, and a *mark* is text that stands for one, such as NA.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate, chain, compress
from string import ascii_letters, digits
from typing import Any

import chardet
import numpy as np
import pandas as pd
import torch

from .._inputs.cells import GAPS, clean_name, is_number, name_key, split_unit
from .._support.messages import listed
from .sheet import Records, Request, Sheet, find_table, table_likeness, with_unnamed

# The remedy for a file that cannot be read.
READABLE = "Save the table as CSV, TSV, Excel, Parquet, NumPy or JSON Lines (an object a line)."
# The codecs that chardet may choose. Those with "le" and "be" are UTF-16 with no byte-order mark.
_CODECS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_CONTROLS = (*range(0x09), *range(0x0E, 0x1B))  # bytes that no text has, unlike tabs and newlines

_SEPARATORS = "\t;|, "  # where several fit a file equally well, the first is taken
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}  # as `data.separator` may spell them
# The separator is chosen from the first `_SAMPLED_LINES` lines at most. They are taken from two
# reads of about `_SAMPLED_BYTES` each.
_SAMPLED_LINES, _SAMPLED_BYTES = 200, 2**16
_STARTS_OF_DATA = f"+-.{digits}{ascii_letters}".encode()  # the first bytes of an ordinary row
_QUOTED = re.compile(rb'"[^"]*"')
# A whole cell in quotes, between any of the possible separators. A quote inside it is doubled.
_QUOTED_CELL = re.compile(rb'(?<![^\s;|,])"([^"]*(?:""[^"]*)*)"(?![^\s;|,])')

_SCANNED_BYTES = 2**18  # are searched at a time, so that they stay in the processor's cache
_CHUNK_ROWS = 2**14  # are parsed by one call of pandas, in one thread
# pandas must neither look for a header nor skip a row, and must take only our own marks as gaps.
_PARSING: Any = dict(header=None, keep_default_na=False, skip_blank_lines=False, low_memory=False)
# From pandas 3.1 on every number is read exactly, and this argument is deprecated.
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _PARSING["float_precision"] = "round_trip"


def as_utf8(data: bytes, request: Request) -> bytes:
    """Convert a text file to UTF-8, from the codec `data.encoding` or the one that chardet finds.

    A file that cannot be decoded, or that has one of the control characters `_CONTROLS`, is refused
    as binary.
    """
    data = data.removesuffix(b"\x1a")  # DOS ends a file with that byte
    codec: str | None = request.hints.encoding
    if codec == "auto":
        detected = chardet.detect(data, include_encodings=_CODECS, max_bytes=len(data) or 1)
        codec = detected["encoding"]
    try:  # a file that is no text is replaced by a control character, and so is refused below
        text = data.decode(codec).strip("\ufeff\x1a").encode() if codec else b"\0"
    except UnicodeError:
        text = b"\0"
    except LookupError:
        raise ValueError(f"There is no encoding {codec!r}. Check data.encoding.") from None
    blocks = (text[i : i + _SCANNED_BYTES] for i in range(0, len(text), _SCANNED_BYTES))
    if any(code in block for block in blocks for code in _CONTROLS):  # quicker than a pattern
        row = text.count(b"\n", 0, min(text.find(code) for code in _CONTROLS if code in text)) + 1
        raise ValueError(
            f"{request.path} is binary, is in an unknown encoding, or has control characters"
            f"{f' (see row {row})' if row > 1 else ''}. {READABLE} Or set data.encoding."
        )
    return text


def read_text(data: bytes, request: Request) -> Sheet:
    """Read the table in the delimited UTF-8 text `data`.

    A column that pandas can parse becomes numbers. Any other stays text, for later steps to
    interpret, and so does each of `request.categories`.
    """
    text = _Text(*_with_separator(data, request), request)
    # R's `write.table` separates by spaces or tabs, and quotes its names.
    is_like_r = text.separator in " \t" or text.data.startswith(b'"')
    names, rows = find_table(Records(text.numbers, text.cells, text.unusual, is_like_r), request)
    notation = request.notation(text.signed_cells(rows), text.separator)
    has_header, marks = request.hints.header is not False, {"", *request.hints.missing}
    # Later steps find a gap in any spelling. The common ones are told to pandas, so that it can
    # parse a column with gaps as numbers, which is much quicker than leaving it as text.
    gaps = marks | {*GAPS, *map(str.upper, GAPS), "NaN"}
    keys = {*map(name_key, request.categories)}
    as_text = {j for j, name in enumerate(with_unnamed(names)) if keys and name_key(name) in keys}
    if not has_header:  # a column may then be named by its position
        as_text |= {int(key) % len(names) for key in keys if re.fullmatch(r"-?\d+", key)}
    columns = range(max(len(names), text.widths[rows].max()))
    parse = partial(text.parse, rows, as_text, names=columns, decimal=notation.decimal or ".")
    try:
        frame = parse(na_values=gaps)
        # In a column of categories NA may be a label, so only the user's marks are gaps there. This
        # takes a second parse, which is made only if such a column had gaps, since pandas is slow
        # on a wide file when each column has its own marks.
        if any(frame[j].hasnans for j in as_text):
            frame = parse(na_values={j: marks if j in as_text else gaps for j in columns})
        frame = frame.iloc[:, : len(names)].set_axis(text.numbers[rows])
    except ValueError:
        raise ValueError(f"Stray quotes break the rows of {request.path}. Mend them.") from None
    return request.sheet(frame, names, has_header, notation)


class _Text:
    """An index of the records of a text. `text[i]` gives the bytes of record i.

    Attributes:
        data: The whole text.
        separator: The one ASCII character between cells.
        bounds: The offset in `data` at which each record starts, and then the length of `data`.
        numbers: The line of the file at which each record starts, counted from 1.
        widths: The number of cells in each record, from its separators outside quotes.
    """

    def __init__(self, data: bytes, separator: str, request: Request) -> None:
        self.data, self.separator = data, separator
        self.bounds = [0, *accumulate(map(len, io.BytesIO(data)))]
        self.numbers = np.arange(1, len(self.bounds)) + request.hints.skip_rows
        counts: Iterable[int] = self._counts(separator.encode())
        if b'"' in data:
            self._join_quoted_lines(request)
            bare = (_QUOTED.sub(b"", self[i]) for i in range(len(self.numbers)))
            counts = (record.count(separator.encode()) for record in bare)
        self.widths = np.fromiter(counts, int) + 1

    def __getitem__(self, i: int) -> bytes:
        return self.data[self.bounds[i] : self.bounds[i + 1]]

    def cells(self, i: int) -> list[str]:
        """Split record `i` into its cells, without their quotes."""
        return next(_reader([self[i].decode()], self.separator))

    def unusual(self, names: list[str]) -> list[int]:
        """Return the positions of the records that might not be data under the columns `names`.

        A record is taken as data if it has a cell for each name, and its first byte after any quote
        is a letter, a digit, a sign or a point that is not the header's first byte. That rules out
        empty rows, comments and repeated headers, without splitting any record.
        """
        codes, starts = np.frombuffer(self.data, np.uint8), np.array(self.bounds[:-1])
        first = codes.take(starts + (codes[starts] == ord('"')), mode="clip")
        is_plain = np.isin(first, list({*_STARTS_OF_DATA} - {*names[0].encode()[:1]}))
        return np.flatnonzero(~is_plain | (self.widths != len(names))).tolist()

    def signed_cells(self, rows: np.ndarray) -> Iterator[str]:
        """Yield all cells of those `rows` in which some cell has a point or a comma.

        Only such rows can show the decimal sign, and the others are not worth splitting.
        """
        for i in rows:
            separating = self.widths[i] - 1 if self.separator == "," else 0
            if b"." in (record := self[i]) or record.count(b",") > separating:
                yield from self.cells(i)

    def parse(self, rows: np.ndarray, as_text: set[int], **options: Any) -> pd.DataFrame:
        """Parse the records at the positions `rows` into a frame, a chunk at a time in threads.

        The columns at the positions `as_text` stay as written. `options` go to `pandas.read_csv`.
        """

        def parse_chunk(chunk: np.ndarray) -> pd.DataFrame:
            """Parse the records at the positions `chunk`, copying each unbroken run at once."""
            runs = np.split(chunk, np.flatnonzero(np.diff(chunk) > 1) + 1)
            data = b"".join(self.data[self.bounds[r[0]] : self.bounds[r[-1] + 1]] for r in runs)
            return pd.read_csv(
                io.BytesIO(data),
                sep=self.separator,
                dtype=dict.fromkeys(as_text, str) or None,
                skipinitialspace=b" " in data,  # only where needed, since it is slower
                **_PARSING | options,
            )

        chunks = np.split(rows, range(_CHUNK_ROWS, len(rows), _CHUNK_ROWS))
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            parts = list(pool.map(parse_chunk, chunks))
        # A code such as 01 must not become a number because its chunk happens to hold no words.
        is_text = np.array([[dtype.kind == "O" for dtype in part.dtypes] for part in parts])
        if mixed := {*np.flatnonzero(is_text.any(0) != is_text.all(0)).tolist()} - as_text:
            return self.parse(rows, as_text | mixed, **options)
        # A copy joins the columns into one block of memory, which later steps read much faster.
        return pd.concat(parts) if len(parts) > 1 else parts[0].copy()

    def _join_quoted_lines(self, request: Request) -> None:
        """Merge the lines that a quoted cell spans into one record, in `bounds` and `numbers`.

        A quote that never closes is refused. A quoted cell of several lines that holds a whole
        row's separators gets a note, since two stray quotes may have swallowed the rows between.
        """
        numbers, end, long = self.numbers, 0, []  # `end` is the line after the last merged record
        for i, count in enumerate(self._counts(b'"')):
            # A line may open a quoted cell if it has an odd number of quotes, or if its last quote
            # follows a separator. The second test is for a line that also has an inch mark.
            before_last = self[i].rpartition(b'"')[0].rstrip(b" ") if count else b""
            if i < end or not (count % 2 or before_last.endswith(self.separator.encode())):
                continue
            # An empty line is appended. The reader reaches it only if the quote never closes.
            rest = chain((self[j].decode() for j in range(i, len(numbers))), [""])
            cells = next(reader := _reader(rest, self.separator))
            if (end := i + reader.line_num) > len(numbers):
                raise ValueError(
                    f"{request.path} has a quoted cell that never ends, in row {numbers[i]}. Mend "
                    "the quote, or copy the file again if it was cut short."
                )
            numbers[i + 1 : end] = 0  # marks the lines that start no record
            if end > i + 1 and any(cell.count(self.separator) >= len(cells) - 1 for cell in cells):
                long.append(int(numbers[i]))
        if long:
            request.notes.append(f"Row(s) {listed(long)} quote several lines, which may hide rows.")
        self.bounds, self.numbers = [*compress(self.bounds, [*numbers, 1])], numbers[numbers > 0]

    def _counts(self, sign: bytes) -> Iterator[int]:
        """Yield how often the byte `sign` occurs in each record, scanning a block at a time."""
        codes, bounds = np.frombuffer(self.data, np.uint8), np.array(self.bounds)
        step = 1 + len(bounds) * _SCANNED_BYTES // max(1, len(codes))
        for first in range(0, len(bounds) - 1, step):
            block = bounds[first : first + step + 1]
            is_sign = codes[block[0] : block[-1]] == ord(sign)
            yield from np.add.reduceat(is_sign, block[:-1] - block[0], dtype=np.int32).tolist()


def _reader(lines: Iterable[str], separator: str) -> Any:
    """Return a `csv.reader` of `lines` that takes cells of any length."""
    csv.field_size_limit(2**31 - 1)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _with_separator(data: bytes, request: Request) -> tuple[bytes, str]:
    """Return the text without its skipped rows, and the one ASCII character between its cells.

    The separator is the user's, or else the one that a first line "sep=;" declares, or else the one
    that fits best. The text is respelled to suit it: every line ends in a newline alone, and a
    separator that is not ASCII becomes the byte 0x1f. If the separator is a space, each run of
    spaces and tabs becomes one space.
    """
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    data = data.split(b"\n", request.hints.skip_rows)[-1]
    separator = _NAMED_SEPARATORS.get(request.hints.separator, request.hints.separator)
    if declared := re.match(rb'"?sep=(.)"?(?=\n)', data):  # Excel's convention
        separator = declared[1].decode() if separator == "auto" else separator
        data = data[declared.end() :]
    if separator == "auto":
        separator = _best_separator(data, request)
    if len(separator) != 1:
        raise ValueError(f"data.separator must be one character, tab or space, not {separator!r}.")
    if separator == " ":
        return _single_spaced(data), separator
    if not separator.isascii():  # pandas splits at single bytes
        return data.replace(separator.encode(), b"\x1f"), "\x1f"
    return data, separator


def _best_separator(data: bytes, request: Request) -> str:
    """Split the first lines by each separator, and return the one that best makes a table."""
    stream = io.BytesIO(data.lstrip())
    # `readlines` gives at least one whole line, so two calls give even a huge header a row below.
    lines = stream.readlines(_SAMPLED_BYTES) + stream.readlines(_SAMPLED_BYTES)
    expected = () if request.hints.header is False else request.names
    keys = {*map(name_key, expected)}

    def masked(cell: re.Match[bytes]) -> bytes:
        """Hide any separators in a quoted cell by making it 0, unless it is an expected name."""
        return cell[0] if name_key(cell[1].decode().replace('""', '"')) in keys else b"0"

    sample = _QUOTED_CELL.sub(masked, b"".join(lines[:_SAMPLED_LINES]))

    def likeness(separator: str) -> tuple[int, ...]:
        """Score the sample as `separator` splits it."""
        text = _single_spaced(sample) if separator == " " else sample
        rows = _reader(io.StringIO(text.decode()), separator)
        return table_likeness(list(rows), expected, may_be_wider=separator != " ")

    # For a model of one column, a file with no header may have lines such as 1,5 or New York. Split
    # at the comma or the space, they would pass for that column and an ignored target. So if a line
    # is a decimal number or a known category, tabs are taken, which keep it whole.
    if (encoder := request.encoder) and not expected and len(encoder.order) == 1:
        cells = [clean_name(line.decode()) for line in lines[:_SAMPLED_LINES]]
        labels = encoder.shares.get(encoder.order[0], ())
        has_decimals = encoder.decimal == "," and _are_single_numbers(cells)
        if has_decimals or any(cell in labels for cell in cells):
            return "\t"
    return max(_SEPARATORS, key=likeness)


def _are_single_numbers(lines: list[str]) -> bool:
    """Say whether some line is one number, such as 1,5, and none can only be two, such as 1,-5.

    A line that is neither, such as a comment or a mistyped cell, has no say.
    """
    others = [line for line in lines if not is_number(split_unit(line)[0])]
    has_pair = any(all(map(is_number, line.split(","))) for line in others)
    return len(others) < len(lines) and not has_pair


def _single_spaced(data: bytes) -> bytes:
    """Make one space of each run of spaces and tabs, and drop those at the ends of the lines."""
    return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", data))
