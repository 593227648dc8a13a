"""Convert whatever holds the user's numbers into checked tensors.

Users pass tensors, NumPy arrays, sparse matrices, nested lists, and the tables of pandas, polars,
Arrow or xarray. Every table with named columns first becomes a pandas frame (`as_frame`), so that
the rest of the package knows one kind of table. pandas is slow to import, and is therefore
imported only once a table is met.

No function here changes the caller's data. An error names the argument, and the row or the column
where one is at fault.
"""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.hardware import require_memory
from .._support.messages import MOST_COLUMNS_SHOWN, listed, warn

Data = Any
"""A tensor, an array, a sparse matrix, a data frame or series of any library, or nested lists."""

# The end of the error for a y that is not numbers, whose usual cause is that y holds classes.
_CLASS_REMEDY = (
    ' To fit classes, use likelihood="bernoulli" for two or "categorical" for more (in train, '
    "model.likelihood=bernoulli or categorical). Its loss takes them as numbers from 0."
)
_SPARSE = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc


class Encoded(NamedTuple):
    """The columns of numbers that an encoder has made of a frame, and what it had to guess."""

    features: Data  # a frame of float64, with NaN at a gap for which there is no median
    doubts: list[str]  # a sentence on each difference from training, starting with the column
    filled: dict[str, int]  # the number of gaps that were filled in each column that had any
    # For each feature that is a guess in some rows, by its name, how unknown it is (rows,).
    # That is 1 at a gap, more at a new category, and for a level's effect its standard error.
    unknown: dict[str, np.ndarray]

    def notes(self) -> list[str]:
        """Return the doubts, and a sentence on the filled gaps, for a command to print."""
        count, names = sum(self.filled.values()), listed(list(self.filled), MOST_COLUMNS_SHOWN)
        filled = [f"Filled {count} gap(s) with the training median, in {names}."] if count else []
        return self.doubts + filled


# Tensors


def as_tensor(data: Data, name: str) -> Tensor:
    """Convert `data` to a dense, real tensor, which shares its memory where it can.

    An array of booleans, signed integers or floats keeps its dtype if torch has that, and any other
    becomes float64. A dense tensor is returned as it is, with its device and its gradient. A sparse
    matrix is made dense. A pandas column of text or categories that spells numbers is taken as
    those numbers, with a warning. Messages call the argument `name`.
    """
    if is_sparse(data):
        data = _as_dense(data, name)
    if not isinstance(data, Tensor):
        data = as_frame(data)
        array = _as_numeric_array(data, name)
        if is_pandas(data):
            from .cells import other_columns  # which imports pandas

            if others := other_columns(data if data.ndim == 2 else data.to_frame(name)):
                warn(
                    f"The column(s) {listed(others)} hold categories or text, which are taken as "
                    "numbers here. If they are numbers, convert them with pandas.to_numeric."
                )
        # torch cannot view a read-only array, a reversed one, or one field of packed records.
        is_plain = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
        data = torch.from_numpy(array if array.flags.writeable and is_plain else array.copy())
    if data.is_complex() or data.layout != torch.strided or data.is_quantized or data.is_nested:
        raise ValueError(f"{name} must be dense and real. Convert it to a floating-point array.")
    return data


def is_sparse(data: Data) -> bool:
    """Say whether `data` is a sparse tensor, or one of SciPy's sparse matrices."""
    if isinstance(data, Tensor):
        return data.layout in _SPARSE
    return hasattr(type(data), "tocsr")


def as_float(values: Tensor) -> Tensor:
    """Convert integers and booleans to float64, since float32 would round large integers."""
    return values if values.is_floating_point() else values.double()


def as_responses(y: Data, num_rows: int) -> Tensor:
    """Convert `y` to floats, and refuse any shape but (`num_rows`,) or (`num_rows`, targets)."""
    responses = as_float(as_tensor(y, "y"))
    if responses.ndim not in (1, 2) or responses.shape[1:] == (0,):
        raise ValueError(f"y must be shaped (n,) or (n, targets), but is {tuple(responses.shape)}.")
    if len(responses) != num_rows:
        raise ValueError(
            f"x has {num_rows} rows but y has {len(responses)}. Give one y for each row of x."
        )
    return responses


def check_finite(
    values: Tensor,
    name: str,
    columns: Sequence[str] | None = None,
    first_row: int = 0,
    is_absent: Tensor | None = None,
) -> None:
    """Refuse NaN and infinity, naming the first place where one occurs.

    Args:
        values: The rows to check, of any shape.
        name: What the message calls them, such as "x".
        columns: The names of their columns, if those have any.
        first_row: The number that the message gives to the first of these rows.
        is_absent: A mask over the leading dimensions of `values`. It marks the rows of sample
            weight zero, which are not checked.
    """
    # A finite sum shows that every value is finite, at much less cost than a mask. A sum that is
    # not finite may only have overflowed, so the mask then decides.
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
        + (" A fit with fill_missing=True fills a data frame's gaps." if may_fill else "")
    )


def first_wrong(
    values: Tensor, is_wrong: Tensor, columns: Sequence[str] | None, first_row: int
) -> tuple[float, str]:
    """Return the first of the `values` that the mask `is_wrong` marks, and its place in words.

    The place reads like "row 7, column 'age' (counting from 0)". Rows are numbered from
    `first_row`. The column is left out for a vector, and is a number if `columns` do not name it.
    """
    table = values.reshape(len(values), -1)
    row, column = is_wrong.reshape(table.shape).nonzero()[0].tolist()
    place = f"row {first_row + row}"
    if values.ndim > 1:
        label = columns[column] if columns and len(columns) == table.shape[1] else column
        place += f", column {label!r}"
    return float(table[row, column]), f"{place} (counting from 0)"


# Tables with named columns


def as_frame(data: Data) -> Data:
    """Convert a table of any library, or a structured array, to a pandas frame.

    Anything else is returned as it is. A two-dimensional xarray whose columns are not named by
    text becomes a NumPy array. A lazy frame, such as polars' `LazyFrame`, is refused, since it has
    no rows yet.
    """
    if isinstance(data, Tensor | list | tuple) or is_pandas(data):
        return data
    if hasattr(data, "collect") and not hasattr(data, "__len__"):
        raise ValueError(
            f"A {type(data).__name__} has no rows until it is run. Call its collect()."
        )
    has_fields = isinstance(data, np.ndarray) and data.dtype.names is not None and data.ndim == 1
    has_columns = hasattr(data, "columns")
    if hasattr(data, "to_pandas") and (has_columns or len(getattr(data, "shape", ())) == 2):
        with suppress(ImportError):  # polars needs pyarrow here. Without it, NumPy is used below
            frame = data.to_pandas()
            is_named = has_columns or all(isinstance(label, str) for label in frame.columns)
            return frame if is_named else frame.to_numpy()
    if not (has_fields or has_columns):
        return data
    import pandas as pd

    if has_fields:  # pandas takes only the machine's own byte order
        fields = {name: data[name] for name in data.dtype.names}
        return pd.DataFrame({k: v.astype(v.dtype.newbyteorder("=")) for k, v in fields.items()})
    if (cells := np.asarray(data)).shape[1:] != (len(data.columns),):
        raise ValueError(f"A {type(data).__name__} cannot be read. Make it a pandas DataFrame.")
    return pd.DataFrame(cells, columns=list(data.columns)).infer_objects()


def is_pandas(data: Data) -> bool:
    """Say whether `data` is a pandas frame or series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def is_frame(data: Data) -> bool:
    """Say whether `data` is a pandas frame, without importing pandas."""
    return is_pandas(data) and data.ndim == 2


def is_row_of(data: Data, names: Sequence[str]) -> bool:
    """Say whether `data` is one row of a frame with the columns `names`, as `frame.iloc[0]` is.

    Such a row is a pandas series, and is recognized by having the first name in its index.
    """
    return bool(names) and is_pandas(data) and data.ndim == 1 and names[0] in data.index


def column_names(data: Data) -> tuple[str, ...] | None:
    """Return the column names of a table as text, or None if `data` is not a table."""
    return tuple(map(str, frame.columns)) if is_frame(frame := as_frame(data)) else None


def check_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """Refuse anything but `count` distinct names, and return them as text."""
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"feature_names must be a list of {count} names, one for each column.")
    names = tuple(map(str, names))
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise ValueError(f"The column names {listed(repeated)} are repeated. Make them distinct.")
    return names


def match_columns(data: Data, names: Sequence[str] | None) -> Data:
    """Select the columns `names` of a table, or of one row of a frame, in that order.

    A table becomes a pandas frame, and keeps all of its columns if `names` is None. Data that is no
    table is returned as it is. A missing column is an error, unless the table has as many columns
    as `names`, and either of the two has pandas' default names 0, 1, …. The columns are then taken
    by position, with a warning.
    """
    data = as_frame(data)
    if names is None or not (is_frame(data) or is_row_of(data, names)):
        return data
    columns = data.axes[-1]
    labels = dict(zip(check_names(list(columns), len(columns)), columns, strict=True))
    if missing := [name for name in names if name not in labels]:
        defaults = [str(j) for j in range(len(names))]
        if len(labels) == len(names) and defaults in (list(labels), list(names)):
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


def are_in_other_orders(*arguments: Data) -> bool:
    """Say whether a pandas object among `arguments` has the first one's index, but reordered.

    Rows are paired by position, so this usually means that x or y was sorted without the other.
    """
    first, *others = [each.index for each in arguments if is_pandas(each)] or [None]
    unequal = (index for index in others if len(index) == len(first) and not index.equals(first))
    return any(set(index) == set(first) for index in unequal)


# The steps of `as_tensor`


def _as_dense(matrix: Data, name: str) -> Data:
    """Return a dense copy of a sparse `matrix`, or refuse if memory is too short for one."""
    is_tensor, job = isinstance(matrix, Tensor), f"A dense copy of {name}"
    device = matrix.device if is_tensor else torch.device("cpu")
    require_memory(8 * math.prod(matrix.shape), device, job, "Give fewer rows at a time.")
    return matrix.to_dense() if is_tensor else matrix.tocsr().toarray()


def _as_numeric_array(data: Data, name: str) -> np.ndarray:
    """Convert `data` to an array whose dtype torch supports: its own, or else float64.

    Masked cells and pandas' missing values become NaN. Dates and durations are refused, although
    NumPy would convert them. For a frame, the error names the first column that is at fault.
    """
    try:
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        array = np.asarray(data)
        if array.dtype.kind in "bifc" and array.dtype.isnative and array.dtype != np.longdouble:
            return array
        dtypes = data.dtypes if is_frame(data) else [data.dtype if is_pandas(data) else array.dtype]
        if data is None or any(dtype.kind in "mM" for dtype in dtypes):
            raise TypeError("it holds no numbers" if data is None else "it holds times")
        if is_pandas(data):  # NumPy cannot convert pandas.NA
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        return array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        for label, column in data.items() if is_frame(data) else ():
            _as_numeric_array(column, f"The column {label!r} of {name}")  # raises at the culprit
        raise ValueError(
            f"{name} must be numbers, and this {type(data).__name__} is not ({error}). Convert or "
            "drop what is not. Text and categories are encoded only in a data frame that an "
            "aggregator's fit has seen." + _CLASS_REMEDY * (name == "y" or name.endswith(" of y"))
        ) from None
