"""From the `data` group of a config to the rows of a job."""

from functools import partial

from omegaconf import DictConfig

from .._data.split import Split
from .command import instantiate, plain

_OWN_DATA = (
    "For a function or class of your own, use data=custom data.source._target_={}, and give its "
    "arguments as +data.source.key=value."
)


def read_split(config: DictConfig, seed: int, has_body: bool) -> Split:
    """Read the rows. With a body as the dictionary, a source of the user's may give any inputs."""
    settings = plain(config)
    name = settings.pop("_target_")
    if source := settings.pop("source", None):
        if not isinstance(source, dict) or "_target_" not in source:
            raise ValueError(f"data.source is {source!r}. {_OWN_DATA.format('my.Thing')}")
        make = partial(instantiate, config.source)
        settings |= {"make": make, "name": source["_target_"], "has_body": has_body}
    remedy = "" if name.startswith("torch_pacbayes.") else _OWN_DATA.format(name)
    try:
        split = instantiate(DictConfig({"_target_": name}), seed=seed, **settings)
    except ValueError as error:
        if remedy and isinstance(error.__cause__, TypeError):
            error.add_note(remedy)
        raise
    if not isinstance(split, Split):
        raise ValueError(f"data._target_ cannot be {name}. {remedy}")
    return split
