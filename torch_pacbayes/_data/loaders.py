"""Read a dataset, a loader or a Lightning data module whole, and always in the same order."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.utils import data
from torch.utils._pytree import tree_map

# These choose among all of a dataset's rows, and differently on each pass or process.
_OVER_ALL_ROWS = data.RandomSampler, data.WeightedRandomSampler, data.DistributedSampler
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
    loaders = {}
    module.prepare_data()
    for stage, roles in (("fit", ("train", "val")), ("test", ("test",))):
        hooks = {role: getattr(module, f"{role}_dataloader") for role in roles}
        hooks = {role: hook for role, hook in hooks.items() if role == "train" or _is_own(hook)}
        if hooks:
            module.setup(stage)
        for role, hook in hooks.items():
            loader = hook()
            if isinstance(loader, list) and len(loader) == 1:
                (loader,) = loader
            if role == "train" or not (loader is None or loader == []):
                loaders[role] = loader
    return loaders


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
    if type(loader.batch_sampler) is not data.BatchSampler:
        chosen = itertools.chain.from_iterable(loader.batch_sampler)
    else:
        sampler: Any = loader.batch_sampler.sampler
        chosen = itertools.chain(
            range(len(dataset)) if isinstance(sampler, _OVER_ALL_ROWS) else sampler
        )
    if not (positions := sorted(set(map(int, chosen)))):
        return _NO_ROWS
    # As one batch, so that a `collate_fn` pads all sequences to one length.
    whole = data.DataLoader(dataset, batch_sampler=[positions], collate_fn=loader.collate_fn)
    return next(iter(whole))


def _joined(*parts: Any) -> torch.Tensor:
    return torch.cat([torch.as_tensor(part) for part in parts])


def _is_own(hook: Any) -> bool:
    """Whether a hook is the user's: Lightning's own only raises."""
    return not getattr(hook, "__qualname__", "").startswith("DataHooks.")
