"""A classifier's y: labels of any kind in a fit, and the numbers of classes in training."""

import math
from collections.abc import Sequence
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._support.messages import listed
from .arrays import Data, as_frame, is_frame, is_pandas, is_sparse

Label = bool | int | float | str
_NUM_INDICATORS = 16


class Labels:
    """The labels of a y that may come a batch at a time. Each is numbered when it is first met.

    A model that has `classes` takes no others. One that has logits for `num_classes` needs rows
    of each, and takes no more unless it `may_grow`.
    """

    def __init__(
        self, classes: Sequence[Label] | None = None, num_classes: int = 0, may_grow: bool = True
    ) -> None:
        self._numbers = {label: number for number, label in enumerate(classes or ())}
        self._is_closed = classes is not None
        self._num_classes, self._may_grow = num_classes, may_grow

    def numbered(self, y: Data) -> Tensor:
        """The number of each label in `y`, as floats of the same shape. A gap gives NaN."""
        y = as_frame(y)
        if is_sparse(y):
            raise ValueError("y is sparse, and must hold each row's label. Make it dense.")
        column = y.iloc[:, 0] if is_frame(y) and y.shape[1] == 1 else y
        if is_pandas(column) and column.ndim == 1 and column.dtype == "category":
            for category in () if self._is_closed else column.cat.categories.tolist():
                self._number(_as_label(category))
        distinct, positions = _distinct(y)
        numbers = [self._number(_as_label(each)) for each in distinct]
        return torch.tensor(numbers, dtype=torch.float64, device=positions.device)[positions]

    def indices(self, numbers: Tensor) -> Tensor:
        """The class (n,) of rows that have these `numbers` (n, 1), for a model that has classes."""
        check_one_column(numbers)
        if (numbers < 0).any():
            new = [
                label for label, number in self._numbers.items() if number in numbers[numbers < 0]
            ]
            known = [label for label, number in self._numbers.items() if number >= 0]
            raise ValueError(
                f"y has the label(s) {listed(new)}, and the model's classes are {listed(known)}. "
                "Leave those rows out, or fit again with them."
            )
        return numbers[:, 0].long()

    def classes(self, numbers: Tensor) -> tuple[tuple[Label, ...], Tensor]:
        """The sorted classes, and that of each training row (n,), given their `numbers` (n, 1)."""
        check_one_column(numbers)
        present = set(numbers.unique().long().tolist())
        classes = [label for label, number in self._numbers.items() if number in present]
        classes.sort(key=lambda label: (isinstance(label, str), label))
        if len(classes) < 2:
            raise ValueError(
                f"y has one class only, {classes[0]!r}, and a classifier needs at least two. Check "
                "y, and any weights."
            )
        # A label of weight zero is padding if it is negative, or if the model has all it needs.
        wanted = self._num_classes
        absent = [] if len(classes) == max(2, wanted) and wanted else self._declared(but=classes)
        if not absent and set(classes) < set(range(wanted)):
            absent = sorted(set(range(wanted)).difference(classes))
        if absent:
            raise ValueError(
                f"The class(es) {listed(absent)} have no rows, or only rows of weight zero. Add "
                "rows of each, or drop the class: from the layer's out_features, from the rows, or "
                "with pandas' remove_unused_categories(). Label padding with a negative number."
            )
        if wanted != len(classes) and not self._may_grow:
            raise ValueError(
                f"y has the {len(classes)} classes {listed(classes)}, but the layer has "
                f"out_features={wanted}. Make them agree."
            )
        places = numbers.new_zeros(len(self._numbers), dtype=torch.long)
        for place, label in enumerate(classes):
            places[self._numbers[label]] = place
        return tuple(classes), places[numbers[:, 0].long()]

    def require_numbers(self) -> None:
        """Refuse the labels met so far unless they number the classes from 0, as `loss` needs."""
        if set(labels := self._declared()) != set(range(len(labels))):
            raise ValueError(
                f"Training takes classes that are numbered from 0 without gaps, but y has "
                f"{listed(sorted(labels, key=str))}. Number them so."
            )

    def _declared(self, but: Sequence[Label] = ()) -> list[Label]:
        """The labels met so far, less those that are negative."""
        return [c for c in self._numbers if c not in but and (isinstance(c, str) or c >= 0)]

    def _number(self, label: Label | None) -> float:
        """A label that the model lacks gets a number below zero, and is refused if it counts."""
        if label is None:
            return math.nan
        count = len(self._numbers)
        return self._numbers.setdefault(label, -count if self._is_closed else count)


def holds_text(y: Data) -> bool:
    """Whether any cell of `y` is text, which only a class can be."""
    cells = np.empty(0) if isinstance(y, Tensor) else np.asarray(as_frame(y))
    return cells.dtype.kind in "OU" and any(isinstance(cell, str) for cell in cells.flat)


def as_indicators(numbers: Tensor) -> Tensor:
    """Labels' `numbers` (...) as indicators (..., 16), for a dictionary that chooses by y.

    The width is fixed, since a later batch may bring new classes. Some then share an indicator.
    """
    return one_hot(numbers.nan_to_num().long() % _NUM_INDICATORS, _NUM_INDICATORS).double()


def class_outputs(y: Tensor, num_logits: int) -> Tensor:
    """The 0 or 1 (m, `num_logits`) that each logit is to fit, for a training batch's `y` (m, 1)."""
    check_one_column(y)
    num_classes = max(2, num_logits)
    is_own = y == torch.arange(num_classes, dtype=y.dtype, device=y.device)
    if not is_own.any(1).all():
        raise ValueError(
            f"loss takes each row's class as a whole number from 0 to {num_classes - 1}, but y has "
            f"{float(y[~is_own.any(1)][0]):g}. Number the classes so, and give a row that should "
            "not count a sample_weight of 0."
            + ' More than two classes need likelihood="categorical".'
            * (num_logits == 1)
        )
    return is_own[:, -num_logits:].to(y.dtype)


def check_one_column(y: Tensor) -> None:
    if y.shape[1] != 1:
        raise ValueError(
            f"A classifier takes one label for each row, but y has {y.shape[1]} columns. If they "
            "are one-hot, pass y.argmax(1). For several targets, fit a model to each."
        )


def _distinct(y: Data) -> tuple[list[Any], Tensor]:
    """The distinct cells of `y`, and each cell's position among them."""
    if isinstance(y, Tensor):
        values, positions = y.detach().unique(return_inverse=True)
        return values.tolist(), positions
    if np.ma.isMaskedArray(y):
        y = y.tolist()  # with None where it is masked
    # NumPy would make text of all in a list such as [1, "a"], or ["a", nan].
    cells = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if cells.dtype.kind in "biufU":
        found, inverse = np.unique(cells, return_inverse=True)
        return found.tolist(), torch.from_numpy(inverse.reshape(cells.shape))
    places: dict[Any, int] = {}
    flat = [places.setdefault(_as_label(cell), len(places)) for cell in cells.flat]
    return list(places), torch.tensor(flat, dtype=torch.long, device="cpu").view(cells.shape)


def _as_label(cell: Any) -> Label | None:
    """A cell in one of Python's own types, or None for a gap. A date or the like becomes text."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")  # which has an item of Python's own type
    if getattr(cell, "shape", None) == ():
        cell = cell.item()
    if isinstance(cell, bool | str):
        return str.__str__(cell) if isinstance(cell, str) else cell
    if isinstance(cell, Integral):
        return int(cell)
    if isinstance(cell, Real):
        if math.isfinite(value := float(cell)) and not value.is_integer():
            raise ValueError(
                f"y has the fractional label {value:g}, and a class is a whole number or text. For "
                'a continuous y use likelihood="gaussian", or else convert the labels to text.'
            )
        return value if math.isfinite(value) else None
    if isinstance(cell, list | tuple | np.ndarray | complex):
        raise ValueError(f"y has {cell!r} where a label should be. Give one label for each row.")
    if isinstance(cell, timedelta):  # which pandas spells in its own way
        return timedelta.__str__(cell)
    text = cell.decode() if isinstance(cell, bytes) else str(cell).removesuffix(" 00:00:00")
    return None if cell is None or text in ("<NA>", "NaT") else text
