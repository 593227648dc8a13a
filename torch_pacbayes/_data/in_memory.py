"""A user's tensors, arrays or data frames as checked rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._frames.encoder import Encoder
from .._inputs.arrays import as_responses, check_finite
from .._inputs.batches import as_inputs, row_weights
from .._inputs.encoding import Encoding, counted_rows, encode_with_weights
from .._inputs.frames import are_in_other_orders, as_frame, check_names, column_names, is_frame
from .._inputs.parts import Parts, map_inputs
from .._inputs.sources import batch_slices
from .._inputs.sparse import SparseRows, kept_sparse
from .loaders import is_dataset
from .notes import encoder_notes, encoding_notes
from .split import Rows, split_positions


def encoder_of(
    x: Any, weights: Any, encoding: Encoding, test_fraction: float, seed: int, notes: list[str]
) -> Encoder | None:
    """The encoder of `x`, if it is a raw frame. No test row counts in its medians."""
    if not is_frame(x):
        return None
    training, _ = split_positions(len(counted_rows(x, weights)), test_fraction, seed)
    if (stored := encoding.encoder_for(x, [(x, weights)], training)) is None:
        return None
    encoder = Encoder(**stored)
    notes += encoder_notes(encoder, {})
    return encoder


def unpacked(batch: Any) -> tuple[Any, Any, Any]:
    """The x, y and weights of (x, y) or (x, y, weight), with a table x as a pandas frame."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise ValueError(f"It is a {type(batch).__name__}{length}.")
    x, y, weights = batch[0], batch[1], batch[2] if len(batch) == 3 else None
    if is_dataset(y):
        raise ValueError(
            "It is several datasets or loaders. Give one, or make each the only loader of its kind "
            "in a LightningDataModule."
        )
    if not all(hasattr(each, "__len__") and getattr(each, "ndim", 1) for each in (x, y)):
        raise ValueError(f"Its x is a {type(x).__name__} and its y a {type(y).__name__}.")
    if are_in_other_orders(x, y, weights):
        raise ValueError(
            "Its parts have the same index in different orders, and rows are paired by position. "
            "Put them in one order."
        )
    return as_frame(x), y, weights


def as_rows(
    x: Any,
    y: Any,
    weights: Any,
    has_body: bool,
    encoder: Encoder | None,
    notes: list[str],
    read_classes: Callable[[Any, np.ndarray], pd.Categorical] | None,
) -> Rows:
    """Check and encode the rows, and leave out those of weight zero."""
    if is_frame(x) and encoder is not None:
        encoded = encode_with_weights(encoder, x, weights)
        notes += encoding_notes(encoded)
        x = encoded.features
    inputs: Any = kept_sparse(x.detach().cpu() if torch.is_tensor(x) else x)
    if not isinstance(inputs, SparseRows):
        inputs = map_inputs(lambda each: each.detach().cpu(), as_inputs(inputs, has_body, len(y)))
    responses = None if read_classes else as_responses(y, len(inputs)).detach().cpu().double()
    precisions = row_weights(weights, torch.Size([len(inputs)]))
    if precisions is not None and len(y) > 2 and precisions.tolist() == list(range(len(y))):
        raise ValueError("Its third part numbers the rows, and would be taken as their weights.")
    is_absent = np.zeros(len(inputs), bool) if precisions is None else precisions.cpu().numpy() == 0
    if is_absent.all():
        raise ValueError("It has no rows." if not len(y) else "Every row has a weight of zero.")
    names = column_names(x)
    if not isinstance(inputs, Parts):
        if not has_body and (inputs.ndim != 2 or not inputs.shape[1]):
            raise ValueError(
                f"x is shaped {tuple(inputs.shape)}. Reshape it, or name a module that takes it "
                "with dictionary._target_=my.Module."
            )
        _check_rows(inputs, is_absent, "x", names)
    table: Any = read_classes(y, ~is_absent) if read_classes else None
    if responses is not None:
        _check_rows(responses, is_absent, "y", column_names(y))
        table = responses.reshape(len(y), -1).numpy()
    return Rows(
        inputs if names is None else _frame(torch.as_tensor(inputs).numpy(), names),
        _frame(table, column_names(y) or _response_names(y, table.size // len(y))),
        None if precisions is None else pd.Series(precisions.cpu().numpy()),
    ).take(np.flatnonzero(~is_absent))


def _check_rows(
    values: Any, is_absent: np.ndarray, name: str, columns: tuple[str, ...] | None
) -> None:
    """Refuse a gap in a row that counts. Sparse `values` are made dense a batch at a time."""
    for part in batch_slices(values):
        check_finite(values[part], name, columns, part.start, torch.from_numpy(is_absent[part]))


def _frame(values: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(values, columns=check_names(names, len(names)), copy=False)


def _response_names(y: Any, count: int) -> tuple[str, ...]:
    if count > 1:
        return tuple(f"y{position}" for position in range(count))
    return (str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y",)


def require_alike(other: Rows, rows: Rows) -> None:
    """Refuse `other` rows that a model of the training `rows` could not take."""
    shapes = [(tuple(getattr(each.x, "shape", ()))[1:], each.y.shape[1:]) for each in (rows, other)]
    # Sequences, which come as tokens or as parts, may be padded to any length.
    is_table = torch.is_tensor(rows.x) and rows.x.ndim == 2 and rows.x.is_floating_point()
    if shapes[0][1] != shapes[1][1] or (is_table and shapes[0] != shapes[1]):
        raise ValueError(
            f"Its rows of x and y are shaped {shapes[1]}, and the training rows {shapes[0]}."
        )
