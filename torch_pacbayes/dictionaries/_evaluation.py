"""Evaluate a dictionary: from inputs to the matrix Φ."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor, fx, nn

from .._inputs.arrays import as_float
from .._inputs.batches import Batch, Examples
from .._inputs.parts import Inputs, Parts


def evaluate(dictionary: nn.Module | None, inputs: Inputs) -> Tensor:
    """The features φ(x), with `inputs` cast to the dictionary's dtype. None is the identity."""
    if isinstance(inputs, fx.Proxy):  # which has no dtype to branch on
        return cast(Tensor, inputs if dictionary is None else dictionary(inputs))
    if dictionary is None:
        assert not isinstance(inputs, Parts)
        return as_float(inputs)
    dtype = None
    for parameter in dictionary.parameters():  # a loop, which older torch can compile
        if parameter.is_floating_point():
            dtype = parameter.dtype
            break
    # A copy shields the caller's array from a module that works in place.
    if isinstance(inputs, Parts):
        inputs = inputs.map(
            lambda x: x.to(dtype=dtype if x.is_floating_point() else None, copy=True)
        )
        features = _call_on_parts(dictionary, inputs)
    elif inputs.is_floating_point() or not takes_indices(dictionary):
        features = dictionary(inputs.to(dtype or as_float(inputs).dtype, copy=True))
    else:
        features = dictionary(inputs.clone())
    if not isinstance(features, Tensor):
        raise ValueError(
            f"The dictionary must return a tensor shaped (rows, features), but returned a "
            f"{type(features).__name__}. Wrap it in a module that picks the tensor."
        )
    return as_float(features)


def evaluate_rows(
    dictionary: nn.Module | None, inputs: Inputs, y_shape: torch.Size | None = None
) -> Tensor:
    """Evaluate the dictionary, and refuse anything but rows of features (m, ..., p).

    Given `y_shape`, they must have the leading dimensions of y.
    """
    row_shape = tuple(inputs.shape[1:]) if isinstance(inputs, Tensor) else "as these parts are"
    try:
        features = evaluate(dictionary, inputs)
    except RuntimeError as error:
        if "shapes cannot be multiplied" not in str(error):
            raise
        raise ValueError(
            f"The dictionary does not fit rows shaped {row_shape} ({error}). "
            "Check the widths of its layers."
        ) from error
    leading = features.shape[:-1]
    fits_y = y_shape is None or y_shape[: len(leading)] == leading
    if leading[:1] == (len(inputs),) and features.shape[-1] > 0 and fits_y:
        return features
    if dictionary is None:
        raise ValueError(
            f"x must be shaped (rows, columns), with at least one column, but has rows shaped "
            f"{row_shape}. For a single column use x.reshape(-1, 1)."
        )
    raise ValueError(
        f"The dictionary must map {len(inputs)} rows to a tensor shaped ({len(inputs)}, "
        f"features), but gave {tuple(features.shape)}. End it with nn.Flatten(), say, or give a y "
        "for each step of a sequence."
    )


def evaluate_examples(
    dictionary: nn.Module | None, examples: Examples
) -> tuple[Batch, tuple[int, ...]]:
    """The rows of features that `examples` give, and the shape of y in one of them: () or (t,)."""
    features = evaluate_rows(dictionary, examples.x, examples.y.shape)
    rows: Any = Examples(features, examples.y, examples.weights)
    if features.ndim > 2 or (rows.weights is not None and rows.weights.ndim > 1):
        rows = rows.flattened(features.shape[:-1]).without_zero_weights()
    if rows.y.ndim > 2:
        raise ValueError(
            f"y must be shaped (n,) or (n, targets), but is {tuple(examples.y.shape)} where the "
            f"dictionary gave {tuple(features.shape)}. Give one y for each row of features."
        )
    responses = rows.y if rows.y.ndim == 2 else rows.y[:, None]
    return Batch(rows.x, responses, rows.weights), tuple(rows.y.shape[1:])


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


def _call_on_parts(module: nn.Module, parts: Parts) -> Any:
    """Call `module` on the whole dict or tuple, or on its items if `forward` lists those."""
    if getattr(module, "_hands_on_parts", False):
        return module(parts)
    x, inner = parts.nested, getattr(module, "_orig_mod", module)  # if `torch.compile` wrapped it
    parameters = inspect.signature(inner.forward).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if not isinstance(x, Mapping):
        return module(*x) if 1 < len(x) <= len(named) else module(x)
    if len(x) == 1 and _is_torchs_layer(inner):
        return module(*x.values())
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    keywords = {key: each for key, each in x.items() if takes_any or key in named}
    lacks_one = any(p.default is p.empty and name not in x for name, p in named.items())
    takes_only_keywords = takes_any and len(parameters) == 1
    is_asked_for = takes_only_keywords or any(name in x for name in named)
    return module(**keywords) if is_asked_for and not lacks_one else module(x)


def _is_torchs_layer(module: nn.Module) -> bool:
    """Whether the module starts with one of torch's own layers, which take no dict."""
    while type(module) is nn.Sequential and len(module):
        module = module[0]
    is_torchs = type(module).__module__.startswith("torch.nn.modules.")
    return is_torchs and not isinstance(module, nn.Identity)


def takes_indices(dictionary: nn.Module) -> bool:
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in dictionary.modules())
