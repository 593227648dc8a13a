"""Turn a classifier's y into classes.

A *label* is what the user's y holds: a boolean, a whole number or text. The *classes* are the
distinct labels, sorted. `fit` takes labels of any of these types. It may read them a batch at a
time, so `Labels` first gives each a provisional *number*, in the order in which they are met, and
sorts them once all have been seen. Training by gradient descent, through a model's `loss`, instead
takes classes that are already numbered from 0, and `class_outputs` checks those.

A *gap* is a missing label, such as NaN or None. *Padding* is rows of sample weight zero that only
fill a batch of sequences to one length. Their label, often −100, must not become a class.
"""

import math
from collections.abc import Container, Sequence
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
# The width of the result of `as_indicators`. Up to this many classes each get a column of it.
_NUM_INDICATORS = 16


class Labels:
    """The labels of a y that may come a batch at a time. Each is numbered when it is first met.

    Call `numbered` on each batch. Then turn those numbers into classes, with `classes` for a new
    fit, or with `indices` for a model that has its classes already.

    Args:
        classes: The classes of a fitted model, which takes no other labels, or None for a new fit.
        num_classes: The number of logits that the model's output layer already has, or 0 if it has
            none yet.
        may_grow: Whether the number of classes may differ from `num_classes`. It must be True for a
            single logit, since that stands for two classes.
    """

    def __init__(
        self, classes: Sequence[Label] | None = None, num_classes: int = 0, may_grow: bool = True
    ) -> None:
        self._numbers = {label: number for number, label in enumerate(classes or ())}
        self._is_closed = classes is not None
        self._num_classes, self._may_grow = num_classes, may_grow

    def numbered(self, y: Data) -> Tensor:
        """Return the number of each label in `y`, as float64 of the same shape, or NaN at a gap.

        In a new fit, the categories of a pandas categorical are numbered even if no row has them,
        so that `classes` can refuse an unused one by name. A label that a fitted model lacks gets a
        negative number.
        """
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
        """Return each row's position (n,) in a fitted model's classes, given its `numbers` (n, 1).

        A label that the model lacks is refused. Pass only the rows whose weight is above zero.
        """
        check_one_column(numbers)
        if (numbers < 0).any():
            unknown = numbers[numbers < 0]
            new = [label for label, number in self._numbers.items() if number in unknown]
            known = [label for label, number in self._numbers.items() if number >= 0]
            raise ValueError(
                f"y has the label(s) {listed(new)}, and the model's classes are {listed(known)}. "
                "Leave those rows out, or fit again with them."
            )
        return numbers[:, 0].long()

    def classes(self, numbers: Tensor) -> tuple[tuple[Label, ...], Tensor]:
        """Return the sorted classes of a new fit, and each row's position (n,) among them.

        `numbers` (n, 1) are those of the training rows whose weight is above zero, and the classes
        are the labels of those rows. Numeric labels sort before text. The fit is refused in these
        cases:

        - There is a single class.
        - A label was met that none of these rows has. It passes as padding if it is negative, or if
          the classes are already as many as the layer's logits stand for.
        - The labels are some, but not all, of 0 … k − 1, for a layer with k logits.
        - The classes are not as many as the layer's logits, and the layer may not grow.
        """
        check_one_column(numbers)
        present = set(numbers.unique().long().tolist())
        classes = [label for label, number in self._numbers.items() if number in present]
        classes.sort(key=lambda label: (isinstance(label, str), label))
        if len(classes) < 2:
            raise ValueError(
                f"y has one class only, {classes[0]!r}, and a classifier needs at least two. Check "
                "y, and any weights."
            )
        num_logits = self._num_classes
        # A single logit stands for two classes.
        fills_layer = num_logits > 0 and len(classes) == max(2, num_logits)
        absent = [] if fills_layer else self._declared(but=set(classes))
        if not absent and set(classes) < set(range(num_logits)):
            absent = sorted(set(range(num_logits)).difference(classes))
        if absent:
            raise ValueError(
                f"The class(es) {listed(absent)} have no rows, or only rows of weight zero. Add "
                "rows of each, or drop the class: from the layer's out_features, from the rows, or "
                "with pandas' remove_unused_categories(). Label padding with a negative number."
            )
        if num_logits != len(classes) and not self._may_grow:
            raise ValueError(
                f"y has the {len(classes)} classes {listed(classes)}, but the layer has "
                f"out_features={num_logits}. Make them agree."
            )
        places = numbers.new_zeros(len(self._numbers), dtype=torch.long)
        for place, label in enumerate(classes):
            places[self._numbers[label]] = place
        return tuple(classes), places[numbers[:, 0].long()]

    def require_numbers(self) -> None:
        """Refuse the labels met so far unless they are 0, 1, … with none left out, as `loss` needs.

        Negative labels are taken for padding, and are ignored.
        """
        if set(labels := self._declared()) != set(range(len(labels))):
            raise ValueError(
                f"Training takes classes that are numbered from 0 without gaps, but y has "
                f"{listed(sorted(labels, key=str))}. Number them so."
            )

    def _declared(self, but: Container[Label] = ()) -> list[Label]:
        """Return the labels met so far, except those in `but` and negative ones (padding)."""
        return [c for c in self._numbers if c not in but and (isinstance(c, str) or c >= 0)]

    def _number(self, label: Label | None) -> float:
        """Return the number of `label`, giving it the next one if it is new. None gives NaN.

        A label that a fitted model lacks gets a negative number. The refusal is left to `indices`,
        since the rows with that label may have weight zero.
        """
        if label is None:
            return math.nan
        count = len(self._numbers)
        return self._numbers.setdefault(label, -count if self._is_closed else count)


def holds_text(y: Data) -> bool:
    """Say whether any cell of `y` is text, in which case `y` can only hold classes."""
    cells = np.empty(0) if isinstance(y, Tensor) else np.asarray(as_frame(y))
    return cells.dtype.kind in "OU" and any(isinstance(cell, str) for cell in cells.flat)


def as_indicators(numbers: Tensor) -> Tensor:
    """Convert labels' `numbers` (...) to one-hot float64 indicators (..., 16).

    A model's dictionary, the module that maps inputs to features, may choose its features by how
    well they explain y. It gets these indicators as y, since the numbers themselves would suggest
    that the classes have an order.

    The width is fixed, since a later batch may bring new classes. Numbers wrap around at 16, so
    further classes share a column. NaN is treated as the number 0.
    """
    return one_hot(numbers.nan_to_num().long() % _NUM_INDICATORS, _NUM_INDICATORS).double()


def class_outputs(y: Tensor, num_logits: int) -> Tensor:
    """Return the 0 or 1 that each logit is to fit, (m, `num_logits`), for classes `y` (m, 1).

    The result is one-hot, except that a single logit is that of class 1 against class 0. Anything
    but a whole number from 0 to the last class is refused.
    """
    check_one_column(y)
    num_classes = max(2, num_logits)
    is_own = y == torch.arange(num_classes, dtype=y.dtype, device=y.device)
    if not is_own.any(1).all():
        hint = ' More than two classes need likelihood="categorical".' if num_logits == 1 else ""
        raise ValueError(
            f"loss takes each row's class as a whole number from 0 to {num_classes - 1}, but y has "
            f"{float(y[~is_own.any(1)][0]):g}. Number the classes so, and give a row that should "
            f"not count a sample_weight of 0.{hint}"
        )
    return is_own[:, -num_logits:].to(y.dtype)


def check_one_column(y: Tensor) -> None:
    """Refuse a classifier's `y` (n, t) unless t is 1."""
    if y.shape[1] != 1:
        raise ValueError(
            f"A classifier takes one label for each row, but y has {y.shape[1]} columns. If they "
            "are one-hot, pass y.argmax(1). For several targets, fit a model to each."
        )


def _distinct(y: Data) -> tuple[list[Any], Tensor]:
    """Return the distinct cells of `y`, and a tensor like `y` of the positions among them."""
    if isinstance(y, Tensor):
        values, positions = y.detach().unique(return_inverse=True)
        return values.tolist(), positions
    if np.ma.isMaskedArray(y):
        y = y.tolist()  # with None where it is masked
    # Without dtype=object, NumPy would make text of every cell of [1, "a"], or ["a", nan].
    cells = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if cells.dtype.kind in "biufU":
        found, inverse = np.unique(cells, return_inverse=True)
        return found.tolist(), torch.from_numpy(inverse.reshape(cells.shape))
    places: dict[Any, int] = {}
    flat = [places.setdefault(_as_label(cell), len(places)) for cell in cells.flat]
    return list(places), torch.tensor(flat, dtype=torch.long, device="cpu").view(cells.shape)


def _as_label(cell: Any) -> Label | None:
    """Convert a cell to a plain bool, int, float or str, or to None if it is a gap.

    Plain types compare equal whichever library the cell came from, and can be saved. None, NaN,
    infinity and pandas' NA and NaT are gaps. A fraction, a complex number, a list, a tuple or an
    array is refused. Anything else, such as a date or a duration, becomes text.
    """
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")  # whose item() is a datetime or a timedelta
    if getattr(cell, "shape", None) == ():
        cell = cell.item()
    if isinstance(cell, bool | str):  # a subclass of str, such as an enum, gives its plain value
        return str.__str__(cell) if isinstance(cell, str) else cell
    if isinstance(cell, Integral):
        return int(cell)
    if isinstance(cell, Real):
        if math.isfinite(value := float(cell)) and not value.is_integer():
            raise ValueError(
                f"y has the fractional label {value:g}, and a class is a whole number or text. For "
                'a continuous y use likelihood="auto", or else convert the labels to text.'
            )
        return value if math.isfinite(value) else None
    if isinstance(cell, list | tuple | np.ndarray | complex):
        raise ValueError(f"y has {cell!r} where a label should be. Give one label for each row.")
    if isinstance(cell, timedelta):  # which pandas spells in its own way
        return timedelta.__str__(cell)
    text = cell.decode() if isinstance(cell, bytes) else str(cell).removesuffix(" 00:00:00")
    return None if cell is None or text in ("<NA>", "NaT") else text
