"""From the `data` group of a config to the rows of a job."""

from collections.abc import Iterator
from contextlib import contextmanager

from omegaconf import DictConfig
from torch import nn

from .._data.split import Split
from ..dictionaries._blocks import has_body
from .command import WrongSettings, builder, instantiate, plain

_SOURCES_KEYS = "Give the arguments of a source as +data.source.key=value."
_OWN_DATA = f"For data of your own, use data=custom data.source._target_={{}}. {_SOURCES_KEYS}"


def read_split(config: DictConfig, seed: int, dictionary: nn.Module | None) -> Split:
    """Read the rows. With a body as the dictionary, a source of the user's may give any inputs."""
    settings = plain(config)
    name = settings.pop("_target_")
    remedy = "" if name.startswith("torch_pacbayes.") else _OWN_DATA.format(name)
    if source := settings.pop("source", None):
        if not isinstance(source, dict) or "_target_" not in source:
            raise ValueError(f"data.source is {source!r}. {_OWN_DATA.format('my.Thing')}")
        settings |= {
            "make": lambda: builder(config.source)(),  # late, since its import may fail too
            "name": source["_target_"],
            "has_body": has_body(dictionary),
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
