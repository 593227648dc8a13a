"""A source of the user's own as the rows of a job. Checkpoints name `from_source` by its path."""

import random
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException

from .._inputs.batches import split_batch
from .._inputs.encoding import Encoding
from .classes import as_classes
from .in_memory import as_rows, encoder_of, require_alike, unpacked
from .loaders import is_data_module, is_dataset, loaders_of, read_whole
from .split import Rows, Split, check_test_fraction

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
