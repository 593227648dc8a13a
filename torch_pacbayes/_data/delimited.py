"""The reader of text files. It finds the table among their lines, and pandas parses its rows."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import charset_normalizer
import clevercsv
import numpy as np
import pandas as pd
import torch

from .._frames.cells import GAPS, name_key
from .._support.messages import listed
from .grid import Records, find_table
from .sheet import Request, Sheet, find

# With "ascii" among them, the library stops at UTF-8 once that reads cleanly.
_CODECS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A space is no candidate, since it would beat the commas in a file of dates or sentences.
_SEPARATORS, _SNIFFED_LENGTH = list("\t;|,"), 2**15
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
_ALIGNED_NUMBERS = re.compile(r"(?m)^ *[-+.\d]+  +[-+.\d]+\s")
_CHUNK_ROWS = 2**14
# From pandas 3.1 on every number is read exactly, and the argument is deprecated.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}


def read_text(data: bytes, request: Request) -> Sheet:
    lines = _as_utf8(data, request).splitlines()[request.hints.skip_rows :]
    separator = _separator(lines, request)
    if separator == " ":
        lines = [re.sub(rb"[ \t]+", b" ", line).strip() for line in lines]
    elif not separator.isascii():  # pandas splits at single bytes
        lines, separator = [line.replace(separator.encode(), b"\x1f") for line in lines], "\x1f"
    lines, numbers = _records(lines, separator, request)
    sign, unquote = separator.encode(), re.compile(rb'"[^"]*"').sub
    widths = [(unquote(b"", line) if 34 in line else line).count(sign) + 1 for line in lines]

    def cells(i: int) -> list[str]:
        return next(csv.reader([lines[i].decode()], delimiter=separator, skipinitialspace=True))

    def unusual(names: list[str]) -> Iterator[int]:
        is_plain = re.compile(rb'"?(?!%b)[-+.\w]' % re.escape(names[0].encode() or sign)).match
        return (i for i, line in enumerate(lines) if widths[i] != len(names) or not is_plain(line))

    is_like_r = separator in " \t" or all(line.startswith(b'"') for line in lines[:2])
    names, rows = find_table(Records(numbers, cells, unusual, is_like_r), request)
    for i in rows[np.array(widths)[rows] != len(names)]:
        fitted = (cells(i) + [""] * len(names))[: len(names)]
        lines[i] = separator.join('"' + c.replace('"', '""') + '"' for c in fitted).encode()
    outer = len(names) - 1 if separator == "," else 0  # the commas that are in no cell
    signed = (i for i in rows if b"." in lines[i] or lines[i].count(b",") > outer)
    notation = request.notation((cell for i in signed for cell in cells(i)), separator)

    has_header, columns = request.hints.header is not False, pd.Index(names)
    text = {find(name, columns, has_header) for name in request.categories}
    gaps = {spelled for gap in GAPS for spelled in (gap, gap.upper())} | {
        "NaN",
        *request.hints.missing,
    }
    gaps -= {label for labels in request.categories.values() for label in labels}
    options = {"sep": separator, "decimal": notation.decimal or ".", "na_values": [*gaps]}
    as_text = [j for j, name in enumerate(names) if name in text]
    try:
        frame = _parse([lines[i] for i in rows.tolist()], as_text, options).set_axis(numbers[rows])
    except ValueError:
        raise ValueError(
            f"{request.path} has stray quotes that break its rows. Mend them."
        ) from None
    return request.sheet(frame, names, has_header, notation)


def _parse(lines: list[bytes], as_text: list[int], options: dict[str, Any]) -> pd.DataFrame:
    """Parse rows of equal width, in threads. The columns `as_text` stay as they are written."""

    def parse(start: int) -> pd.DataFrame:
        chunk = io.BytesIO(b"\n".join([*lines[start : start + _CHUNK_ROWS], b""]))
        fixed = {"header": None, "keep_default_na": False, "skipinitialspace": True}
        fixed |= {"skip_blank_lines": False, "low_memory": False}
        return pd.read_csv(chunk, dtype=dict.fromkeys(as_text, str), **fixed, **options, **_EXACTLY)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        parts = list(pool.map(parse, range(0, len(lines), _CHUNK_ROWS)))
    # A code such as 01 must not become a number because its chunk happens to hold no words.
    is_text = np.array([[dtype.kind == "O" for dtype in part.dtypes] for part in parts])
    if mixed := {*np.flatnonzero(is_text.any(0) != is_text.all(0)).tolist()} - {*as_text}:
        return _parse(lines, [*as_text, *mixed], options)
    return pd.concat(parts) if len(parts) > 1 else parts[0]


def _separator(lines: list[bytes], request: Request) -> str:
    """What separates the cells. A first line that declares it, as for Excel, is emptied."""
    separator = _NAMED_SEPARATORS.get(request.hints.separator, request.hints.separator)
    if declared := lines and re.fullmatch(rb'"?sep=(.)"?', lines[0]):
        separator, lines[0] = declared[1].decode() if separator == "auto" else separator, b""
    if separator == "auto":
        sample = b"\n".join(lines[:1000])[:_SNIFFED_LENGTH].decode(errors="ignore") + "\n"
        if len(request.names) == 1 and name_key(sample.splitlines()[0]) == name_key(*request.names):
            return "\t"  # the header is the one column that is needed, so nothing is to be split
        dialect = clevercsv.Sniffer().sniff(sample, delimiters=_SEPARATORS)
        separator = "," if dialect is None else dialect.delimiter or " "
        if separator == "\t" and len(_ALIGNED_NUMBERS.findall(sample)) > sample.count("\n") / 2:
            return " "
    if len(separator) != 1:
        raise ValueError(f"data.separator must be one character, tab or space, not {separator!r}.")
    return separator


def _records(
    lines: list[bytes], separator: str, request: Request
) -> tuple[list[bytes], np.ndarray]:
    """Join the lines that a quoted cell spans, and give each record's number in the file."""
    csv.field_size_limit(2**31 - 1)
    numbers, end, long = np.arange(len(lines)) + request.hints.skip_rows + 1, 0, []
    for i in [i for i, line in enumerate(lines) if 34 in line and line.count(b'"') % 2]:
        if i >= end:
            # A last line of our own shows whether a quote was left open and swallowed the rest.
            rest = itertools.chain((lines[j].decode() for j in range(i, len(lines))), [""])
            cells = next(reader := csv.reader(rest, delimiter=separator, skipinitialspace=True))
            if (end := i + reader.line_num) > len(lines):
                raise ValueError(
                    f"{request.path} has a quoted cell that never ends, in row {numbers[i]}. Mend "
                    "the quote, or copy the file again if it was cut short."
                )
            lines[i], numbers[i + 1 : end] = b"\n".join(lines[i:end]), 0
            if end > i + 1 and any(cell.count(separator) >= len(cells) - 1 for cell in cells):
                long.append(int(numbers[i]))
    if long:
        request.notes.append(f"Row(s) {listed(long)} quote several lines, which may hide rows.")
    return list(itertools.compress(lines, numbers.tolist())), numbers[numbers > 0]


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
            f"{request.path} is binary, damaged, or in an unknown encoding. Give a CSV, Excel, "
            "Parquet or NumPy file, or name the encoding with data.encoding."
        )
    return text
