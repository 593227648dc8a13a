"""Names, gaps and numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

# These may also be meant as labels: NA is North America, and null a kind of mutation.
GAP_WORDS = {"na", "n/a", "n.a.", "nan", "null", "?", "."}
GAPS = GAP_WORDS | {"", "<na>", r"\n", "#n/a", "#nv", "#div/0!"}
GAPS |= {"#value!", "#num!", "#ref!", "#name?", "#null!"}
DASHES = {"-", "--", "–", "—"}
_GAPS_AMONG_NUMBERS = GAPS | DASHES | {"none"}  # among words these are categories
_TRUTHS = {"true": "1", "false": "0"}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.ASCII,
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_UNIT = re.compile(r"(?<!\d)[$€£¥₹] ?(?=[-–—−+.,(\d])|(?<=[-–—)\d]) ?[%$€£¥₹](?= ?\)?$)")
# How accounts write a negative number: (1.32), - 1.32 or 1.32-. A label such as 18- is none.
_NEGATIVE = re.compile(r"\( ?([.,]?\d[\d.,'’ ]*)\)|- (\d[\d.,'’ ]*)|([\d.,'’ ]*[.,]\d+)-")


def clean_name(name: object) -> str:
    """A name or a cell as text, with its spaces evened out and its accents composed."""
    text = " ".join(str(name).split()).replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", text)


def name_key(name: object) -> str:
    """The form that a name's spellings share. Release 1 named a workbook's header 1.5 "1.5e0"."""
    key = clean_name(name).casefold()
    return key[:-2] if key.endswith("e0") and is_number(key) else key


def is_gap(cell: str, also: Sequence[str] = ()) -> bool:
    """Whether a cell marks a gap in a column of numbers."""
    return cell.casefold() in _GAPS_AMONG_NUMBERS or cell in also


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(plain(cell)) for pattern in _NUMBERS.values())


def is_ambiguous(cell: str) -> bool:
    """Whether a cell is another number under each decimal sign."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", plain(cell)))


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell into its number and its sign of a currency or of percent, which may be "".

    A number of accounting is respelled: $(1.32) gives -1.32, and $- gives 0.
    """
    found = _UNIT.search(cell)
    number, unit = (cell.replace(found[0], "", 1), found[0].strip()) if found else (cell, "")
    if negative := _NEGATIVE.fullmatch(number):
        return "-" + "".join(negative.groups("")), unit
    return "0" if number in DASHES and unit not in ("", "%") else number, unit


def to_numbers(cells: Iterable[str], decimal: str) -> np.ndarray:
    """Convert cells to numbers, with NaN for each that is none under this decimal sign."""
    pattern, grouping = _NUMBERS[decimal], re.compile(rf"[{',' if decimal == '.' else '.'} '’]")

    def convert(cell: str) -> float:
        if not pattern.fullmatch(cell):
            return np.nan
        return float(grouping.sub("", cell).replace(decimal, "."))

    return np.array([convert(plain(cell)) for cell in cells], dtype=float)


def plain(cell: str) -> str:
    """A cell in one spelling, less the apostrophe that marks a spreadsheet's number as text."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()
    cell = cell.replace("−", "-").removeprefix("'")
    return _TRUTHS.get(cell, cell)
