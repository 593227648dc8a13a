"""Built-in dictionaries as plain data, so that a model file never has to name code."""

from typing import Any

from torch import nn

from ._base import Dictionary
from ._blocks import Blocks
from ._fixed import Fourier, Polynomial, Spline, Wavelet
from ._hinges import Hinges
from ._learned import MLP, RBF

_KINDS: dict[str, type[nn.Module]] = {
    "identity": nn.Identity,
    "polynomial": Polynomial,
    "fourier": Fourier,
    "spline": Spline,
    "wavelet": Wavelet,
    "hinges": Hinges,
    "rbf": RBF,
    "mlp": MLP,
}


def recipe_of(dictionary: nn.Module) -> dict[str, Any] | None:
    """The plain data that rebuilds `dictionary`, or None if some of it is the user's own code."""
    if isinstance(dictionary, Blocks):
        parts = [recipe_of(part) for part in dictionary.parts]
        return (
            {"kind": "blocks", "labels": dictionary.labels, "parts": parts} if all(parts) else None
        )
    for name, kind in _KINDS.items():
        if type(dictionary) is kind:
            arguments = dictionary._arguments() if isinstance(dictionary, Dictionary) else {}
            return {"kind": name, "arguments": arguments}
    return None


def rebuild(recipe: dict[str, Any]) -> nn.Module:
    if recipe["kind"] == "blocks":
        return Blocks([rebuild(part) for part in recipe["parts"]], recipe["labels"])
    return _KINDS[recipe["kind"]](**recipe["arguments"])
