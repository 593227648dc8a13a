"""A column as numbers. Only cells that are text are parsed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import clean_name, is_ambiguous, is_gap, split_unit, to_numbers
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
    """A column as float64, with NaN at its gaps, and the unit that all its cells have, or ""."""
    if holds_numbers(column):
        return notation.unmarked(column.to_numpy(float, na_value=np.nan)), ""
    codes, cells = distinct(column)

    def refuse(is_wrong: Any, advice: str) -> None:
        if (wrong := np.append(is_wrong, False)[codes]).any():
            row = int(wrong.argmax())
            raise ValueError(
                f"The column {column.name!r} of {source} has {str(column.iloc[row])!r} in row "
                f"{column.index[row]}, {advice}"
            )

    is_typed = np.array([isinstance(cell, NumberCell) for cell in cells], dtype=bool)
    texts = ["0" if typed else clean_name(c) for c, typed in zip(cells, is_typed, strict=True)]
    is_present = np.array([not is_gap(text, notation.missing) for text in texts], dtype=bool)
    units = {split_unit(texts[j])[1] for j in np.flatnonzero(is_present)}
    unit = units.pop() if len(units) == 1 else ""
    if unit:
        texts = [split_unit(text)[0] for text in texts]
    values = to_numbers(texts, notation.decimal or ".")
    in_doubt = [not notation.decimal and "," in text and is_ambiguous(text) for text in texts]
    if np.isnan(values[is_present]).any() and not notation.is_given:
        # A column may differ from its file, but only where that leaves no cell in doubt.
        others = to_numbers(texts, "." if notation.decimal == "," else ",")
        if not np.isnan(others[is_present]).any():
            values = others
            in_doubt = list(map(is_ambiguous, texts))
    advice = "whose sign may mark decimals or thousands. Set data.decimal=, or data.decimal=."
    refuse(is_present & np.array(in_doubt, dtype=bool), advice)
    advice = "which is not a plain number. Mend it, or list it in data.missing if it marks a gap."
    refuse(is_present & np.isnan(values), advice)
    values[is_typed], values[~is_present] = cells[is_typed].astype(float), np.nan
    return notation.unmarked(np.append(values, np.nan)[codes]), unit
