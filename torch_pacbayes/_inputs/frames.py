"""Any table with named columns as a pandas frame, which is imported only once one is met."""

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from .._support.messages import listed, warn


def is_pandas(data: Any) -> bool:
    """Whether `data` is a pandas frame or series."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def is_frame(data: Any) -> bool:
    return is_pandas(data) and data.ndim == 2


def as_frame(data: Any) -> Any:
    """A table of any library, or an array of records, as a pandas frame. The rest is kept."""
    if isinstance(data, Tensor | list | tuple) or is_pandas(data):
        return data
    if hasattr(data, "collect") and not hasattr(data, "__len__"):
        raise ValueError(
            f"A {type(data).__name__} has no rows until it is run. Call its collect()."
        )
    has_fields = isinstance(data, np.ndarray) and data.dtype.names is not None and data.ndim == 1
    has_columns = hasattr(data, "columns")
    if hasattr(data, "to_pandas") and (has_columns or len(getattr(data, "shape", ())) == 2):
        with suppress(ImportError):  # polars needs pyarrow for this
            frame = data.to_pandas()
            is_named = has_columns or all(isinstance(label, str) for label in frame.columns)
            return frame if is_named else frame.to_numpy()
    if not (has_fields or has_columns):
        return data
    import pandas as pd

    if has_fields:
        fields = {name: data[name] for name in data.dtype.names}
        return pd.DataFrame({k: v.astype(v.dtype.newbyteorder("=")) for k, v in fields.items()})
    if (cells := np.asarray(data)).shape[1:] != (len(data.columns),):
        raise ValueError(f"A {type(data).__name__} cannot be read. Make it a pandas DataFrame.")
    return pd.DataFrame(cells, columns=list(data.columns)).infer_objects()


def column_names(data: Any) -> tuple[str, ...] | None:
    """A table's column names."""
    return tuple(map(str, frame.columns)) if is_frame(frame := as_frame(data)) else None


def check_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """Refuse anything but `count` distinct names, and return them as text."""
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"feature_names must be a list of {count} names, one for each column.")
    names = tuple(map(str, names))
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise ValueError(f"The column names {listed(repeated)} are repeated. Make them distinct.")
    return names


def is_row_of(data: Any, names: Sequence[str]) -> bool:
    """Whether `data` is a series whose index has the first of the `names`: one row of a frame."""
    return bool(names) and is_pandas(data) and data.ndim == 1 and names[0] in data.index


def match_columns(data: Any, names: Sequence[str] | None) -> Any:
    """A table's columns in the order of `names`. Anything else is returned as it is."""
    data = as_frame(data)
    if names is None or not (is_frame(data) or is_row_of(data, names)):
        return data
    columns = data.axes[-1]
    labels = dict(zip(check_names(list(columns), len(columns)), columns, strict=True))
    if missing := [name for name in names if name not in labels]:
        if len(labels) == len(names) and [*map(str, range(len(names)))] in ([*labels], [*names]):
            warn(
                "The columns are taken by position, since either these or the training columns "
                "have no names. Give them the same names, or pass an array."
            )
            return data.set_axis(list(names), axis=data.ndim - 1)
        raise ValueError(
            f"The model was fitted on the column(s) {listed(missing)}, which the input lacks. "
            "Add them under the same names."
        )
    return data[[labels[name] for name in names]]


def are_in_other_orders(*parts: Any) -> bool:
    """Whether pandas objects among `parts` have the same index labels, but not row for row."""
    first, *others = [part.index for part in parts if is_pandas(part)] or [None]
    unequal = (index for index in others if len(index) == len(first) and not index.equals(first))
    return any(set(index) == set(first) for index in unequal)
