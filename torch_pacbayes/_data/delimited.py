"""Know the formats that we do not read by their first bytes, so as to refuse them by name.

The reader of text files. It finds the table among their lines, and pandas parses its rows.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate, chain, compress
from pathlib import Path
from string import ascii_letters, digits
from typing import Any

import chardet
import numpy as np
import pandas as pd
import torch

from .._inputs.cells import GAPS, clean_name, is_number, name_key, split_unit
from .._support.messages import listed
from .sheet import Records, Request, Sheet, find_table, table_likeness, with_unnamed

READABLE = "Save the table as CSV, TSV, Excel, Parquet, NumPy or JSON Lines (an object a line)."
_TIME = rb"[-+.,\deE]+[ \t]+[012]?\d:[0-5]\d[ \r]*"  # after a number
_OTHERS = {
    "ARFF": rb"(?i)\s*(%[^\r\n]*[\r\n]\s*)*@relation\s",
    "Feather or Arrow": rb"ARROW1\0|FEA1\0|\xff{4}..\0\0",
    "HDF5 or NetCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "Matrix Market": rb"%%MatrixMarket",
    "PDF": rb"%PDF-\d",
    "pickle or PyTorch": rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]*/data\.pkl",
    "plain JSON": rb'\s*\[(\s*[{\["]|[-\d., ]+\]\s*$)',  # an object may be JSON Lines
    "R data": rb"RD[XA][23]\n|X\n\0\0\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "SQLite": rb"SQLite format 3\0",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0",
    # A label and then pairs such as 3:0.5, perhaps below comments and rows that are all zeros.
    # One pair that could be a time of day says nothing.
    "svmlight": (
        rb"((#[^\n]*|[-+.\d \r]*|%b)\n){0,99}(?!%b$)" % (_TIME, _TIME)
        + rb"[-+.,\deE]+([ \t]+(qid|\d+):[-+.\deE]+)+\s*(#|$)"
    ),
    "XML or HTML": rb"(?i)\s*<(\?xml|!doctype|!--|html|table[ >]|div[ >])",
}


def refuse_other_formats(start: bytes, path: Path) -> None:
    """Raise an error that names the format if a file's `start` shows one that we do not read."""
    for name, signature in _OTHERS.items():
        if re.match(signature, start, re.DOTALL | re.MULTILINE):
            raise not_read(name, path)


def not_read(name: str, path: Path) -> ValueError:
    return ValueError(f"{path} is in the format {name}, which is not read. {READABLE}")


# The names with "le" and "be" stand for UTF-16 that has no byte-order mark.
_CODECS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_SEPARATORS = "\t;|, "  # where several fit a file equally well, the first is taken
_SAMPLED_BYTES, _SAMPLED_LINES = 2**16, 200
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
_CONTROLS = (*range(0x09), *range(0x0E, 0x1B))
_STARTS_OF_DATA = f"+-.{digits}{ascii_letters}".encode()
_QUOTED, _CHUNK_ROWS = re.compile(rb'"[^"]*"'), 2**14
_QUOTED_CELL = re.compile(rb'(?<![^\s;|,])"([^"]*(?:""[^"]*)*)"(?![^\s;|,])')
_SCANNED_BYTES = 2**18  # at a time, so that they stay in the processor's cache
_PARSING = dict(header=None, keep_default_na=False, skip_blank_lines=False, low_memory=False)
# From pandas 3.1 on every number is read exactly, and the argument is deprecated.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY: Any = {"float_precision": "round_trip"} if _IS_OLD else {}


def read_text(data: bytes, request: Request) -> Sheet:
    """Read delimited text, which is in UTF-8."""
    text = _Text(*_with_separator(data, request), request)
    is_like_r = text.separator in " \t" or text.data.startswith(b'"')
    names, rows = find_table(Records(text.numbers, text.cells, text.unusual, is_like_r), request)
    notation = request.notation(text.signed_cells(rows), text.separator)
    has_header, marks = request.hints.header is not False, {"", *request.hints.missing}
    gaps, keys = marks, set()
    if not request.as_release_1:
        # Any spelling of a gap is found later, but those that pandas sees cost much less.
        gaps = marks | {*GAPS, *map(str.upper, GAPS), "NaN"}
        keys = {*map(name_key, request.categories)}
    as_text = {j for j, name in enumerate(with_unnamed(names)) if keys and name_key(name) in keys}
    if not has_header:
        as_text |= {int(key) % len(names) for key in keys if re.fullmatch(r"-?\d+", key)}
    columns = range(max(len(names), text.widths[rows].max()))
    parse = partial(text.parse, rows, as_text, names=columns, decimal=notation.decimal or ".")
    try:
        frame = parse(na_values=gaps)
        # Among labels NA may be one. Gaps by column come second, as they slow a wide file.
        if any(frame[j].hasnans for j in as_text):
            frame = parse(na_values={j: marks if j in as_text else gaps for j in columns})
        frame = frame.iloc[:, : len(names)].set_axis(text.numbers[rows])
    except ValueError:
        raise ValueError(f"Stray quotes break the rows of {request.path}. Mend them.") from None
    return request.sheet(frame, names, has_header, notation)


class _Text:
    """The records of a text by position. Record i is `data[bounds[i] : bounds[i + 1]]`."""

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
        return next(_reader([self[i].decode()], self.separator))

    def unusual(self, names: list[str]) -> list[int]:
        """All but the records of full width that start as data does, and unlike the header."""
        codes, starts = np.frombuffer(self.data, np.uint8), np.array(self.bounds[:-1])
        first = codes.take(starts + (codes[starts] == ord('"')), mode="clip")
        is_plain = np.isin(first, list({*_STARTS_OF_DATA} - {*names[0].encode()[:1]}))
        return np.flatnonzero(~is_plain | (self.widths != len(names))).tolist()

    def signed_cells(self, rows: np.ndarray) -> Iterator[str]:
        """The cells of those `rows` that have a point or a comma within a cell."""
        for i in rows:
            separating = self.widths[i] - 1 if self.separator == "," else 0
            if b"." in (record := self[i]) or record.count(b",") > separating:
                yield from self.cells(i)

    def parse(self, rows: np.ndarray, as_text: set[int], **options: Any) -> pd.DataFrame:
        """Parse `rows` a chunk at a time, in threads. The columns `as_text` stay as written."""

        def parse(chunk: np.ndarray) -> pd.DataFrame:
            runs = np.split(chunk, np.flatnonzero(np.diff(chunk) > 1) + 1)
            data = b"".join(self.data[self.bounds[r[0]] : self.bounds[r[-1] + 1]] for r in runs)
            return pd.read_csv(
                io.BytesIO(data),
                sep=self.separator,
                dtype=dict.fromkeys(as_text, str) or None,
                skipinitialspace=b" " in data,  # which is slower
                **_PARSING | _EXACTLY | options,
            )

        chunks = np.split(rows, range(_CHUNK_ROWS, len(rows), _CHUNK_ROWS))
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            parts = list(pool.map(parse, chunks))
        # A code such as 01 must not become a number because its chunk happens to hold no words.
        is_text = np.array([[dtype.kind == "O" for dtype in part.dtypes] for part in parts])
        if mixed := {*np.flatnonzero(is_text.any(0) != is_text.all(0)).tolist()} - as_text:
            return self.parse(rows, as_text | mixed, **options)
        return pd.concat(parts) if len(parts) > 1 else parts[0].copy()  # which joins its columns

    def _join_quoted_lines(self, request: Request) -> None:
        numbers, end, long = self.numbers, 0, []
        for i, count in enumerate(self._counts(b'"')):
            # An inch mark may even the count of a line whose last quote opens a cell.
            before_last = self[i].rpartition(b'"')[0].rstrip(b" ") if count else b""
            if i < end or not (count % 2 or before_last.endswith(self.separator.encode())):
                continue
            # A last line of our own shows whether a quote was left open and swallowed the rest.
            rest = chain((self[j].decode() for j in range(i, len(numbers))), [""])
            cells = next(reader := _reader(rest, self.separator))
            if (end := i + reader.line_num) > len(numbers):
                raise ValueError(
                    f"{request.path} has a quoted cell that never ends, in row {numbers[i]}. Mend "
                    "the quote, or copy the file again if it was cut short."
                )
            numbers[i + 1 : end] = 0
            if end > i + 1 and any(cell.count(self.separator) >= len(cells) - 1 for cell in cells):
                long.append(int(numbers[i]))
        if long:
            request.notes.append(f"Row(s) {listed(long)} quote several lines, which may hide rows.")
        self.bounds, self.numbers = [*compress(self.bounds, [*numbers, 1])], numbers[numbers > 0]

    def _counts(self, sign: bytes) -> Iterator[int]:
        codes, bounds = np.frombuffer(self.data, np.uint8), np.array(self.bounds)
        step = 1 + len(bounds) * _SCANNED_BYTES // max(1, len(codes))
        for first in range(0, len(bounds) - 1, step):
            block = bounds[first : first + step + 1]
            is_sign = codes[block[0] : block[-1]] == ord(sign)
            yield from np.add.reduceat(is_sign, block[:-1] - block[0], dtype=np.int32).tolist()


def _reader(lines: Iterable[str], separator: str) -> Any:
    csv.field_size_limit(2**31 - 1)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _with_separator(data: bytes, request: Request) -> tuple[bytes, str]:
    """The lines that are not to be skipped, and the one byte that separates their cells."""
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    data = data.split(b"\n", request.hints.skip_rows)[-1]
    separator = _NAMED_SEPARATORS.get(request.hints.separator, request.hints.separator)
    if declared := re.match(rb'"?sep=(.)"?(?=\n)', data):  # how Excel is told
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
    """Split the first lines by each separator, and take the one that best makes a table of them."""
    stream = io.BytesIO(data.lstrip())
    # Lines are read whole, and in two goes, so that even the longest header has a row below it.
    lines = stream.readlines(_SAMPLED_BYTES) + stream.readlines(_SAMPLED_BYTES)
    expected = () if request.hints.header is False else request.names
    keys = {*map(name_key, expected)}

    def masked(cell: re.Match[bytes]) -> bytes:
        # What is in quotes is one value, and says nothing of the separator unless it is a name.
        return cell[0] if name_key(cell[1].decode().replace('""', '"')) in keys else b"0"

    sample = _QUOTED_CELL.sub(masked, b"".join(lines[:_SAMPLED_LINES]))

    def likeness(separator: str) -> tuple[int, ...]:
        text = _single_spaced(sample) if separator == " " else sample
        rows = _reader(io.StringIO(text.decode()), separator)
        return table_likeness(list(rows), expected, may_be_wider=separator != " ")

    # Without a header, a model's one input could be split into that and a target that is ignored.
    if (encoder := request.encoder) and not expected and len(encoder.order) == 1:
        cells = [clean_name(line.decode()) for line in lines[:_SAMPLED_LINES]]
        labels = encoder.shares.get(encoder.order[0], ())
        has_decimals = encoder.decimal == "," and _are_single_numbers(cells)
        if has_decimals or any(cell in labels for cell in cells):
            return "\t"
    return max(_SEPARATORS, key=likeness)


def _are_single_numbers(lines: list[str]) -> bool:
    """Whether some line is one number, such as 1,5, and none can only be two, such as 1,-5.

    A line that is neither, such as a comment or a mistyped cell, has no say.
    """
    others = [line for line in lines if not is_number(split_unit(line)[0])]
    has_pair = any(all(map(is_number, line.split(","))) for line in others)
    return len(others) < len(lines) and not has_pair


def _single_spaced(data: bytes) -> bytes:
    """Make one space of each run of spaces and tabs, and drop those at the ends of the lines."""
    return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", data))


def as_utf8(data: bytes, request: Request) -> bytes:
    """Decode the file by `data.encoding`, or by the codec that chardet finds if that is "auto"."""
    data, text = data.removesuffix(b"\x1a"), b"\0"  # DOS ends a file with that byte
    codec: str | None = request.hints.encoding
    if codec == "auto":
        codec = chardet.detect(data, include_encodings=_CODECS, max_bytes=len(data) or 1)[
            "encoding"
        ]
    try:
        with contextlib.suppress(UnicodeError):
            text = data.decode(codec).strip("\ufeff\x1a").encode() if codec else text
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
