"""The reader of text files. It finds the table among their lines, and pandas parses its rows."""

import contextlib
import csv
import io
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, chain, compress, repeat
from typing import Any

import charset_normalizer
import clevercsv
import numpy as np
import pandas as pd
import torch

from .._frames.cells import GAPS, name_key
from .._support.messages import listed
from .grid import Records, find_table
from .sheet import Request, Sheet

# With "ascii" among them, the library stops at UTF-8 once that reads cleanly.
_CODECS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A space is no candidate, since it would beat the commas in a file of dates or sentences.
_SEPARATORS, _SNIFFED_LENGTH = list("\t;|,"), 2**14
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
_ALIGNED_NUMBERS = re.compile(r"(?m)^ *[-+.\d]+  +[-+.\d]+\s")
_QUOTED, _CHUNK_ROWS = re.compile(rb'"[^"]*"'), 2**13
_PARSING: dict[str, Any] = {"header": None, "keep_default_na": False, "skipinitialspace": True}
_PARSING |= {"skip_blank_lines": False, "low_memory": False}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # later ones read every number exactly
    _PARSING["float_precision"] = "round_trip"


def read_text(data: bytes, request: Request) -> Sheet:
    data = _as_utf8(data, request)
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    data, separator = _with_separator(data, request)
    starts, ends, numbers = _records(data, separator, request)
    sign = separator.encode()
    counts: Iterable[int] = map(data.count, repeat(sign), starts, ends)
    if b'"' in data:
        counts = (
            _QUOTED.sub(b"", data[a:b]).count(sign) for a, b in zip(starts, ends, strict=True)
        )
    widths = np.fromiter(counts, int) + 1

    def cells(i: int) -> list[str]:
        return next(_reader([data[starts[i] : ends[i]].decode()], separator))

    def unusual(names: list[str]) -> list[int]:
        is_plain = re.compile(rb'"?(?!%b)[-+.\w]' % re.escape(names[0].encode() or sign)).match
        are_plain = np.fromiter(map(is_plain, repeat(data), starts), bool)
        return np.flatnonzero(~are_plain | (widths != len(names))).tolist()

    is_like_r = separator in " \t" or data.startswith(b'"')
    names, rows = find_table(Records(numbers, cells, unusual, is_like_r), request)
    outer = len(names) - 1 if separator == "," else 0  # the commas that are in no cell
    lines = ((i, data[starts[i] : ends[i]]) for i in rows)
    signed = (cells(i) for i, line in lines if b"." in line or line.count(b",") > outer)
    notation = request.notation(chain.from_iterable(signed), separator)

    def chunk(start: int) -> bytes:
        part = rows[start : start + _CHUNK_ROWS]
        runs = np.split(part, np.flatnonzero(np.diff(part) > 1) + 1)
        return b"".join(data[starts[run[0]] : ends[run[-1]]] for run in runs)

    has_header, gaps = request.hints.header is not False, {"", *request.hints.missing}
    as_text = []
    if not request.as_release_1:
        # Any spelling of a gap is found later, but those that pandas sees cost much less.
        gaps |= {*GAPS, *map(str.upper, GAPS), "NaN"}.difference(*request.categories.values())
        keys = {*map(name_key, request.categories)}
        for j, name in enumerate(names if keys else ()):
            positions = () if has_header else (str(j), str(j - len(names)))
            as_text += [j] * (not keys.isdisjoint({name_key(name or f"Unnamed: {j}"), *positions}))
    options = {"sep": separator, "decimal": notation.decimal or ".", "na_values": [*gaps]}
    columns = range(max(len(names), widths[rows].max()))
    try:
        frame = _parse(chunk, len(rows), as_text, {**options, "names": columns})
        frame = frame.iloc[:, : len(names)].set_axis(numbers[rows])
    except ValueError:
        raise ValueError(f"Stray quotes break the rows of {request.path}. Mend them.") from None
    return request.sheet(frame, names, has_header, notation)


def _parse(chunk: Callable[[int], bytes], count: int, as_text: list[int], options: Any) -> Any:
    """Parse `count` rows a `chunk` at a time, in threads. The columns `as_text` stay as written."""

    def parse(start: int) -> pd.DataFrame:
        dtype = dict.fromkeys(as_text, str) or None
        return pd.read_csv(io.BytesIO(chunk(start)), dtype=dtype, **_PARSING, **options)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        parts = list(pool.map(parse, range(0, count, _CHUNK_ROWS)))
    # A code such as 01 must not become a number because its chunk happens to hold no words.
    is_text = np.array([[dtype.kind == "O" for dtype in part.dtypes] for part in parts])
    if mixed := {*np.flatnonzero(is_text.any(0) != is_text.all(0)).tolist()} - {*as_text}:
        return _parse(chunk, count, [*as_text, *mixed], options)
    return pd.concat(parts) if len(parts) > 1 else parts[0].copy()  # a wide copy is quick to use


def _with_separator(data: bytes, request: Request) -> tuple[bytes, str]:
    """The lines that are not to be skipped, and the one byte that separates their cells."""
    data = data.split(b"\n", request.hints.skip_rows)[-1]
    separator = _NAMED_SEPARATORS.get(request.hints.separator, request.hints.separator)
    if declared := re.match(rb'"?sep=(.)"?(?=\n)', data):  # how Excel is told
        separator = declared[1].decode() if separator == "auto" else separator
        data = data[declared.end() :]
    sample = data[:_SNIFFED_LENGTH].decode(errors="ignore")
    if separator == "auto" and [name_key(sample.split("\n")[0])] == [
        *map(name_key, request.names[:2])
    ]:
        separator = "\t"  # the header is the one column that is needed, so nothing is to be split
    elif separator == "auto":
        dialect = clevercsv.Sniffer().sniff(sample, delimiters=_SEPARATORS)
        separator = "," if dialect is None else dialect.delimiter or " "
        is_aligned = len(_ALIGNED_NUMBERS.findall(sample)) > sample.count("\n") / 2
        separator = " " if separator == "\t" and is_aligned else separator
    if len(separator) != 1:
        raise ValueError(f"data.separator must be one character, tab or space, not {separator!r}.")
    if separator == " ":
        return re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", data)), separator
    return (
        (data, separator)
        if separator.isascii()
        else (data.replace(separator.encode(), b"\x1f"), "\x1f")
    )


def _records(
    data: bytes, separator: str, request: Request
) -> tuple[list[int], list[int], np.ndarray]:
    """Where each record starts and ends, and its row number. A quoted cell may span lines."""
    bounds = [0, *accumulate(map(len, io.BytesIO(data)))]
    numbers, end, long = np.arange(len(bounds) - 1) + request.hints.skip_rows + 1, 0, []
    num_quotes = map(data.count, repeat(b'"'), bounds, bounds[1:]) if b'"' in data else ()
    for i in (i for i, count in enumerate(num_quotes) if count % 2 and i >= end):
        # A last line of our own shows whether a quote was left open and swallowed the rest.
        rest = (data[bounds[j] : bounds[j + 1]].decode() for j in range(i, len(numbers)))
        cells = next(reader := _reader(chain(rest, [""]), separator))
        if (end := i + reader.line_num) > len(numbers):
            raise ValueError(
                f"{request.path} has a quoted cell that never ends, in row {numbers[i]}. Mend the "
                "quote, or copy the file again if it was cut short."
            )
        numbers[i + 1 : end] = 0
        if end > i + 1 and any(cell.count(separator) >= len(cells) - 1 for cell in cells):
            long.append(int(numbers[i]))
    if long:
        request.notes.append(f"Row(s) {listed(long)} quote several lines, which may hide rows.")
    starts = list(compress(bounds, numbers.tolist()))
    return starts, [*starts[1:], len(data)], numbers[numbers > 0]


def _reader(lines: Iterable[str], separator: str) -> Any:
    csv.field_size_limit(2**31 - 1)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _as_utf8(data: bytes, request: Request) -> bytes:
    """Decode the file by `data.encoding`, or by the likeliest codec if that is "auto"."""
    codec, text = request.hints.encoding, b"\0"
    if codec != "auto":
        try:
            with contextlib.suppress(UnicodeError):
                text = data.decode(codec).encode()
        except LookupError:
            raise ValueError(f"There is no encoding {codec!r}. Check data.encoding.") from None
    elif match := charset_normalizer.from_bytes(data, cp_isolation=_CODECS, threshold=1.0).best():
        text = data if (is_utf8 := match.encoding in ("ascii", "utf_8")) else str(match).encode()
        if not (match.bom or is_utf8):
            request.notes.append(f"Decoded as {match.encoding}. If that is odd, set data.encoding.")
    text = text.removeprefix("\ufeff".encode()).removesuffix(b"\x1a")
    if 0 in text or re.search(rb"[\x01-\x08\x0e-\x1a]", text[:_SNIFFED_LENGTH]):
        raise ValueError(
            f"{request.path} is binary, has control characters, or is in an unknown encoding. Give "
            "a CSV, Excel, Parquet or NumPy file, or name the encoding with data.encoding."
        )
    return text
