"""The reader of text files, from their bytes to their records."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import charset_normalizer
import clevercsv

from .._support.messages import listed
from .sheet import Hints, name_key

Record = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""

# With "ascii" among them, the library stops at UTF-8 once that reads cleanly.
_CODECS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A space is no candidate, since it would beat the commas in a file of dates or sentences.
_SEPARATORS, _SNIFFED_LENGTH = list("\t;|,"), 2**16
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
_LONGEST_CELL = 2**20


def text_records(
    path: Path, hints: Hints, names: Sequence[str], notes: list[str]
) -> tuple[Iterator[Record], str]:
    """Read a text file's records, and say what separates their cells. `names` are expected."""
    text = _decode(path, hints.encoding, notes)
    separator = _NAMED_SEPARATORS.get(hints.separator, hints.separator)
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):  # how Excel is told
        separator = declared[1] if separator == "auto" else separator
        text = "\n" + text[declared.end() :]
    sample = text[:_SNIFFED_LENGTH]
    if separator == "auto" and [*map(name_key, sample.splitlines()[:1])] == [*map(name_key, names)]:
        separator = "\t"  # the header is the one column that is needed, so nothing is to be split
    elif separator == "auto":
        dialect = clevercsv.Sniffer().sniff(sample, delimiters=_SEPARATORS)
        separator = "," if dialect is None else dialect.delimiter or " "
    if len(separator) != 1:
        raise ValueError(
            f"data.separator must be one character, tab or space, but got {hints.separator!r}."
        )
    return _records(path, text, separator, notes), separator


def _records(path: Path, text: str, separator: str, notes: list[str]) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    raw = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    # A last line of our own shows whether a quote was left open and swallowed the rest.
    lines = itertools.chain((f"{x.strip()}\n" for x in raw) if separator == " " else raw, ["\0"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number, long = 1, []
    with contextlib.suppress(csv.Error):
        for cells in reader:
            if cells and cells[-1].endswith("\0"):
                break
            if reader.line_num > number and any(
                c.count(separator) >= len(cells) - 1 for c in cells
            ):
                long.append(number)
            yield number, cells
            number = reader.line_num + 1
    if number != reader.line_num or next(lines, None) is not None:
        raise ValueError(
            f"{path} has a quoted cell that never ends, or is over {_LONGEST_CELL} characters "
            f"long, in row {number}. Mend the quote, or copy the file again if it was cut short."
        )
    if long:
        notes.append(f"Row(s) {listed(long)} quote several lines. A stray quote would hide rows.")


def _decode(path: Path, codec: str, notes: list[str]) -> str:
    """Decode the file by `codec`, or by the likeliest one if that is "auto"."""
    data, text = path.read_bytes(), None
    if codec != "auto":
        try:
            with contextlib.suppress(UnicodeError):
                text = data.decode(codec).lstrip("\ufeff")
        except LookupError:
            raise ValueError(f"There is no encoding {codec!r}. Check data.encoding.") from None
    elif match := charset_normalizer.from_bytes(data, cp_isolation=_CODECS, threshold=1.0).best():
        text = str(match)
        if not (match.bom or match.encoding in ("ascii", "utf_8")):
            notes.append(f"Decoded as {match.encoding}. If letters look odd, set data.encoding.")
    if text is None or re.search(r"[\x00-\x08\x0e-\x1a]", text := text.removesuffix("\x1a")):
        raise ValueError(
            f"{path} is binary, damaged, or in an unknown encoding. Give a CSV, Excel, Parquet or "
            "NumPy file, unpacked, or name the encoding with data.encoding."
        )
    return text
