"""Any table with named columns as a pandas frame, which is imported only once one is met.

Turn tensors, arrays and data frames into checked tensors. The caller's data is never changed.
"""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.hardware import require_memory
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


Data = Any
"""A tensor, an array, a sparse matrix, a data frame or series of any library, or nested lists."""

CLASS_REMEDY = (
    ' To fit classes, use likelihood="bernoulli" for two or "categorical" for more (in train, '
    "model.likelihood=bernoulli or categorical). Its loss takes them as numbers from 0."
)
_SPARSE = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc


def as_tensor(data: Data, name: str) -> Tensor:
    """Convert `data` to a dense, real tensor, which shares its memory where it can."""
    if is_sparse(data):
        data = _as_dense(data, name)
    if not isinstance(data, Tensor):
        array = _as_numeric_array(as_frame(data), name)
        is_plain = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
        shareable = array.flags.writeable and is_plain
        data = torch.from_numpy(array if shareable else array.copy())
    if data.is_complex() or data.layout != torch.strided or data.is_quantized or data.is_nested:
        raise ValueError(f"{name} must be dense and real. Convert it to a floating-point array.")
    tensor: Tensor = data
    return tensor


def is_sparse(data: Data) -> bool:
    """Whether `data` is a sparse tensor, or one of SciPy's matrices."""
    if isinstance(data, Tensor):
        return data.layout in _SPARSE
    return hasattr(type(data), "tocsr")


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
            "from 0). Use 0 to leave a row out."
        )
    return weights


def check_finite(
    values: Tensor,
    name: str,
    columns: Sequence[str] | None = None,
    first_row: int = 0,
    is_absent: Tensor | None = None,
) -> None:
    """Refuse NaN and infinity, naming the first place where one occurs.

    `is_absent` masks the leading dimensions, and marks the rows that may hold anything.
    """
    # A sum is much cheaper than a mask, and is finite whenever nothing is wrong or overflows.
    values = values.detach()
    if values.sum().isfinite():
        return
    is_wrong = ~values.isfinite()
    if is_absent is not None:
        is_wrong.index_put_((is_absent.to(values.device),), is_wrong.new_zeros(()))
    if not is_wrong.any():
        return
    value, place = first_wrong(values, is_wrong, columns, first_row)
    may_fill = name == "x" and columns is not None and math.isnan(value)
    raise ValueError(
        f"{name} has the value {value} in {place}. Drop that row, or fill the value in."
        + " A fit with fill_missing=True fills a data frame's gaps." * may_fill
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


def _as_dense(matrix: Data, name: str) -> Data:
    is_tensor, job = isinstance(matrix, Tensor), f"A dense copy of {name}"
    device = matrix.device if is_tensor else torch.device("cpu")
    require_memory(8 * math.prod(matrix.shape), device, job, "Give fewer rows at a time.")
    return matrix.to_dense() if is_tensor else matrix.tocsr().toarray()


def _as_numeric_array(data: Data, name: str) -> np.ndarray:
    array = _converted(data, name)
    if is_pandas(data):
        from .cells import other_columns

        if others := other_columns(data if data.ndim == 2 else data.to_frame(name)):
            warn(
                f"The column(s) {listed(others)} hold categories or text, which are taken as "
                "numbers here. If they are numbers, convert them with pandas.to_numeric."
            )
    return array


def _converted(data: Data, name: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        array = np.asarray(data)
        if array.dtype.kind in "bifc" and array.dtype.isnative and array.dtype != np.longdouble:
            return array
        dtypes = data.dtypes if is_frame(data) else [data.dtype if is_pandas(data) else array.dtype]
        if data is None or any(dtype.kind in "mM" for dtype in dtypes):
            raise TypeError("it holds no numbers" if data is None else "it holds times")
        if is_pandas(data):  # which has a missing value of its own
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        return array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        for label, column in data.items() if is_frame(data) else ():
            _converted(column, f"The column {label!r} of {name}")
        raise ValueError(
            f"{name} must be numbers, and this {type(data).__name__} is not ({error}). Convert or "
            "drop what is not. Text and categories are encoded only in a data frame that an "
            "aggregator's fit has seen." + CLASS_REMEDY * (name == "y" or name.endswith(" of y"))
        ) from None
