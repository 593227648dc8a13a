"""Turn tensors, arrays and data frames into checked tensors. The caller's data is never changed."""

from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.messages import listed, suggestions

Data = Any
"""A tensor, a NumPy array, a data frame or series, or nested lists."""


def as_tensor(data: Data, name: str) -> Tensor:
    """Convert `data` to a real tensor, which shares its memory where it can."""
    if not isinstance(data, Tensor):
        array = _as_numeric_array(data, name)
        is_plain = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
        shareable = array.flags.writeable and is_plain
        data = torch.from_numpy(array if shareable else array.copy())
    if data.is_complex() or data.layout != torch.strided:
        raise ValueError(f"{name} must be dense and real. Convert it to a floating-point array.")
    tensor: Tensor = data
    return tensor


def as_float(values: Tensor) -> Tensor:
    """Convert integers and booleans to float64, since float32 would round large ones."""
    return values if values.is_floating_point() else values.double()


def as_responses(y: Data, num_rows: int) -> Tensor:
    """Convert `y` to floats shaped (n,) or (n, t)."""
    responses = as_float(as_tensor(y, "y"))
    if responses.ndim not in (1, 2) or responses.shape[1:] == (0,):
        raise ValueError(f"y must be shaped (n,) or (n, targets), but is {tuple(responses.shape)}.")
    if len(responses) != num_rows:
        raise ValueError(
            f"x has {num_rows} rows but y has {len(responses)}. Give one y for each row of x."
        )
    return responses


def as_weights(sample_weight: Data | None, num_rows: int, first_row: int = 0) -> Tensor | None:
    """Convert `sample_weight` to float64 (n,), and refuse a negative one."""
    if sample_weight is None:
        return None
    weights = as_tensor(sample_weight, "sample_weight").detach().double()
    if weights.shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(
            f"sample_weight must hold one number for each of the {num_rows} rows, but is shaped "
            f"{tuple(weights.shape)}."
        )
    weights = weights.flatten()
    check_finite(weights, "sample_weight", first_row=first_row)
    if (weights < 0).any():
        row = int((weights < 0).nonzero()[0])
        raise ValueError(
            f"sample_weight is negative ({float(weights[row])}) in row {first_row + row} (counting "
            "from 0). A weight is a precision: use 0 to leave a row out."
        )
    return weights


def column_names(data: Data) -> tuple[str, ...] | None:
    """A data frame's column names."""
    return tuple(map(str, data.columns)) if hasattr(data, "columns") else None


def check_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """Refuse anything but `count` distinct names, and return them as text."""
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"feature_names must be a list of {count} names, one for each column.")
    names = tuple(map(str, names))
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise ValueError(f"The column names {listed(repeated)} are repeated. Make them distinct.")
    return names


def match_columns(data: Data, names: Sequence[str] | None) -> Data:
    """A data frame's columns in the order of `names`. Anything else is returned as it is."""
    # A series whose index has the names is one row of a frame.
    is_row = names and hasattr(data, "iloc") and data.ndim == 1 and names[0] in data.index
    columns = data.index if is_row else getattr(data, "columns", None)
    if columns is None or names is None:
        return data
    labels = dict(zip(check_names(list(columns), len(columns)), columns, strict=True))
    if missing := [name for name in names if name not in labels]:
        raise ValueError(
            f"The model was fitted on the column(s) {listed(missing)}, which the input lacks. "
            "Add them under the same names."
        )
    return data[[labels[name] for name in names]]


def check_finite(
    values: Tensor, name: str, columns: Sequence[str] | None = None, first_row: int = 0
) -> None:
    """Refuse NaN and infinity, naming the first place where one occurs."""
    # A sum is much cheaper than a mask, and is finite whenever nothing is wrong or overflows.
    values = values.detach()
    if values.sum().isfinite() or values.isfinite().all():
        return
    value, place = first_wrong(values, ~values.isfinite(), columns, first_row)
    raise ValueError(
        f"{name} has the value {value} in {place}. Drop that row, or fill the value in."
    )


def first_wrong(
    values: Tensor, is_wrong: Tensor, columns: Sequence[str] | None, first_row: int
) -> tuple[float, str]:
    """The first of the `values` that `is_wrong`, and its place in words."""
    table = values.reshape(len(values), -1)
    row, column = is_wrong.reshape(table.shape).nonzero()[0].tolist()
    place = f"row {first_row + row}"
    if values.ndim > 1:
        named = columns is not None and len(columns) == table.shape[1]
        place += f", column {columns[column] if columns and named else column!r}"
    return float(table[row, column]), f"{place} (counting from 0)"


def _as_numeric_array(data: Data, name: str) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "bifc" and array.dtype.isnative and array.dtype != np.longdouble:
            return array
        if data is None or array.dtype.kind in "mM":
            raise TypeError(f"it is {type(data).__name__} of {array.dtype}")
        if hasattr(data, "iloc"):  # pandas has a missing value of its own
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        for label in getattr(data, "columns", ()):
            _as_numeric_array(data[label], f"The column {label!r} of {name}")
        raise ValueError(
            f"{name} must be a dense table of numbers ({error}). Encode or drop what is not."
        ) from None


def find_features(wanted: Any, names: Sequence[str], key: str = "features") -> list[int]:
    """The positions in `names` of what the user gave as the argument `key`."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    if len(wanted) == len(names) and all(isinstance(each, bool | np.bool_) for each in wanted):
        return [position for position, chosen in enumerate(wanted) if chosen]
    known = {name: position for position, name in enumerate(names)} if wanted else {}

    def find(feature: Any) -> int:
        if isinstance(feature, str) and feature in known:
            return known[feature]
        is_index = isinstance(feature, Integral) and not isinstance(feature, bool)
        if is_index and -len(names) <= int(feature) < len(names):
            return int(feature) % len(names)
        raise ValueError(
            f"There is no feature {feature!r}. In {key}, give an index below {len(names)}, or a "
            f"name such as {suggestions(str(feature), names)}."
        )

    return [find(feature) for feature in wanted]
