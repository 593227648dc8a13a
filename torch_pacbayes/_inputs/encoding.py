"""Choose and apply a model's encoder, without importing pandas until a data frame is met.

An encoder turns a raw frame into columns of numbers. It encodes text, categories and dates,
and may fill gaps (missing values) with the training medians. The model's *dictionary*
is the module that then maps those columns to features. The class `Encoder`, in `frame_encoder.py`,
needs pandas. A model therefore keeps only its fields, as a plain dict, and this module imports the
class inside the functions that have been given a frame.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from .._support.messages import listed, warn
from .arrays import (
    Data,
    Encoded,
    are_in_other_orders,
    as_frame,
    as_tensor,
    check_names,
    is_frame,
    is_row_of,
    is_sparse,
    match_columns,
)

FEWEST_GAPS = 5
"""The gaps that a column needs in training, for a fit to use their indicator."""

StoredEncoder = dict[str, Any]
"""The fields of an `Encoder`. Some are read by key. "order" lists the raw columns that it
uses. "fills" has the median of each numeric column, if gaps are filled. "shares" has, for each
column of categories, the share of the training rows in each category. "gaps" lists the columns
whose gaps have an indicator, and "effects" has those whose categories are too many for that."""
RawBatches = Iterable[tuple[Data, Data | None]]
"""Frames that have not been encoded, each with its sample weights or None."""


@dataclass(frozen=True)
class Encoding:
    """The settings from which a new fit chooses its encoder.

    The dictionary may have learned something about each encoded column, such as a network's
    parameters or a spline's range. It is then *tied* to those columns, and a new fit must encode as
    the earlier one did.
    """

    fill_missing: bool = False  # whether gaps among numbers get the training median
    is_tied: bool = False  # whether the dictionary is tied to its columns
    earlier: StoredEncoder | None = None  # the encoder that a tied dictionary was trained with
    marks_gaps: bool = True  # False if the model's width is fixed, and has no room for indicators
    has_intercept: bool = True  # whether the model has one

    def encoder_for(
        self, x: Data, batches: RawBatches, median_rows: np.ndarray | None = None
    ) -> StoredEncoder | None:
        """Return the encoder for a fit on `x`, or None if it needs none.

        Data that is not a frame needs none. The `earlier` encoder is kept if the frame has all of
        its columns, with a warning for any further ones. Without `fill_missing` that encoder loses
        its medians, and with it the encoder gains medians if it had none. Failing an earlier
        encoder, a new one is chosen if the frame has text, categories or dates, or if gaps are to
        be filled.

        Args:
            x: The training data, or a loader's first batch.
            batches: All of the training frames. They are read only if categories or medians must be
                found, since reading them takes a whole pass over a loader.
            median_rows: The positions of the rows that give the medians, among those whose weight
                is not zero. By default all of those do.
        """
        if not is_frame(x) or x.empty:
            return None
        from .cells import other_columns
        from .frame_encoder import Encoder, encoder_for_fit

        def chosen() -> StoredEncoder:
            """Choose a new encoder, which reads all of the `batches`."""
            rows = slice(None) if median_rows is None else median_rows
            encoder = encoder_for_fit(batches, rows if self.fill_missing else None, self.is_tied)
            return vars(encoder) | ({} if self.marks_gaps else {"gaps": []})

        used = Encoder(**self.earlier).find_columns(x) if self.earlier else {}
        if self.earlier is None or len(used) < len(self.earlier["order"]):
            return chosen() if self.fill_missing or other_columns(x) else None
        if unused := x.columns.difference(list(used.values()), sort=False).tolist():
            warn(
                f"The column(s) {listed(unused)} are left out, since the dictionary was set up "
                "without them. To use them, fit a new model."
            )
        earlier = Encoder(**self.earlier)
        numeric = set(used) - {*earlier.shares, *earlier.dates}
        fills = {k: v for k, v in earlier.fills.items() if self.fill_missing or k not in numeric}
        if self.fill_missing and not numeric <= set(fills):
            fills |= {name: fill for name, fill in chosen()["fills"].items() if name in numeric}
        return vars(earlier) | {"fills": fills}


def as_trained(
    x: Data, names: Sequence[str] | None, stored: StoredEncoder | None, weights: Data | None = None
) -> tuple[Data, dict[str, np.ndarray]]:
    """Return `x` in the columns that a model trained on, and what is `Encoded.unknown` in them.

    A raw frame, or one row of one, goes through the `stored` encoder, with a warning for anything
    that differs from training, such as a new category. Rows whose `weights` are zero cause no
    warning. The result is float64, or float32 if all of the numeric columns that the encoder uses
    were.

    If there is no encoder, or the frame already has the encoded columns, it is only put in the
    order of `names`. Arrays and tensors have no names, so they are taken as encoded and are
    returned as they are. A NumPy array that looks raw gets a warning.
    """
    if isinstance(x, Encoded):  # as a command has, which reads the cells by its file's rules
        return x.features, x.unknown
    x = as_frame(x)
    if stored is not None and isinstance(x, np.ndarray):
        _check_indicators(x, stored)
    x = without_gaps(x, names, stored)
    if stored is None or not (is_frame(x) or is_row_of(x, stored["order"])):
        return match_columns(x, names), {}
    from .frame_encoder import Encoder

    encoder, frame = Encoder(**stored), x if x.ndim == 2 else x.to_frame().T
    labels = list(frame.columns)
    present = check_names(labels, len(labels))
    # The training file had no header, and pandas numbers the columns of such a file from 0.
    if encoder.positions and labels == list(range(len(labels))):
        frame = frame.set_axis(encoder.names_by_position(len(labels)) or labels, axis=1)
    used = list(encoder.find_columns(frame).values())
    # A frame with every encoded column has been encoded by the user, unless it is whole as it is.
    if (encoder.gaps or len(used) < len(encoder.order)) and set(present).issuperset(
        encoder.feature_names
    ):
        return match_columns(x, names), {}
    features, doubts, _, unknown = encoder.encode_weighted(frame, weights)
    for doubt in doubts:
        warn(f"The column {doubt}")
    numeric = {str(dtype).lower() for dtype in frame.dtypes[used] if dtype.kind in "fiu"}
    features = features.astype(np.float32) if numeric == {"float32"} else features
    return features if x.ndim == 2 else features.iloc[0], unknown


def without_gaps(x: Data, names: Sequence[str] | None, stored: StoredEncoder | None) -> Data:
    """Add the indicators of gaps, as zeros, to an array or a tensor that lacks only those."""
    count = len(stored["gaps"]) if stored else 0
    if not count or not names or not isinstance(x, (np.ndarray, Tensor)) or is_sparse(x):
        return x
    return pad(as_tensor(x, "x"), (0, count)) if x.shape[-1:] == (len(names) - count,) else x


def inputs_of_columns(
    names: Sequence[str] | None, count: int, stored: StoredEncoder | None
) -> list[str]:
    """Return, for each of `count` encoded columns, the name of the raw column that it comes from.

    The indicators "town=Hof" and "town=Ulm" both give "town". With no `stored` encoder the result
    is `names`, or x0, x1, … if there are none.
    """
    if stored is None:
        return list(names or (f"x{j}" for j in range(count)))
    from .frame_encoder import Encoder

    return Encoder(**stored).inputs


def derived_columns(stored: StoredEncoder | None) -> set[int]:
    """Return the places of the columns that are made of dates, of gaps or of many categories."""
    if stored is None:
        return set()
    from .frame_encoder import Encoder

    encoder = Encoder(**stored)
    made = {*encoder.dates, *encoder.effects}
    places = {j for j, name in enumerate(encoder.inputs) if name in made}
    return places.union(encoder.gap_places.values())


def check_row_order(*arguments: Data) -> None:
    """Warn if the pandas objects among some `arguments` have one index in different orders."""
    if are_in_other_orders(*arguments):
        warn(
            "x and another argument have the same index labels in different orders, and their "
            "rows are paired by position. Put them in one order, as with y.loc[x.index], or pass "
            "y.to_numpy() if position is meant."
        )


def _check_indicators(x: np.ndarray, stored: StoredEncoder) -> None:
    """Warn if an array that may be raw has values outside [0, 1] in a column of two categories.

    An array is taken as already encoded. A column of two categories has a single indicator, so a
    raw array may be exactly as wide as an encoded one, and raw codes such as 1 and 2 would pass
    unseen. Only an array with one column for each raw column is looked at.
    """
    shares, order = stored["shares"], stored["order"]
    if x.shape[-1:] != (len(order),) or x.dtype.kind not in "fiu":
        return
    for j, name in enumerate(order):
        if len(shares.get(name, ())) == 2 and ((x[..., j] < 0) | (x[..., j] > 1)).any():
            warn(
                f"The column {j} of this array stands for the category {[*shares[name]][1]!r} of "
                f"{name!r}, and should be 0 or 1. Give raw values as a data frame."
            )
