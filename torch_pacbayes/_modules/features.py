"""Evaluate a dictionary: from inputs to the matrix Φ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .inputs import as_float, check_finite

_BATCH_ROWS = 4096


def evaluate(dictionary: nn.Module | None, inputs: Tensor) -> Tensor:
    """φ(x), with `inputs` cast to the dictionary's dtype. None is the identity."""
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


def evaluate_in_batches(
    dictionary: nn.Module | None, inputs: Tensor, names: Sequence[str] | None, device: torch.device
) -> Iterator[Tensor]:
    """Φ on `device`, as checked batches of rows shaped (m, p)."""
    check_finite(inputs, "x", names)
    for start in range(0, len(inputs), _BATCH_ROWS):
        batch = inputs[start : start + _BATCH_ROWS].to(device)
        features = evaluate(dictionary, batch)
        if features.ndim != 2 or len(features) != len(batch) or features.shape[1] == 0:
            if dictionary is None:
                raise ValueError(
                    f"x must be shaped (rows, columns), with at least one column, but is "
                    f"{tuple(inputs.shape)}. For a single column use x.reshape(-1, 1)."
                )
            raise ValueError(
                f"The dictionary must map {len(batch)} rows to a tensor shaped ({len(batch)}, "
                f"features), but gave {tuple(features.shape)}. End it with nn.Flatten(), say."
            )
        if dictionary is not None:
            check_finite(features, "The dictionary's output", first_row=start)
        yield features


@contextmanager
def evaluating(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Eval mode with no gradients and no autocast. Each submodule gets its own mode back.

    Tensors made here are ordinary ones even under the caller's `inference_mode`, so that they
    can enter a backward pass later.
    """
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            yield
    finally:
        for part, training in modes:
            part.training = training


def _takes_indices(dictionary: nn.Module) -> bool:
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in dictionary.modules())
