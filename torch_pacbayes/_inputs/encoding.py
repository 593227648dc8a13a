"""Where a model meets its encoder, which it keeps as plain data so that it needs no pandas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.messages import listed, warn
from .arrays import (
    Data,
    are_in_other_orders,
    as_frame,
    as_tensor,
    check_names,
    is_frame,
    is_row_of,
    match_columns,
)

if TYPE_CHECKING:
    from .frame_encoder import Encoded, Encoder

StoredEncoder = dict[str, Any]
"""The fields of an `Encoder`."""
RawBatches = Iterable[tuple[Data, Data | None]]
"""Frames, each with its weights."""
_ALL = slice(None)


@dataclass(frozen=True)
class Encoding:
    """How a new fit comes by its encoder."""

    fill_missing: bool = False
    is_tied: bool = False  # whether the dictionary has learned something of each input column
    earlier: StoredEncoder | None = None  # behind which it did

    def encoder_for(
        self, x: Data, batches: RawBatches, filling: np.ndarray | slice = _ALL
    ) -> StoredEncoder | None:
        """The encoder of a frame `x`, if it needs one. Its `batches` are read only if need be.

        Of the rows whose weight is not zero, those at `filling` give the medians.
        """
        if not is_frame(x) or x.empty:
            return None
        from .cells import other_columns
        from .frame_encoder import Encoder

        used = Encoder(**self.earlier).labels_in(x) if self.earlier else {}
        if self.earlier is None or len(used) < len(self.earlier["order"]):
            return self._chosen(batches, filling) if self.fill_missing or other_columns(x) else None
        if unused := x.columns.difference(list(used.values()), sort=False).tolist():
            warn(
                f"The column(s) {listed(unused)} are left out, since the dictionary was set up "
                "without them. To use them, fit a new model."
            )
        fills = self.earlier["fills"] if self.fill_missing else {}
        if self.fill_missing and not fills:
            numeric = set(used) - set(self.earlier["shares"])
            medians = self._chosen(batches, filling)["fills"]
            fills = {name: median for name, median in medians.items() if name in numeric}
        return self.earlier | {"fills": fills}

    def _chosen(self, batches: RawBatches, filling: np.ndarray | slice) -> StoredEncoder:
        """The encoder of these frames, from their rows whose weight is above zero."""
        from .frame_encoder import encoder_for_fit

        frames = []
        for frame, sample_weight in batches:
            check_names(list(frame.columns), frame.shape[1])
            frames.append(counted_rows(frame, sample_weight))
        if not (frames := [frame for frame in frames if len(frame)]):
            raise ValueError("sample_weight is zero in every row. Give some rows a weight above 0.")
        return vars(encoder_for_fit(frames, filling if self.fill_missing else None, self.is_tied))


def as_trained(
    x: Data, names: Sequence[str] | None, stored: StoredEncoder | None, weights: Data | None = None
) -> Data:
    """A table as the columns that a model trained on, whether it is raw or already has those."""
    x = as_frame(x)
    if stored is not None and isinstance(x, np.ndarray):
        _check_indicators(x, stored)
    if stored is None or not (is_frame(x) or is_row_of(x, stored["order"])):
        return match_columns(x, names)
    from .frame_encoder import Encoder

    encoder, frame = Encoder(**stored), x if x.ndim == 2 else x.to_frame().T
    labels = list(frame.columns)
    present = check_names(labels, len(labels))
    if encoder.positions and labels == list(range(len(labels))):  # as pandas reads such a file
        frame = frame.set_axis(encoder.names_by_position(len(labels)) or labels, axis=1)
    used = list(encoder.labels_in(frame).values())
    if len(used) < len(encoder.order) and set(present).issuperset(encoder.feature_names):
        return match_columns(x, names)
    features, doubts, _ = encode_with_weights(encoder, frame, weights)
    for doubt in doubts:
        warn(f"The column {doubt}")
    numeric = {str(dtype).lower() for dtype in frame.dtypes[used] if dtype.kind in "fiu"}
    features = features.astype(np.float32) if numeric == {"float32"} else features
    return features if x.ndim == 2 else features.iloc[0]


def inputs_of_columns(
    names: Sequence[str] | None, count: int, stored: StoredEncoder | None
) -> list[str]:
    """The name of the input that each of `count` columns is of. Only an indicator's differs."""
    if stored is None:
        return list(names or (f"x{j}" for j in range(count)))
    from .frame_encoder import Encoder

    return Encoder(**stored).inputs


def encode_with_weights(encoder: "Encoder", frame: Data, weights: Data | None) -> "Encoded":
    """The features of every row. What is said of them leaves out the rows of weight zero."""
    encoded = encoder.encode(frame)
    counted = counted_rows(frame, weights) if encoded.doubts or encoded.filled else frame
    if len(counted) == len(frame):
        return encoded
    return encoder.encode(counted)._replace(features=encoded.features)


def _check_indicators(x: np.ndarray, stored: StoredEncoder) -> None:
    """Where each category column has one indicator, a raw array is as wide as an encoded one."""
    shares, order = stored["shares"], stored["order"]
    if x.shape[-1:] != (len(order),) or x.dtype.kind not in "fiu":
        return
    for j, name in enumerate(order):
        if len(shares.get(name, ())) == 2 and ((x[..., j] < 0) | (x[..., j] > 1)).any():
            warn(
                f"The column {j} of this array stands for the category {[*shares[name]][1]!r} of "
                f"{name!r}, and should be 0 or 1. Give raw values as a data frame."
            )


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
