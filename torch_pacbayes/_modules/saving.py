"""Model files: tensors and built-in types only, so that they load with `weights_only=True`."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from ..samplers._names import SAMPLERS, resolve_sampler
from .files import replacing
from .gibbs import GibbsAggregator

_FORMAT = "torch_pacbayes"
_VERSION = 1
_MODELS = {"gibbs": GibbsAggregator}


def save(model: GibbsAggregator, path: str | os.PathLike[str]) -> None:
    """Write `model` to `path`: its settings, its posterior and its dictionary's weights."""
    arguments = model._arguments() if isinstance(model, GibbsAggregator) else {}
    kind = _name_of(model, _MODELS)
    sampler: Any = resolve_sampler(arguments.pop("sampler"))
    contents = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": kind,
        "arguments": _plain(arguments),
        "sampler": _name_of(sampler, SAMPLERS),
        "sampler_arguments": _plain(asdict(sampler)),
        "dictionary": None if model.dictionary is None else type(model.dictionary).__name__,
        "state": dict(model.state_dict()),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(contents, file)


def load(
    path: str | os.PathLike[str],
    *,
    dictionary: nn.Module | None = None,
    map_location: torch.device | str | None = None,
) -> GibbsAggregator:
    """Read a model written by `save`, in eval mode, onto `map_location` (by default the CPU).

    A file holds the weights of your own dictionary but not its code. Pass a module of the same
    architecture as `dictionary`, and the weights are loaded into it.
    """
    contents = _read(path)
    dictionary = None if type(dictionary) is nn.Identity else dictionary
    if contents["dictionary"] is not None and dictionary is None:
        raise ValueError(
            f"{path} holds only the weights of its dictionary, a {contents['dictionary']}. "
            "Pass a module of the same architecture as `dictionary`."
        )
    if contents["dictionary"] is None and dictionary is not None:
        raise ValueError(f"{path} was saved with no dictionary of yours. Leave `dictionary` out.")
    sampler = SAMPLERS[contents["sampler"]](**contents["sampler_arguments"])
    model = _MODELS[contents["model"]](dictionary, sampler=sampler, **contents["arguments"])
    try:
        # Assigning keeps the saved dtype, which a copy into the given module could round.
        model.load_state_dict(contents["state"], assign=True)
    except RuntimeError as error:
        detail = " ".join(str(error).split())
        raise ValueError(
            f"{path} does not fit the dictionary given. Pass the architecture that was saved. "
            f"({detail})"
        ) from None
    return model.to(map_location or "cpu").eval()


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no model file at {path}. Check the path.")
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # torch raises half a dozen types for a file that is not its own
        contents = None
    if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
        raise ValueError(f"{path} is damaged, or was not written by torch_pacbayes.save.")
    if contents["version"] > _VERSION:
        raise ValueError(
            f"{path} has format {contents['version']}, and this torch_pacbayes reads up to "
            f"{_VERSION}. Upgrade it."
        )
    return contents


def _name_of(value: object, kinds: dict[str, Any]) -> str:
    for name, kind in kinds.items():
        if type(value) is kind:
            return name
    raise ValueError(
        f"save cannot rebuild a {type(value).__name__}. Save its state_dict() with torch.save."
    )


def _plain(arguments: dict[str, Any]) -> dict[str, Any]:
    """NumPy scalars as Python's own, since `weights_only` refuses them."""
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in arguments.items()}
