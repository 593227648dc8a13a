"""Read a dataset, a loader or a Lightning data module whole, and always in the same order."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch.utils import data
from torch.utils._pytree import tree_map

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
