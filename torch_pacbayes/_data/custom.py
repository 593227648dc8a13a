"""The rows of a command-line job from the user's own code (`data=custom`).

The user names a function or a class, the *source*. It gives (x, y), (x, y, weight), a dataset, a
loader or a Lightning data module. Each loader or dataset is read into memory whole, as one batch in
a fixed order, so that a resumed job and every process of a job get the same rows. That batch is
then converted and checked by the same code as the arrays of a fit in Python, `_inputs/sources.py`.

The model's *dictionary* is the module that maps x to features, and may be the user's own. A *gap*
is a missing value, and *weights* are the rows' sample weights.

Configs and checkpoints name `from_source` by its path, so it may not move.
"""

import itertools
import random
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from dataclasses import replace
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
    check_names,
    column_names,
    is_frame,
)
from .._inputs.batches import as_inputs, kept_sparse, row_weights, split_batch
from .._inputs.encoding import Encoding
from .._inputs.frame_encoder import Encoder, counted_rows
from .._inputs.kinship import Kinship
from .._inputs.labels import Labels
from .._inputs.sources import make_source
from .split import Rows, Split, as_classes, as_table, check_test_fraction, split_positions

_NOT_FILLING = Encoding()  # encodes a frame's text and categories, and leaves its gaps
_NO_ROWS: tuple[Any, ...] = np.empty((0, 1)), np.empty(0)  # the x and y of an empty dataset
# The starts of the paths of code that is not the user's. "<" starts the name of frozen modules.
_LIBRARIES = *map(sysconfig.get_path, ("stdlib", "purelib")), f"{Path(__file__).parents[1]}/", "<"
_EXPECTED = (
    "It must give (x, y) with x shaped (rows, columns) and y (rows,) or (rows, targets), or a "
    "Dataset, DataLoader or LightningDataModule of such rows."
)


def from_source(
    make: Callable[[], Any],
    name: str,
    has_body: bool = False,
    encoding: Encoding | None = _NOT_FILLING,
    group: str | None = None,
    time: str | None = None,
    test_fraction: float = 0.2,
    seed: int = 0,
    has_classes: bool = False,
) -> Split:
    """Read all that `make()` gives, and split it unless it brings held-out rows of its own.

    A data module's test rows are the held-out ones, or else its validation rows. If it has both,
    the validation rows are kept as `Split.validation`.

    Args:
        make: Calls the user's function or class.
        name: What messages call that source.
        has_body: Whether the dictionary is the user's own module. x may then be anything that the
            module takes, and must otherwise be a matrix.
        encoding: How to encode a data frame's text and gaps, or None to encode nothing.
        group: The column of a frame x that says which rows belong together. It is no feature.
        time: The column that orders its rows.
        test_fraction: The share of the rows to hold out, if the source holds out none.
        seed: Seeds that split, and the global generators from which the source may draw.
        has_classes: Whether y holds a classifier's labels.
    """
    check_test_fraction(test_fraction)
    # A resume, and each further process, must get the same rows from a source that draws them.
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
    # If the source changes the working directory, that is undone, or the results would go there.
    with _blaming(name), chdir(Path.cwd()):
        source = make()
        # The class is known by name, since `lightning` and `pytorch_lightning` each have their own.
        is_module = any(each.__name__ == "LightningDataModule" for each in type(source).__mro__)
        loaders = _loaders_of(source) if is_module else {"train": source}
        batches = {role: _as_one_batch(each) for role, each in loaders.items()}

    found, encoder, notes = dict[str, Rows](), None, list[str]()
    for role, batch in batches.items():  # "train" comes first, and sets the encoder and classes
        try:
            x, y, weights = _unpacked(batch)
            if absent := [
                c for c in (group, time) if c is not None and c not in getattr(x, "columns", ())
            ]:
                raise ValueError(f"Its x has no column {absent[0]!r}, for data.group or data.time.")
            groups, times = (None if each is None else x[each] for each in (group, time))
            kinship = Kinship.of(groups, times, in_config=True)
            x, table = x if group is None else x.drop(columns=group), None
            if role == "train" and encoding is not None and is_frame(x):
                fraction = test_fraction if len(batches) == 1 else 0
                encoder = _encoder_of(x, weights, encoding, fraction, seed, kinship)
                notes += encoder.notes({}) if encoder else []
            if encoder is not None and is_frame(x):
                encoded = encoder.encode_weighted(x, weights)
                notes += encoded.notes()
                x, table = encoded.features, as_table(x, encoder)
            known = found["train"].classes if found else None
            rows = _as_rows(x, y, weights, has_body, has_classes, known)
            kept = rows.y.index.to_numpy(copy=True)  # those whose weight is above zero
            table = None if table is None else table.iloc[kept]
            found[role] = replace(rows, table=table, kinship=kinship.take(torch.from_numpy(kept)))
            _require_alike(found[role], found["train"])
        except ValueError as error:
            giver = f"{name}.{role}_dataloader()" if is_module else name
            message = f"{giver} gave data that cannot be used. {error} {_EXPECTED}"
            raise ValueError(message) from None

    rows = found.pop("train")
    if rows.weights is not None:
        notes.append("The third part of the data is each row's weight.")
    if found:
        role = "test" if "test" in found else "val"
        train, test = rows, found.pop(role)
        notes.append(f"The {len(test)} held-out rows are those of {role}_dataloader().")
    else:
        train, test = rows.split(test_fraction, seed)
    if len(train) < 2:
        raise ValueError(
            f"Of {len(rows)} row(s) from {name}, too few are left to train on. Give it more rows, "
            "or lower data.test_fraction."
        )
    whole = rows if len(train) < len(rows) else None
    return Split(train, test, whole, found.get("val"), encoder=encoder, notes=tuple(notes))


# Running the user's code


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn an error or an exit into a `ValueError` that names the user's line of code, if any."""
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


def _loaders_of(module: Any) -> dict[str, Any]:
    """Set up a data module, and return its "train" loader, then "val" and "test" if it has them.

    A list of one loader counts as that loader. A module that transforms its batches in a hook is
    refused, since only a Lightning trainer calls those hooks.
    """
    for name in ("on_before_batch_transfer", "on_after_batch_transfer"):
        if _is_overridden(getattr(module, name)):
            raise NotImplementedError(f"{name} is not called. Do its work in a collate_fn")
    module.prepare_data()
    module.setup("fit")
    loaders = {"train": module.train_dataloader(), "val": _optional(module.val_dataloader)}
    if _is_overridden(module.test_dataloader):
        module.setup("test")
        loaders["test"] = _optional(module.test_dataloader)
    return {
        role: each[0] if isinstance(each, list) and len(each) == 1 else each
        for role, each in loaders.items()
        if role == "train" or not (each is None or each == [])
    }


def _optional(hook: Callable[[], Any]) -> Any:
    """Call a data module's `hook`, or return None if the user has not implemented it."""
    with suppress(NotImplementedError):
        return hook() if _is_overridden(hook) else None
    return None


def _is_overridden(hook: Any) -> bool:
    """Say whether a data module's `hook` is the user's method, and not Lightning's default."""
    return not getattr(hook, "__qualname__", "").startswith("DataHooks.")


def _is_dataset(source: Any) -> bool:
    """Say whether `source` is a loader or a dataset, which need not be of torch's class.

    Any object with `__len__` and `__getitem__` counts, except arrays, tables and Python's own
    containers.
    """
    if isinstance(source, data.Dataset | data.DataLoader):
        return True
    is_plain = isinstance(source, tuple | list | str | bytes | Mapping) or hasattr(source, "dtype")
    is_indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    return is_indexed and not is_plain and not hasattr(source, "columns")


def _as_one_batch(source: Any) -> Any:
    """Read a dataset or a loader as one batch of every row. Return anything else as it is.

    A loader's `collate_fn` and its choice of rows are kept. Its shuffling, resampling, batch size
    and `drop_last` are not, unless its dataset gives whole batches, in which case it is simply run
    once. A batch that is a dict is split into (x, y, weights).
    """
    if not _is_dataset(source):
        return source
    loader: Any = source if isinstance(source, data.DataLoader) else data.DataLoader(source)
    dataset, collate = loader.dataset, loader.collate_fn
    batch: Any = _NO_ROWS
    if loader.batch_sampler is None:  # the dataset's items are batches already
        if items := list(loader):
            batch = tree_map(lambda *each: torch.cat(list(map(torch.as_tensor, each))), *items)
    elif isinstance(dataset, data.IterableDataset):
        if items := list(iter(dataset)):  # without `iter`, `list` would ask for a length
            batch = collate(items)
    elif positions := sorted(set(map(int, _chosen_rows(loader.batch_sampler)))):
        # All rows are collated at once, so that sequences are padded to one length.
        (batch,) = data.DataLoader(dataset, batch_sampler=[positions], collate_fn=collate)
    return split_batch(batch) if isinstance(batch, Mapping) else batch


def _chosen_rows(batch_sampler: Any) -> Iterable[Any]:
    """Return the positions in its dataset of the rows that a loader's `batch_sampler` uses.

    For torch's `RandomSampler`, `WeightedRandomSampler` and `DistributedSampler` those are all rows
    that any pass on any process could draw. Any other sampler is run once, and gives the rows of
    that pass. The positions may repeat, and come in any order.
    """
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


# From one batch to checked rows. The errors here continue "... gave data that cannot be used."


def _unpacked(batch: Any) -> tuple[Any, Any, Any]:
    """Split (x, y) or (x, y, weight) into x, y and the weights or None, and refuse anything else.

    A table x becomes a pandas frame. If the parts have one pandas index in different orders, that
    is an error, although a fit in Python only warns of it.
    """
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise ValueError(f"It is a {type(batch).__name__}{length}.")
    x, y, weights = batch[0], batch[1], batch[2] if len(batch) == 3 else None
    if _is_dataset(y):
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


def _encoder_of(
    x: pd.DataFrame,
    weights: Any,
    encoding: Encoding,
    test_fraction: float,
    seed: int,
    kinship: Kinship,
) -> Encoder | None:
    """Choose the encoder of the frame `x`, or return None if it needs none.

    The split that `from_source` will make is drawn here too, so that the medians that fill
    gaps come from the training rows.
    """
    kept = counted_rows(x.reset_index(drop=True), weights).index.to_numpy(copy=True)
    training, _ = split_positions(
        len(kept), test_fraction, seed, None, kinship.take(torch.from_numpy(kept))
    )
    stored = encoding.encoder_for(x, [(x, weights)], training)
    return None if stored is None else Encoder(**stored)


@torch.no_grad()
def _as_rows(
    x: Any, y: Any, weights: Any, has_body: bool, has_classes: bool, known: list[Any] | None
) -> Rows:
    """Convert and check one batch, and return its rows of weight above zero, on the CPU.

    `make_source` and its pass check the lengths, and refuse NaN and infinity. The checks here are
    those that a job adds: x is a matrix unless `has_body`, y is a vector or a matrix, and each
    example has one weight. If `has_classes`, y becomes categories, which for held-out rows are the
    `known` training classes.
    """
    inputs: Any = as_inputs(kept_sparse(x), has_body, len(y))
    if not len(inputs):
        raise ValueError("It has no rows.")
    if not has_body and (inputs.ndim != 2 or not inputs.shape[1]):
        raise ValueError(
            f"x is shaped {tuple(inputs.shape)}. Reshape it, or name a module that takes it "
            "with dictionary._target_=my.Module."
        )
    names, labels = column_names(x), Labels(known) if has_classes else None
    source = make_source(inputs, y, weights, feature_names=names, has_body=has_body, labels=labels)
    examples = source.checked_arrays().to(torch.device("cpu"))
    x, numbers, weights = examples
    numbers = as_responses(numbers, len(y)).double().reshape(len(y), -1)
    # `make_source` lets the user's own module have a weight for each entry of y. This refuses that.
    weights = row_weights(weights, torch.Size([len(y)]))
    if weights is not None and len(y) > 2 and weights.tolist() == list(range(len(y))):
        raise ValueError("Its third part numbers the rows, and would be taken as their weights.")
    rows = Rows(
        x if names is None else pd.DataFrame(x.numpy(), columns=names, copy=False),
        pd.DataFrame(numbers.numpy(), columns=_response_names(y, numbers.shape[1])),
        None if weights is None else pd.Series(weights.numpy()),
    ).take(np.flatnonzero(examples.counted()))
    if labels is None:
        return rows
    return replace(rows, y=as_classes(rows.y, numbers[examples.counted()], labels, known))


def _response_names(y: Any, count: int) -> tuple[str, ...]:
    """Return the names of the `count` columns of `y`: its own, or else y0, y1, … or just y."""
    if names := column_names(y):
        return check_names(names, count)
    if count > 1:
        return tuple(f"y{position}" for position in range(count))
    return (str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y",)


def _require_alike(other: Rows, rows: Rows) -> None:
    """Refuse `other` rows whose shapes a model of the training `rows` could not take.

    Both must have as many columns of y. The widths of x are compared only if the training x is a
    float tensor (n, p). Sequences, which come as integer tokens or as a dict, may be padded to any
    length, and the columns of frames are matched by name later.
    """
    shapes = [(tuple(getattr(each.x, "shape", ()))[1:], each.y.shape[1:]) for each in (rows, other)]
    is_table = torch.is_tensor(rows.x) and rows.x.ndim == 2 and rows.x.is_floating_point()
    if shapes[0][1] != shapes[1][1] or (is_table and shapes[0] != shapes[1]):
        raise ValueError(
            f"Its rows of x and y are shaped {shapes[1]}, and the training rows {shapes[0]}."
        )
