"""From the `data` group of a config to the rows of a job."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from omegaconf import DictConfig
from torch import nn

from .._data.split import Split
from .._likelihoods import is_classifier
from .._modules.aggregator import Aggregator
from .._modules.fits import encoding_of
from ..dictionaries._blocks import has_body
from .command import WrongSettings, builder, instantiate, plain
from .job import Job

_SOURCES_KEYS = "Give the arguments of a source as +data.source.key=value."
_OWN_DATA = f"For data of your own, use data=custom data.source._target_={{}}. {_SOURCES_KEYS}"


def read_split(config: DictConfig, seed: int, model: Aggregator, resumed: Job | None) -> Split:
    """Read the rows, as the job that is `resumed` read them if there is one.

    Release 1 named some of a file's features otherwise, and its chains know them by position.
    """
    if resumed is None or not config._target_.endswith(".from_table"):
        return _read(config, seed, model)
    split = None
    with suppress(ValueError):  # release 1 may have read it, and else the last line repeats this
        if (split := _read(config, seed, model)).digest() == resumed["data"]:
            return split
    with suppress(ValueError):
        if (older := _read(config, seed, model, as_release_1=True)).digest() == resumed["data"]:
            return older
    return split or _read(config, seed, model)


def _read(config: DictConfig, seed: int, model: Aggregator, **more: Any) -> Split:
    """With a body as the dictionary, a source of the user's may give any inputs."""
    settings = plain(config) | more
    name = settings.pop("_target_")
    remedy = "" if name.startswith("torch_pacbayes.") else _OWN_DATA.format(name)
    if is_classifier(model.likelihood) and name.endswith((".from_table", ".from_source")):
        settings["has_classes"] = True
    if source := settings.pop("source", None):
        if not isinstance(source, dict) or "_target_" not in source:
            raise ValueError(f"data.source is {source!r}. {_OWN_DATA.format('my.Thing')}")
        settings |= {
            "make": lambda: builder(config.source)(),  # late, since its import may fail too
            "name": source["_target_"],
            "has_body": has_body(model.dictionary),
            "encoding": encoding_of(model),
        }
        remedy = _SOURCES_KEYS
    try:
        split = instantiate(DictConfig({"_target_": name}), **{"seed": seed} | settings)
    except WrongSettings as error:
        if remedy:
            error.add_note(remedy)
        raise
    if not isinstance(split, Split):
        raise ValueError(f"data._target_ cannot be {name}. {remedy}")
    if is_classifier(model.likelihood) and not split.train.classes:
        raise ValueError(
            f"model.likelihood={model.likelihood} needs classes, and this simulation gives a "
            "continuous y. Use data=table or data=custom."
        )
    return split


@contextmanager
def trying_rows(dictionary: nn.Module | None, remedy: str) -> Iterator[None]:
    """Make one line of what a user's own module raises on the first rows that it is given."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError, KeyError) as error:
        if not has_body(dictionary):
            raise
        raise ValueError(
            f"The dictionary cannot take these rows ({type(error).__name__}: {error}). {remedy}"
        ) from error
