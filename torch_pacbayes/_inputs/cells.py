"""Read names, numbers, gaps and categories as people write them in a table's cells.

One number may be written 1234.5, "1.234,5" or "$1,234.50", and a gap (a missing value) may be
empty, "NA" or "#N/A". This module holds the rules for one cell and for one column, which are shared
by the reader of files and by the encoder of data frames. Its sections treat names and gaps,
numbers, the choice between numbers and categories, and categories. A category's *label* is the text
that names it in a model. A *mark* is text that stands for a gap, and a *unit* is a currency or
percent sign.

Columns may be long, so the functions on columns work on the distinct cells and not on the rows.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from itertools import compress
from numbers import Integral, Number, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.messages import quoted

GAP = "(missing)"
"""The label of a gap. In a column of categories, the gaps form a category of their own."""
MOST_INDICATORS = 100
"""The most categories that each get an indicator. A column of more becomes their effect on y."""

# The marks of a gap, in lower case. Those in `_GAP_WORDS` may also be meant as labels: NA is North
# America, and null a kind of mutation. The rest are those of pandas, SQL dumps and spreadsheet
# errors.
_GAP_WORDS = {"na", "n/a", "n.a.", "nan", "null", "?", "."}
GAPS = _GAP_WORDS | {"", "<na>", r"\n", "#n/a", "#nv", "#div/0!"}
GAPS |= {"#value!", "#num!", "#ref!", "#name?", "#null!"}
_DASHES = {"-", "--", "–", "—"}
_GAPS_AMONG_NUMBERS = GAPS | _DASHES | {"none"}  # among words, a dash and "none" are categories

# The digits before the decimal sign. A space, an apostrophe or the sign that `format` puts at {0}
# may group them in threes.
_WHOLE = r"\d+|[1-9]\d{{0,2}}(?:[{0} '’]\d{{3}})+"
# The pattern of a number under each decimal sign. The other sign is the one that groups.
_NUMBERS = {
    sign: re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:[{sign}]\d*)?|[{sign}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.ASCII,
    )
    for sign, whole in ((".", _WHOLE.format(",")), (",", _WHOLE.format(".")))
}
_TRUTHS = {"true": "1", "false": "0"}
# A currency sign before a number, or a currency or percent sign after one.
_UNIT = re.compile(r"(?<!\d)[$€£¥₹] ?(?=[-–—−+.,(\d])|(?<=[-–—)\d]) ?[%$€£¥₹](?= ?\)?$)")
# How accounts write a negative number: (1.32), - 1.32 or 1.32-. A label such as 18- does not match.
_NEGATIVE = re.compile(r"\( ?([.,]?\d[\d.,'’ ]*)\)|- (\d[\d.,'’ ]*)|([\d.,'’ ]*[.,]\d+)-")
# What `pandas.api.types.infer_dtype` calls a column of Python objects that are all numbers.
_NUMERIC_KINDS = "floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"

# If at least this share of a column's filled cells are numbers, the rest are taken for mistakes and
# are refused. The share is low, since taking numbers for categories would give a poor model without
# any error.
_LEAST_NUMERIC_SHARE = 0.2
_LONGEST_SCALE = 11  # the most points of a survey's scale, as from 0 to 10
# A number with a unit, a currency or a bound, such as "12 kg", "$3", "<0.1" or "4.5*". The first
# line rules out a date such as 31.1.2024.
_QUANTITY = re.compile(
    r"(?!(\d{1,2}\.\d{1,2}\.(\d\d){1,2}|\d{4}\.\d\d\.\d\d)$)"
    r"(?:[^\w\s]{0,3}|[a-z]{1,3}[$€£¥]|eur|usd|gbp|chf|kr\.?|rs\.?|ca\.) ?"
    r"[+-]?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?(?:\D{1,20}\d?)?"
)
# A label that starts with its number, such as "1. Low", "2 - Fair", "(3) High" or "4 (Best)".
_NUMBERED = re.compile(r"[(\[]?-?\d+(\.\d+)* ?[-–—.:=()\]] ?[^\W\d].*")

_NumberCell = Real | Decimal | np.bool_
"""The type of a cell that is a number or a boolean, and not text that spells one."""


# Columns, names and gaps


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's position among the column's distinct cells, and those cells as objects.

    A value that pandas takes as missing, such as NaN or None, has the position −1.
    """
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"The column {quoted(column.name)} holds lists or the like. Give each cell one "
            "number or one category, or drop the column."
        ) from None
    return codes, np.fromiter(cells, object, len(cells))


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column has only numbers or booleans, as its dtype or as Python objects.

    Text is not parsed, so "1.5" is not a number here. Nor is a category of a categorical column.
    """
    if column.dtype.kind in "biuf":
        return True
    inferred = "" if is_categorical(column.dtype) else pd.api.types.infer_dtype(column)
    if inferred in _NUMERIC_KINDS:
        return True
    return inferred.startswith("mixed") and all(isinstance(c, _NumberCell) for c in column.dropna())


def other_columns(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the columns that do not hold numbers, such as text or categories.

    Only a column whose dtype is not numeric is looked into, which keeps a wide frame quick.
    """
    suspects = (j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf")
    return [frame.columns[j] for j in suspects if not holds_numbers(frame.iloc[:, j])]


def is_categorical(dtype: Any) -> bool:
    """Say whether `dtype` declares categories: pandas' categorical, or Arrow's dictionary."""
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def clean_name(name: object) -> str:
    """Return a name or a cell as text, less the differences that a reader cannot see.

    Each run of whitespace becomes one space, the ends are stripped, byte-order marks and
    zero-width spaces are dropped, and accents are composed.
    """
    text = " ".join(str(name).split()).replace("\ufeff", "").replace("\u200b", "")
    return unicodedata.normalize("NFC", text)


def name_key(name: object) -> str:
    """Return the key under which two spellings of a column's name count as the same name.

    Letter case is ignored. So is a zero exponent in a name that is a number: a model that knows
    its column as "1.5e0" finds it under the header 1.5.
    """
    key = clean_name(name).casefold()
    return key[:-2] if key.endswith("e0") and is_number(key) else key


def is_gap(cell: str, also: Sequence[str] = ()) -> bool:
    """Say whether a cell marks a gap in a column of numbers. `also` has the user's own marks."""
    return cell.casefold() in _GAPS_AMONG_NUMBERS or cell in also


# Numbers


class Notation(NamedTuple):
    """How a file writes its numbers."""

    decimal: str | None = None  # "." or ",", or None if nothing in the file shows which
    missing: Sequence[str] = ()  # the user's own marks of a gap, such as "-999"
    is_given: bool = False  # whether the user has set the decimal sign

    def unmarked(self, values: np.ndarray) -> np.ndarray:
        """Return `values` with NaN in place of each number that `missing` lists as a gap.

        A mark is read under the file's decimal sign, or under the other sign if that fails.
        """
        if not self.missing:
            return values
        signs = self.decimal or ".", "." if self.decimal == "," else ","
        first, second = (to_numbers(self.missing, sign) for sign in signs)
        marks = np.where(np.isnan(first), second, first)
        return np.where(np.isin(values, marks), np.nan, values)


def numbers_in(column: pd.Series, notation: Notation, source: object) -> tuple[np.ndarray, str]:
    """Read a column as float64 with NaN at its gaps, and return that with its unit, or "".

    Cells that are already numbers keep their values, and only text is parsed. The unit is a sign
    of a currency or of percent. It is not applied, so 42% gives 42.

    Raises:
        ValueError: If a cell is not a number, or depends on a decimal sign that is in doubt (as
            1,234 does), or has another unit than most, or is a bare dash among bracketed numbers.
            The message names the row, and the file `source`.
    """
    if holds_numbers(column):
        return notation.unmarked(column.to_numpy(float, na_value=np.nan)), ""
    codes, cells = distinct(column)  # every array and mask below runs over the distinct cells

    def first_of(is_chosen: np.ndarray) -> str:
        """Quote the cell and the number of the first row whose distinct cell `is_chosen`."""
        row = int(np.append(is_chosen, False)[codes].argmax())  # a gap's −1 picks the False
        return f"{quoted(str(column.iloc[row]))} in row {column.index[row]}"

    def refuse(is_wrong: np.ndarray, advice: str) -> None:
        """Raise an error that ends with `advice` if any cell is wrong."""
        if is_wrong.any():
            raise ValueError(
                f"The column {quoted(column.name)} of {source} has {first_of(is_wrong)}, {advice}"
            )

    # A cell that is a number already stands as "0", and gets its value back at the end.
    is_typed = np.array([isinstance(cell, _NumberCell) for cell in cells], dtype=bool)
    written = ["0" if typed else clean_name(c) for c, typed in zip(cells, is_typed, strict=True)]
    is_present = np.array([not is_gap(text, notation.missing) for text in written], dtype=bool)
    texts, units = np.array(list(map(split_unit, written)), object).reshape(-1, 2).T
    values = to_numbers(texts, notation.decimal or ".")
    in_doubt = [not notation.decimal and "," in text and is_ambiguous(text) for text in texts]
    if (num_wrong := np.isnan(values[is_present]).sum()) and not notation.is_given:
        # This column may use the other decimal sign than the rest of its file. That sign is taken
        # if it reads more cells, and a cell such as 1,234 is then in doubt.
        others = to_numbers(texts, "." if notation.decimal == "," else ",")
        if np.isnan(others[is_present]).sum() < num_wrong:
            values, in_doubt = others, list(map(is_ambiguous, texts))
    advice = "which is not a plain number. Mend it, or list it in data.missing if it marks a gap."
    refuse(is_present & np.isnan(values), advice)
    advice = "whose sign may mark decimals or thousands. Set data.decimal=, or data.decimal=."
    refuse(is_present & np.array(in_doubt, dtype=bool), advice)
    # Accounts often give the currency in their first row only. But 0.42 beside 42% is in doubt, so
    # in a column with percent signs, having no unit counts as having another.
    has_unit = is_present & ((units != "") | ("%" in units[is_present]))
    unit = max(counts := Counter(units[has_unit]), key=counts.__getitem__, default="")
    if len(counts) > 1:
        usual = first_of(has_unit & (units == unit))
        refuse(has_unit & (units != unit), f"whose unit is not that of {usual}. Give all one unit.")
    if any("(" in text for text in compress(written, is_present)):
        is_dash = np.array([text in _DASHES and text not in notation.missing for text in written])
        advice = "which in accounts may be zero or a gap. Put 0, or list it in data.missing."
        refuse(is_dash, advice)
    values[is_typed], values[~is_present] = cells[is_typed].astype(float), np.nan
    return notation.unmarked(np.append(values, np.nan)[codes]), unit


def to_numbers(cells: Iterable[str], decimal: str) -> np.ndarray:
    """Parse cells under the `decimal` sign "." or ",", with NaN for each that is not a number."""
    pattern, grouping = _NUMBERS[decimal], re.compile(rf"[{',' if decimal == '.' else '.'} '’]")

    def convert(cell: str) -> float:
        """Parse one cell that `_plain` has respelled."""
        if not pattern.fullmatch(cell):
            return np.nan
        return float(grouping.sub("", cell).replace(decimal, "."))

    return np.array([convert(_plain(cell)) for cell in cells], dtype=float)


def is_number(cell: str) -> bool:
    """Say whether a cell spells a number, with no unit, under either decimal sign."""
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBERS.values())


def is_ambiguous(cell: str) -> bool:
    """Say whether a cell's value depends on the decimal sign, as those of 1,234 and 1.234 do."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", _plain(cell)))


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell into its number, still as text, and its currency or percent sign, or "".

    The numbers of accounting are respelled: $(1.32) gives -1.32, and $- gives 0.
    """
    found = _UNIT.search(cell)
    number, unit = (cell.replace(found[0], "", 1), found[0].strip()) if found else (cell, "")
    if negative := _NEGATIVE.fullmatch(number):
        return "-" + "".join(negative.groups("")), unit
    return "0" if number in _DASHES and unit not in ("", "%") else number, unit


def _plain(cell: str) -> str:
    """Respell a cell in the form that the patterns of numbers expect.

    The result is in lower case, with ordinary digits, spaces and minus signs. It lacks the leading
    apostrophe by which a spreadsheet marks a number as text. True and false become 1 and 0.
    """
    cell = " ".join(unicodedata.normalize("NFKC", cell).split()).casefold()
    cell = cell.replace("−", "-").removeprefix("'")
    return _TRUTHS.get(cell, cell)


# Whether a column of text holds numbers or categories


def is_meant_as_numbers(column: pd.Series, missing: Sequence[str]) -> bool:
    """Say whether enough cells of a file's column look like numbers for it to be read as such.

    A plain number counts, with or without a currency or percent sign. A quantity such as "12 kg" or
    "<0.1" counts too, but not among a few values that recur, where it is a label such as 1Bed or
    65+. Recurring answers on a survey's scale, such as "1 - Poor" and "2", are categories. Whether
    every cell can be read is not checked here. Gaps have no say, and `missing` has the user's own
    marks of those.
    """
    if holds_numbers(column):
        return True
    codes, cells = distinct(column)
    counts = zip(map(clean_name, cells), np.bincount(codes + 1)[1:].tolist(), strict=False)
    present = [(cell, count) for cell, count in counts if not is_gap(cell, missing)]
    total = sum(count for _, count in present)
    recur = len(present) < total and are_few(len(present), total)
    if recur and _is_scale([cell for cell, _ in present]):
        return False
    # Values that recur are still quantities if each is a number and a word, and some word follows
    # several numbers, as in 1 kg and 2 kg. In 1 Low and 2 High no word does.
    units = [re.fullmatch(r"[-+.,\d]+ (\D+)", cell) for cell, _ in present]
    has_units = all(units) and len({unit[1] for unit in units if unit}) < len(units)

    def is_numeric(cell: str) -> bool:
        """Say whether a cell is a number, or a quantity that is not a label such as "1. Low"."""
        is_quantity = (has_units or not recur) and _QUANTITY.fullmatch(_plain(cell))
        return is_number(split_unit(cell)[0]) or bool(is_quantity and not _NUMBERED.fullmatch(cell))

    return sum(count for cell, count in present if is_numeric(cell)) >= _LEAST_NUMERIC_SHARE * total


def is_mostly_numerals(column: pd.Series) -> bool:
    """Say whether most of the first distinct cells of a data frame's text column spell numbers.

    A column that holds anything but text and numbers, such as durations, is refused.
    """
    cells = distinct(column)[1]
    if not all(isinstance(cell, str | bytes | _NumberCell) for cell in cells):
        raise ValueError(
            f"The column {quoted(column.name)} of x must be numbers, text, dates or categories, "
            f'but holds {column.dtype}. Convert it to numbers, or with astype("category"), '
            "or drop it."
        )
    present = [str(cell) for cell in cells[: 2 * MOST_INDICATORS] if not is_gap(str(cell))]
    return sum(map(is_number, present)) > len(present) / 2


def _is_scale(cells: list[str]) -> bool:
    """Say whether distinct cells are a survey's answers, though some of them pass for numbers.

    Either all are like "(1)", which accounts would read as −1. Or they are a few distinct points,
    of which two or more have distinct words, one of those at an end: "1 - Poor", "2", "3 - Good".
    """
    if all(re.fullmatch(r"\(\d+\)", cell) for cell in cells):
        return True
    points = (re.fullmatch(r"\W?(\d+)(?:\W+([^\W\d].*))?\W*", cell) for cell in cells)
    ordered = sorted((int(point[1]), point[2] or "") for point in points if point)
    words = [word for _, word in ordered if word]
    # A note on a measurement, as in "12 (est)", stands beside the same number without one.
    are_distinct = len(dict(ordered)) == len(ordered) and 1 < len(words) == len({*words})
    return len(cells) <= _LONGEST_SCALE and are_distinct and bool(ordered[0][1] or ordered[-1][1])


# Categories


def label_of(cell: Any) -> str:
    """Return a cell's label: text after `clean_name`, and a number or a date in one spelling.

    1.0 gives "1", a time at midnight gives only its date, and blank text gives `GAP`.
    """
    if isinstance(cell, date):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, Number) and not isinstance(cell, Integral | complex):
        value = float(cell)  # type: ignore[arg-type]
        return str(int(value)) if value.is_integer() else repr(value)
    return clean_name(cell) or GAP


def file_label(cell: Any, missing: Sequence[str], is_verbatim: bool = False) -> str:
    """Return the label of a cell of a file, which is `GAP` if the cell marks a gap.

    The marks are those of `GAPS`, and the user's own in `missing`. The user's marks also match by
    value, so -999 matches -999.0. If `is_verbatim`, a word such as NA is a label unless `missing`
    lists it.
    """
    label = label_of(cell)
    is_marked = bool(missing) and _value_key(label) in {*map(_value_key, missing)} - {GAP}
    is_known = label.casefold() in GAPS and not (is_verbatim and label.casefold() in _GAP_WORDS)
    return GAP if is_marked or label in missing or is_known else label


def category_key(label: str) -> str:
    """Return the key under which two spellings of a label count as one category.

    Letter case, the width of characters and a final full stop are ignored. A label that is one
    letter twice is kept as it is, since AA, Aa and aa are three genotypes.
    """
    if re.fullmatch(r"(?i)([a-z])\1", label):
        return label
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def meaning_of(label: str, decimal: str | None = None) -> str:
    """Return a key that is shared by labels which would be read as one number, date or gap.

    A spreadsheet or pandas may respell a category between training and prediction. Under this key
    "01" matches "1.0", "True" matches "1", "None" matches `GAP`, and "2024-01-31T00:00" matches
    "2024-01-31". A comma between digits is read as a decimal sign if it is the file's `decimal`
    sign, or if it cannot mark thousands.
    """
    with suppress(ValueError):
        if "-" in label:  # or else 20240131 would be a date
            return label_of(datetime.fromisoformat(label))
    if re.fullmatch(r"[+-]?\d+,\d+", label) and (decimal == "," or not is_ambiguous(label)):
        label = label.replace(",", ".")
    return _value_key(label).removesuffix(".0")


def count_labels(column: pd.Series) -> dict[str, int]:
    """Count the rows under each label that occurs in a column, with its gaps under `GAP`."""
    codes, cells = distinct(column)
    counts = Counter[str]()
    for label, count in zip([GAP, *map(label_of, cells)], np.bincount(codes + 1), strict=False):
        counts[label] += int(count)
    return +counts  # which drops `GAP` if no row has it


def do_recur(num_labels: int, num_rows: int) -> bool:
    """Say whether labels repeat enough to be categories, and not names or free text.

    They must be no more than half of the rows. Two labels always are categories.
    """
    return num_labels <= max(2, num_rows / 2)


def are_few(num_labels: int, num_rows: int) -> bool:
    """Say whether labels recur, and are few enough to be categories if they look like numbers."""
    return num_labels <= MOST_INDICATORS and do_recur(num_labels, num_rows)


def _value_key(label: str) -> str:
    """Return one spelling for each number, `GAP` for any mark of a gap, and other text as it is.

    A number of 10¹⁵ or more in size also stays as it is, since a float would merge long codes.
    """
    text = clean_name(label)
    (value,) = to_numbers([text], ".")
    return GAP if is_gap(text) else f"{value:.15g}" if abs(value) < 1e15 else text
