"""Evaluate a dictionary: from inputs to the matrix Φ."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._inputs.arrays import as_float


def evaluate(dictionary: nn.Module | None, inputs: Tensor) -> Tensor:
    """The features φ(x), with `inputs` cast to the dictionary's dtype. None is the identity."""
    if dictionary is None:
        return as_float(inputs)
    if inputs.is_floating_point() or not _takes_indices(dictionary):
        dtypes = (p.dtype for p in dictionary.parameters() if p.is_floating_point())
        inputs = inputs.to(next(dtypes, as_float(inputs).dtype))
    # The copy shields the caller's array from a module that works in place.
    features = dictionary(inputs.clone())
    if not isinstance(features, Tensor):
        raise ValueError(
            f"The dictionary must return a tensor shaped (rows, features), but returned a "
            f"{type(features).__name__}. Wrap it in a module that picks the tensor."
        )
    return as_float(features)


def evaluate_rows(dictionary: nn.Module | None, inputs: Tensor) -> Tensor:
    """Evaluate the dictionary, and refuse anything but a row of features for each input row."""
    try:
        features = evaluate(dictionary, inputs)
    except RuntimeError as error:
        if "shapes cannot be multiplied" not in str(error):
            raise
        raise ValueError(
            f"The dictionary does not fit rows shaped {tuple(inputs.shape[1:])} ({error}). "
            "Check the widths of its layers."
        ) from error
    if features.ndim == 2 and len(features) == len(inputs) and features.shape[1] > 0:
        return features
    if dictionary is None:
        raise ValueError(
            f"x must be shaped (rows, columns), with at least one column, but has rows shaped "
            f"{tuple(inputs.shape[1:])}. For a single column use x.reshape(-1, 1)."
        )
    raise ValueError(
        f"The dictionary must map {len(inputs)} rows to a tensor shaped ({len(inputs)}, "
        f"features), but gave {tuple(features.shape)}. End it with nn.Flatten(), say."
    )


@contextmanager
def evaluating(module: nn.Module | None, device: torch.device) -> Iterator[None]:
    """Enter eval mode, with no gradients or autocast. Each submodule gets its own mode back.

    Tensors made here are ordinary ones even under the caller's `inference_mode`, so that they
    can enter a backward pass later. The global random stream is put back too: a loader draws
    from it even when it does not shuffle.
    """
    module = nn.Identity() if module is None else module
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
            torch.random.fork_rng(devices=[]),
        ):
            yield
    finally:
        for part, training in modes:
            part.training = training


def _takes_indices(dictionary: nn.Module) -> bool:
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in dictionary.modules())
