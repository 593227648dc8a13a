"""Where a model meets its encoder, which it keeps as plain data so that it needs no pandas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.messages import warn
from .arrays import Data, as_tensor
from .frames import (
    are_in_other_orders,
    as_frame,
    check_names,
    is_frame,
    is_pandas,
    is_row_of,
    match_columns,
)

StoredEncoder = dict[str, Any]
"""The fields of an `Encoder`."""


@dataclass(frozen=True)
class Encoding:
    """How a new fit comes by its encoder."""

    fill_missing: bool = False
    earlier: StoredEncoder | None = None  # which the dictionary's parameters were trained behind

    def kept_for(self, x: Data) -> StoredEncoder | None:
        """The earlier encoder, if `x` is a frame of its columns."""
        if self.earlier is None or not is_frame(x):
            return None
        from .._frames.encoder import Encoder

        encoder = Encoder(**self.earlier)
        return self.earlier if len(encoder.labels_in(x)) == len(encoder.order) else None

    def is_needed_for(self, x: Data) -> bool:
        if not is_frame(x) or x.empty:
            return False
        from .._frames.dtypes import other_columns

        return self.fill_missing or bool(other_columns(x))

    def choose(self, batches: Iterable[tuple[Data, Data | None]]) -> StoredEncoder | None:
        """The encoder of these frames, from their rows whose weight is above zero."""
        from .._frames.choosing import encoder_for_fit

        frames = []
        for x, sample_weight in batches:
            frame = as_frame(x)
            check_names(list(frame.columns), frame.shape[1])
            frames.append(counted_rows(frame, sample_weight))
        if not (frames := [frame for frame in frames if len(frame)]):
            raise ValueError("sample_weight is zero in every row. Give some rows a weight above 0.")
        return vars(encoder_for_fit(frames, slice(None) if self.fill_missing else None))


def as_trained(
    x: Data, names: Sequence[str] | None, stored: StoredEncoder | None, weights: Data | None = None
) -> Data:
    """A table as the columns that a model trained on, whether it is raw or already has those."""
    x = as_frame(x)
    if stored is None or not is_pandas(x):
        return match_columns(x, names)
    from .._frames.encoder import Encoder

    encoder, labels = Encoder(**stored), list(x.axes[-1])
    if x.ndim == 1 and not is_row_of(x, encoder.order):
        return match_columns(x, names)
    frame = x if x.ndim == 2 else x.to_frame().T
    present = check_names(labels, len(labels))
    if encoder.positions and labels == list(range(len(labels))):  # as pandas reads such a file
        frame = frame.set_axis(encoder.names_by_position(len(labels)) or labels, axis=1)
    if len(encoder.labels_in(frame)) < len(encoder.order) and {*encoder.feature_names} <= {
        *present
    }:
        return match_columns(x, names)
    features, doubts, _ = encoder.encode(frame)
    if doubts and weights is not None:
        doubts = encoder.encode(counted_rows(frame, weights)).doubts
    for doubt in doubts:
        warn(f"The column {doubt}")
    used = frame.dtypes[list(encoder.labels_in(frame).values())]
    if {str(dtype).lower() for dtype in used if dtype.kind == "f"} == {"float32"}:
        is_exact = all(dtype.itemsize < 4 for dtype in used if dtype.kind in "iu")
        features = features.astype(np.float32) if is_exact else features
    return features if x.ndim == 2 else features.iloc[0]


def counted_rows(frame: Data, sample_weight: Data | None) -> Data:
    """The rows whose weight is not zero. Weights of a wrong shape are refused further on."""
    if sample_weight is None:
        return frame
    weights = as_tensor(sample_weight, "sample_weight").flatten().numpy(force=True)
    return frame[weights != 0] if len(weights) == len(frame) else frame


def check_row_order(*parts: Data) -> None:
    if are_in_other_orders(*parts):
        warn(
            "x, y or sample_weight have the same index labels in different orders, and their rows "
            "are paired by position. Put them in one order, as with y.loc[x.index], or pass "
            "y.to_numpy() if position is meant."
        )
