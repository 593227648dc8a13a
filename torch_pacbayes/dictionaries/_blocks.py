"""Evaluate a dictionary: from inputs to the matrix Φ.

Trained models as functions to aggregate.

A list or dict of modules as one dictionary.
"""

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, cast

import torch
from torch import Tensor, fx, nn

from .._inputs.arrays import Data, as_float
from .._inputs.batches import Batch, Examples, Inputs, Parts, as_inputs
from ._base import Dictionary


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


class Frozen(nn.Module):
    """A copy of a trained `module` that stays in eval mode and is never trained again.

    Its output (n,) or (n, ...) becomes one feature or several. Fit the aggregator on other rows
    than those that trained the module, or it will trust whichever model overfitted most.
    """

    _hands_on_parts = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise ValueError(f"Frozen takes an nn.Module, but got {type(module).__name__}.")
        self.module = copy.deepcopy(module).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        return self

    def forward(self, x: Data) -> Tensor:
        """The module's outputs, as features (n, p)."""
        outputs = evaluate(self.module, as_inputs(x, has_body=isinstance(x, Mapping)))
        return outputs.flatten(1) if outputs.ndim > 1 else outputs[:, None]


class Blocks(nn.Module):
    """The features of several modules side by side. Each gives (n,) or (n, ..., width)."""

    _hands_on_parts = True

    def __init__(self, parts: list[nn.Module], labels: list[str] | None) -> None:
        super().__init__()
        self.parts, self.labels = nn.ModuleList(parts), labels

    def forward(self, x: Inputs) -> Tensor:
        return torch.cat(self.blocks(x), dim=-1)

    def _label(self, position: int) -> str:
        """What a part is called in the names of features and groups."""
        return self.labels[position] if self.labels else f"phi{position}"

    def blocks(self, x: Inputs) -> list[Tensor]:
        blocks: list[Tensor] = []
        is_table = isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()
        for position, part in enumerate(self.parts):
            block = evaluate(part, x)
            block = block[:, None] if block.ndim == 1 else block
            leading = (len(x),) if is_table else (blocks or [block])[0].shape[:-1]
            if block.shape[:1] != (len(x),) or block.shape[:-1] != leading:
                raise ValueError(
                    f"Part {self.labels[position] if self.labels else position!r} of the "
                    f"dictionary must map {len(x)} rows to a tensor shaped ({len(x)},) or "
                    f"({len(x)}, features), or to sequences as long as the other parts', "
                    f"but gave {tuple(block.shape)}."
                )
            blocks.append(block)
        return blocks


def has_body(dictionary: nn.Module | None) -> bool:
    """Whether any of the dictionary is a user's own module, whose inputs may have any form."""
    if isinstance(dictionary, Blocks):
        return any(map(has_body, dictionary.parts))
    is_ours = isinstance(dictionary, Dictionary) and type(dictionary).__module__.startswith(
        __package__
    )
    return not (dictionary is None or is_ours or isinstance(dictionary, nn.Identity))


def as_dictionary(dictionary: Any) -> nn.Module | None:
    """What a user passed as `dictionary`, as one module, or None for the identity."""
    return None if dictionary is None or type(dictionary) is nn.Identity else _as_module(dictionary)


def _as_module(value: Any) -> nn.Module:
    if isinstance(value, Mapping | nn.ModuleDict) and len(value):
        return Blocks([_as_module(part) for part in value.values()], list(map(str, value)))
    if isinstance(value, list | tuple | nn.ModuleList) and len(value):
        return Blocks([_as_module(part) for part in value], None)
    if isinstance(value, nn.Module):
        return value
    raise ValueError(
        f"dictionary must be an nn.Module, a non-empty list or dict of them, or None, but holds "
        f"a {type(value).__name__}. Wrap a function in a module, and pass the data to fit(x, y)."
    )
