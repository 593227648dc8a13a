"""What a frame's columns hold, going by their types alone."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._support.messages import quoted

NumberCell = Real | Decimal | np.bool_
"""A cell that is a number or a boolean, and no text."""

_NUMBERS = "floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column has numbers or booleans, as its dtype or as Python objects."""
    if column.dtype.kind in "biuf":
        return True
    kind = "" if is_categorical(column.dtype) else pd.api.types.infer_dtype(column)
    is_mixed = kind.startswith("mixed")
    return kind in _NUMBERS or (
        is_mixed and all(isinstance(c, NumberCell) for c in column.dropna())
    )


def is_categorical(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def other_columns(frame: pd.DataFrame) -> list[Any]:
    """The labels of the columns that do not hold numbers. It is quick on a wide frame."""
    suspects = (j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf")
    return [frame.columns[j] for j in suspects if not holds_numbers(frame.iloc[:, j])]


def as_block(frame: pd.DataFrame) -> np.ndarray:
    """Columns of numbers as float64 (columns, rows), with NaN for each kind of gap."""
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in set(frame.dtypes)):
        return frame.to_numpy(float).T
    return np.stack([column.to_numpy(float, na_value=np.nan) for _, column in frame.items()])


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The position of each row's cell among the distinct ones, or −1 for a gap, and those cells."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"The column {quoted(column.name)} holds lists or the like. Give each cell one "
            "number or one category, or drop the column."
        ) from None
    return codes, np.fromiter(cells, object, len(cells))
