"""Read a dataset, a loader or a Lightning data module whole, and always in the same order.

A user's tensors, arrays or data frames as checked rows.

A source of the user's own as the rows of a job. Checkpoints name `from_source` by its path.
"""

import itertools
import random
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from hydra.errors import InstantiationException
from torch.utils import data
from torch.utils._pytree import tree_map

from .._inputs.arrays import (
    are_in_other_orders,
    as_frame,
    as_responses,
    check_finite,
    check_names,
    column_names,
    is_frame,
)
from .._inputs.batches import (
    Parts,
    SparseRows,
    as_inputs,
    kept_sparse,
    map_inputs,
    row_weights,
    split_batch,
)
from .._inputs.encoding import Encoding, counted_rows, encode_with_weights
from .._inputs.frame_encoder import Encoder
from .._inputs.sources import batch_slices
from .split import (
    Rows,
    Split,
    as_classes,
    check_test_fraction,
    encoder_notes,
    encoding_notes,
    split_positions,
)

_BATCH_HOOKS = "on_before_batch_transfer", "on_after_batch_transfer"
_NO_ROWS: tuple[Any, ...] = np.empty((0, 1)), np.empty(0)


def is_data_module(source: Any) -> bool:
    """By name, since `lightning` and `pytorch_lightning` each have the class."""
    return any(kind.__name__ == "LightningDataModule" for kind in type(source).__mro__)


def is_dataset(source: Any) -> bool:
    """Whether `source` is a loader or a dataset, which need not be of torch's class."""
    if isinstance(source, data.Dataset | data.DataLoader):
        return True
    is_plain = isinstance(source, tuple | list | str | bytes | Mapping) or hasattr(source, "dtype")
    is_indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    return is_indexed and not is_plain and not hasattr(source, "columns")


def loaders_of(module: Any) -> dict[str, Any]:
    """The "train" loader of a data module, and those for "val" and "test" if it has them."""
    for name in _BATCH_HOOKS:
        if _is_own(getattr(module, name)):
            raise NotImplementedError(f"{name} is not called. Do its work in a collate_fn")
    module.prepare_data()
    module.setup("fit")
    loaders = {"train": module.train_dataloader(), "val": _optional(module.val_dataloader)}
    if _is_own(module.test_dataloader):
        module.setup("test")
        loaders["test"] = _optional(module.test_dataloader)
    return {
        role: each[0] if isinstance(each, list) and len(each) == 1 else each
        for role, each in loaders.items()
        if role == "train" or not (each is None or each == [])
    }


def read_whole(source: Any) -> Any:
    """One batch of every row. A loader's shuffling and `drop_last` are left out."""
    loader = source if isinstance(source, data.DataLoader) else data.DataLoader(source)
    dataset: Any = loader.dataset
    if loader.batch_sampler is None:  # the dataset's items are batches already
        batches = list(loader)
        return tree_map(_joined, *batches) if batches else _NO_ROWS
    if isinstance(dataset, data.IterableDataset):
        items = list(iter(dataset))  # without `iter`, `list` would ask for a length
        return loader.collate_fn(items) if items else _NO_ROWS
    if not (positions := sorted(set(map(int, _chosen_rows(loader.batch_sampler))))):
        return _NO_ROWS
    # As one batch, so that a `collate_fn` pads all sequences to one length.
    whole = data.DataLoader(dataset, batch_sampler=[positions], collate_fn=loader.collate_fn)
    return next(iter(whole))


def _chosen_rows(batch_sampler: Any) -> Iterable[Any]:
    """Every row that a pass may hold, on any process."""
    if type(batch_sampler) is not data.BatchSampler:
        return itertools.chain.from_iterable(batch_sampler)
    sampler: Any = batch_sampler.sampler
    if isinstance(sampler, data.RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if isinstance(sampler, data.DistributedSampler):
        return range(len(sampler.dataset))  # type: ignore[arg-type]
    return sampler


def _optional(hook: Callable[[], Any]) -> Any:
    with suppress(NotImplementedError):
        return hook() if _is_own(hook) else None
    return None


def _joined(*parts: Any) -> torch.Tensor:
    return torch.cat([torch.as_tensor(part) for part in parts])


def _is_own(hook: Any) -> bool:
    """Whether a hook is the user's, and not Lightning's own."""
    return not getattr(hook, "__qualname__", "").startswith("DataHooks.")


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


_LIBRARIES = *map(sysconfig.get_path, ("stdlib", "purelib")), f"{Path(__file__).parents[1]}/", "<"
_NOT_FILLING = Encoding()
_EXPECTED = (
    "It must give (x, y) with x shaped (rows, columns) and y (rows,) or (rows, targets), or a "
    "Dataset, DataLoader or LightningDataModule of such rows."
)


def from_source(
    make: Callable[[], Any],
    name: str,
    has_body: bool = False,
    encoding: Encoding | None = _NOT_FILLING,
    test_fraction: float = 0.2,
    seed: int = 0,
    has_classes: bool = False,
) -> Split:
    """Read all that `make()` gives, and split it unless it brings test rows of its own."""
    check_test_fraction(test_fraction)
    # A resume, and each further process, must get the same rows from a source that draws them.
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
    with _blaming(name), chdir(Path.cwd()):  # a source that moves must not move the results
        source = make()
        given = loaders_of(source) if is_data_module(source) else {"train": source}
        given = {key: _read(each) for key, each in given.items()}
    found, encoder, told = dict[str, Rows](), None, list[str]()
    for role, batch in given.items():
        label = f"{name}.{role}_dataloader()" if is_data_module(source) else name
        try:
            x, y, weights = unpacked(batch)
            if role == "train" and encoding is not None:
                fraction = test_fraction if len(given) == 1 else 0
                encoder = encoder_of(x, weights, encoding, fraction, seed, told)
            known = found["train"].classes if found else None
            read_classes = partial(as_classes, known=known) if has_classes else None
            found[role] = as_rows(x, y, weights, has_body, encoder, told, read_classes)
            require_alike(found[role], found["train"])
        except ValueError as error:
            raise ValueError(
                f"{label} gave data that cannot be used. {error} {_EXPECTED}"
            ) from None

    rows = found.pop("train")
    if rows.weights is not None:
        told.append("The third part of the data is each row's weight.")
    notes = tuple(told)
    if found:
        role = "test" if "test" in found else "val"
        test = found.pop(role)
        note = f"The {len(test)} held-out rows are those of {role}_dataloader()."
        split = Split(rows, test, validation=found.get("val"), notes=(*notes, note))
    else:
        training, test = rows.split(test_fraction, seed)
        split = Split(training, test, whole=rows if len(test) else None, notes=notes)
    if len(split.train) < 2:
        raise ValueError(
            f"Of {len(rows)} row(s) from {name}, too few are left to train on. Give it more rows, "
            "or lower data.test_fraction."
        )
    return replace(split, encoder=encoder)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn any error in the user's code into one line, with the place where it arose."""
    try:
        yield
    except (Exception, SystemExit) as error:  # a source that exits must not end the job with 0
        cause = error.__cause__ or error if isinstance(error, InstantiationException) else error
        frames = traceback.extract_tb(cause.__traceback__)
        own = [each for each in frames if not each.filename.startswith(_LIBRARIES)]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise ValueError(
            f"Reading {name} raised {type(cause).__name__}: {str(cause).rstrip('.')}{place}. "
            "HYDRA_FULL_ERROR=1 shows the traceback."
        ) from error


def _read(source: Any) -> Any:
    """All of a source as one batch. Anything that is not a dataset is left for `unpacked`."""
    if not is_dataset(source):
        return source
    batch = read_whole(source)
    return split_batch(batch) if isinstance(batch, Mapping) else batch
