"""A column as numbers. Only cells that are text are parsed."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.messages import quoted
from .cells import DASHES, clean_name, is_ambiguous, is_gap, split_unit, to_numbers
from .dtypes import NumberCell, distinct, holds_numbers


class Notation(NamedTuple):
    """How a file writes its numbers."""

    decimal: str | None = None  # None if nothing shows it
    missing: Sequence[str] = ()  # the user's own marks of a gap
    is_given: bool = False  # whether the user has set the decimal sign

    def unmarked(self, values: np.ndarray) -> np.ndarray:
        """The `values`, with NaN in place of those that mark a gap."""
        if not self.missing:
            return values
        signs = self.decimal or ".", "." if self.decimal == "," else ","
        first, second = (to_numbers(self.missing, sign) for sign in signs)
        marks = np.where(np.isnan(first), second, first)
        return np.where(np.isin(values, marks), np.nan, values)


def numbers_in(column: pd.Series, notation: Notation, source: object) -> tuple[np.ndarray, str]:
    """Read a column as float64, with NaN at its gaps. Also returns its unit, or ""."""
    if holds_numbers(column):
        return notation.unmarked(column.to_numpy(float, na_value=np.nan)), ""
    codes, cells = distinct(column)

    def first_of(is_chosen: np.ndarray) -> str:
        row = int(np.append(is_chosen, False)[codes].argmax())
        return f"{quoted(str(column.iloc[row]))} in row {column.index[row]}"

    def refuse(is_wrong: np.ndarray, advice: str) -> None:
        if is_wrong.any():
            raise ValueError(
                f"The column {quoted(column.name)} of {source} has {first_of(is_wrong)}, {advice}"
            )

    is_typed = np.array([isinstance(cell, NumberCell) for cell in cells], dtype=bool)
    written = ["0" if typed else clean_name(c) for c, typed in zip(cells, is_typed, strict=True)]
    is_present = np.array([not is_gap(text, notation.missing) for text in written], dtype=bool)
    texts, units = np.array(list(map(split_unit, written)), object).reshape(-1, 2).T
    values = to_numbers(texts, notation.decimal or ".")
    in_doubt = [not notation.decimal and "," in text and is_ambiguous(text) for text in texts]
    if (num_wrong := np.isnan(values[is_present]).sum()) and not notation.is_given:
        # A column may differ from its file, but only where that leaves no cell in doubt.
        others = to_numbers(texts, "." if notation.decimal == "," else ",")
        if np.isnan(others[is_present]).sum() < num_wrong:
            values, in_doubt = others, list(map(is_ambiguous, texts))
    advice = "which is not a plain number. Mend it, or list it in data.missing if it marks a gap."
    refuse(is_present & np.isnan(values), advice)
    advice = "whose sign may mark decimals or thousands. Set data.decimal=, or data.decimal=."
    refuse(is_present & np.array(in_doubt, dtype=bool), advice)
    # Accounts often give the currency in their first row only. But 0.42 beside 42% is in doubt.
    has_unit = is_present & ((units != "") | ("%" in units[is_present]))
    unit = max(counts := Counter(units[has_unit]), key=counts.__getitem__, default="")
    if len(counts) > 1:
        usual = first_of(has_unit & (units == unit))
        refuse(has_unit & (units != unit), f"whose unit is not that of {usual}. Give all one unit.")
    if any("(" in text for text in compress(written, is_present)):
        is_dash = np.array([text in DASHES and text not in notation.missing for text in written])
        refuse(
            is_dash, "which in accounts may be zero or a gap. Put 0, or list it in data.missing."
        )
    values[is_typed], values[~is_present] = cells[is_typed].astype(float), np.nan
    return notation.unmarked(np.append(values, np.nan)[codes]), unit
