"""From the bytes of a text file to its records."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .._support.messages import listed
from .sheet import Hints

Record = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Earlier ones win a tie, since a comma may also be a decimal sign.
_SEPARATORS = "\t;|,"
_NAMED_SEPARATORS = {"tab": "\t", r"\t": "\t", "space": " "}
_SAMPLED_RECORDS = 100
_LONGEST_CELL = 2**20


def text_records(path: Path, hints: Hints, notes: list[str]) -> tuple[Iterator[Record], str]:
    """The records, and the separator."""
    text = _decode(path, hints.encoding)
    separator = _NAMED_SEPARATORS.get(hints.separator, hints.separator)
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):  # how Excel is told
        separator = declared[1] if separator == "auto" else separator
        text = "\n" + text[declared.end() :]
    if separator == "auto":
        separator = _likeliest_separator(text)
    if len(separator) != 1:
        raise ValueError(
            f"data.separator must be one character, tab or space, but got {hints.separator!r}."
        )
    return _records(path, text, separator, notes), separator


def _records(path: Path, text: str, separator: str, notes: list[str]) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    # A last line of our own shows whether a quote was left open and swallowed the rest.
    lines = itertools.chain(_lines(text, trimmed=separator == " "), ["\0"])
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


def _lines(text: str, *, trimmed: bool) -> Iterator[str]:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    return (line.strip() + "\n" for line in lines) if trimmed else lines


def _likeliest_separator(text: str) -> str:
    """The one that gives the most rows the same number of cells. Spaces are the last resort."""
    sample = text[: 2**22]

    def agreement(separator: str) -> float:
        lines = _lines(sample, trimmed=separator == " ")
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            widths = list(map(len, itertools.islice(filter(None, reader), _SAMPLED_RECORDS)))
        except csv.Error:
            return 0
        counts = Counter(width for width in widths if width > 1)
        return max(counts.values(), default=0) / max(1, len(widths))

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        return " " if agreement(" ") > 0.8 else ","
    return best


def _decode(path: Path, encoding: str) -> str:
    data = path.read_bytes()
    if encoding != "auto":
        candidates = [encoding]
    elif marked := [name for mark, name in _MARKS if data.startswith(mark)]:
        candidates = marked[:1]
    else:
        # Without its mark, UTF-16 shows in the zeros at every other byte.
        even, odd = (data[start:2000:2].count(0) > len(data[:2000]) / 3 for start in (0, 1))
        candidates = ["utf-8", "cp1252"] if even == odd else ["utf-16-be" if even else "utf-16-le"]
    for candidate in candidates:
        try:
            text = data.decode(candidate).lstrip("\ufeff").removesuffix("\x1a")
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}. Check data.encoding.") from None
        except UnicodeError:
            continue
        if not re.search(r"[\x00-\x08\x0e-\x1a]", text):
            return text
    raise ValueError(
        f"{path} is binary, damaged, or in an unknown encoding. Give a CSV, Excel, Parquet or "
        "NumPy file, unpacked, or name the encoding with data.encoding."
    )
