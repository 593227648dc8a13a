"""Save an aggregator to a file, and load it again without running any code from the file.

A model file holds only tensors and built-in types, so that it loads with `weights_only=True`. It
has the names of the model's class and of its sampler's, the arguments of both, and the
`state_dict`.

The model's *dictionary* is the module that maps its inputs to features. A built-in one is stored as
a *recipe*, the names and arguments from which it is rebuilt. A user's own module has no recipe, nor
has `Frozen`, so the user must pass such a dictionary to `load`.
"""

import os
from collections.abc import Collection
from dataclasses import asdict
from typing import Any, BinaryIO

import torch

from .._design.choices import plain_groups, plain_prior_weights
from .._fitting.settings import SAMPLERS, resolve_sampler
from .._storage.records import read_archive, write_archive
from .._support.files import replacing
from ..dictionaries._blocks import as_dictionary
from ..dictionaries._structure import rebuild, recipe_of
from .aggregator import Aggregator, DictionaryLike
from .exponential_weights import ExponentialWeightsAggregator
from .gibbs import GibbsAggregator
from .linear import GibbsLinear

_FORMAT = "torch_pacbayes model"  # tells a model file from a checkpoint or any other archive
# The classes that can be saved, under the names that a file knows them by.
_MODELS: dict[str, Any] = {
    "gibbs": GibbsAggregator,
    "gibbs_linear": GibbsLinear,
    "exponential_weights": ExponentialWeightsAggregator,
}


def save(model: Aggregator, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`: its settings, its posterior and its dictionary's parameters."""
    with replacing(path) as file:
        write_model(model, file)


def write_model(model: Aggregator, file: BinaryIO) -> None:
    """Write the contents of a model file to an open binary `file`.

    This refuses a user's subclass of a model or a sampler, and lazy parameters with no shape yet.
    """
    kind, arguments = _name_of(model, _MODELS), model._arguments()
    if any(map(torch.nn.parameter.is_lazy, model.parameters())):
        raise ValueError("The dictionary has seen no data, so it has no weights to save yet.")
    sampler: Any = resolve_sampler(arguments.pop("sampler"))
    # These two may be pandas series, which would lose their names in `_plain`.
    arguments["prior_weights"] = plain_prior_weights(arguments["prior_weights"])
    arguments["groups"] = plain_groups(arguments["groups"])
    contents = {
        "model": kind,
        "arguments": _plain(arguments),
        "sampler": _name_of(sampler, SAMPLERS),
        "sampler_arguments": _plain(asdict(sampler)),
        "dictionary": None if model.dictionary is None else type(model.dictionary).__name__,
        "recipe": None if model.dictionary is None else _plain(recipe_of(model.dictionary)),
        "state": dict(model.state_dict()),
    }
    write_archive(file, _FORMAT, contents)


def load(
    path: str | os.PathLike[str],
    *,
    dictionary: DictionaryLike = None,
    map_location: torch.device | str | None = None,
) -> Aggregator:
    """Read a model written by `save`, in eval mode, onto `map_location` (by default the CPU).

    A file holds the state of your own modules and of `Frozen`, but not their code. If the model's
    dictionary has any of those, pass a module of the same architecture as `dictionary`. The saved
    state is loaded into that module.
    """
    if not os.path.isfile(path):
        inside = os.path.join(path, "model.pt")
        remedy = f"Did you mean {inside}?" if os.path.isfile(inside) else "Check the path."
        raise FileNotFoundError(f"There is no model file at {path}. {remedy}")
    contents = read_archive(path, _FORMAT, "Copy it again, or save the model again.")
    dictionary = as_dictionary(dictionary)
    if dictionary is None and contents["recipe"] is not None:
        with torch.random.fork_rng(devices=[]):  # its random parameters are about to be replaced
            dictionary = rebuild(contents["recipe"])
    if contents["dictionary"] is not None and dictionary is None:
        raise ValueError(
            f"{path} holds only the weights of its dictionary, a {contents['dictionary']}. "
            "Pass a module of the same architecture as `dictionary`."
        )
    if contents["dictionary"] is None and dictionary is not None:
        raise ValueError(f"{path} was saved with no dictionary of yours. Leave `dictionary` out.")
    sampler = SAMPLERS[contents["sampler"]](**contents["sampler_arguments"])
    arguments = contents["arguments"] | ({} if dictionary is None else {"dictionary": dictionary})
    model = _MODELS[contents["model"]](sampler=sampler, **arguments)
    try:
        # Assigning keeps the saved dtype, which a copy into the given module could round.
        model.load_state_dict(contents["state"], assign=True)
    except RuntimeError as error:
        detail = " ".join(str(error).split())
        raise ValueError(
            f"{path} does not fit the dictionary given. Pass the architecture that was saved. "
            f"({detail})"
        ) from None
    model.to(map_location or "cpu")
    model._was_placed = map_location is not None  # otherwise a new fit moves to its data's device
    return model.eval()


def _name_of(value: object, kinds: dict[str, Any]) -> str:
    """Return the key of `value`'s exact class in `kinds`. A subclass could not be rebuilt."""
    for name, kind in kinds.items():
        if type(value) is kind:
            return name
    raise ValueError(
        f"save cannot rebuild a {type(value).__name__}. Save its state_dict() with torch.save."
    )


def _plain(value: Any) -> Any:
    """Convert a value to dicts, lists and scalars, since `weights_only` refuses NumPy's types."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Collection) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value
