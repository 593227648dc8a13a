"""How any dictionary is run, and the two modules that make one dictionary out of others.

A dictionary is a module φ that maps inputs x to features φ(x), and None stands for the identity.
Since it may be the user's own module, `evaluate` and its relatives adapt the inputs to it, and
check what it returns. x need not be a table:

- for the user's own module it may be `Parts`, a dict or tuple of tensors, such as tokens and their
  mask;
- one *example*, an item of x, may be a sequence. Each of its steps then gives one *row* of
  features, with its own y.

`Blocks` puts the features of a list or dict of modules side by side, and `Frozen` turns a trained
model into features, so that several such models can be aggregated.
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

# Composing dictionaries.


def as_dictionary(dictionary: Any) -> nn.Module | None:
    """Convert what the user passed as `dictionary` to one module, or to None for the identity."""
    return None if dictionary is None or type(dictionary) is nn.Identity else _as_module(dictionary)


def has_body(dictionary: nn.Module | None) -> bool:
    """Say whether any of the dictionary is the user's own module, whose x may have any form.

    A `Frozen` model counts as the user's own, and so does a subclass of a built-in dictionary.
    """
    if isinstance(dictionary, Blocks):
        return any(map(has_body, dictionary.parts))
    if isinstance(dictionary, Dictionary):
        return not type(dictionary).__module__.startswith(__package__)
    return dictionary is not None and not isinstance(dictionary, nn.Identity)


def takes_indices(dictionary: nn.Module) -> bool:
    """Say whether the dictionary contains an embedding, so that integer inputs must stay so."""
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in dictionary.modules())


class Frozen(nn.Module):
    """A copy of a trained `module` that stays in eval mode and is never trained again.

    Its output (n,) or (n, ...) becomes one feature or several. Fit the aggregator on other rows
    than those that trained the module, or it will trust whichever model overfitted most.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise ValueError(f"Frozen takes an nn.Module, but got {type(module).__name__}.")
        self.module = copy.deepcopy(module).requires_grad_(False).eval()

    def train(self, mode: bool = True) -> Self:
        """Record the mode, but leave the copied module in eval mode."""
        self.training = mode
        return self

    def forward(self, x: Data) -> Tensor:
        """Return the module's outputs on `x`, flattened to features (n, p)."""
        outputs = evaluate(self.module, as_inputs(x, has_body=isinstance(x, Mapping)))
        return outputs.flatten(1) if outputs.ndim > 1 else outputs[:, None]


class Blocks(nn.Module):
    """Several modules as one dictionary, with their features side by side.

    Each of these modules, the `parts`, gives one feature (n,), or a block of them (n, ..., width).
    `labels` has their keys if the user gave a dict, and is None for a list. The parts have nothing
    to do with the class `Parts`, which is a form of x.
    """

    def __init__(self, parts: list[nn.Module], labels: list[str] | None) -> None:
        super().__init__()
        self.parts, self.labels = nn.ModuleList(parts), labels

    def forward(self, x: Inputs) -> Tensor:
        """Return the features of all the parts, joined along the last dimension."""
        return torch.cat(self.blocks(x), dim=-1)

    def blocks(self, x: Inputs) -> list[Tensor]:
        """Return each part's features (n, ..., width), and refuse any that cannot be joined.

        On a table of floats each part must give one row for each row of `x`. On other inputs the
        parts may give sequences, whose leading dimensions must be those of the first part.
        """
        blocks: list[Tensor] = []
        is_table = isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()
        for position, part in enumerate(self.parts):
            block = evaluate(part, x)
            blocks.append(block[:, None] if block.ndim == 1 else block)
            shape = blocks[-1].shape
            leading = (len(x),) if is_table else blocks[0].shape[:-1]
            if shape[:1] != (len(x),) or shape[:-1] != leading:
                raise ValueError(
                    f"Part {self.labels[position] if self.labels else position!r} of the "
                    f"dictionary must map {len(x)} rows to a tensor shaped ({len(x)},) or "
                    f"({len(x)}, features), or to sequences as long as the other parts', "
                    f"but gave {tuple(shape)}."
                )
        return blocks


def _as_module(value: Any) -> nn.Module:
    """Return a module as it is, and a list or dict of them, nested to any depth, as `Blocks`."""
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


# Running a dictionary.


def evaluate(dictionary: nn.Module | None, inputs: Inputs) -> Tensor:
    """Return the features φ(x) as floats, in whatever shape the dictionary gives them.

    The inputs are cast to the dtype of the dictionary's first floating-point parameter, if it has
    one. Integers stay as they are inside `Parts`, and for a dictionary with an embedding. The
    dictionary is given a copy, which shields the caller's array from work done in place. Under
    `torch.fx` the inputs are neither cast nor copied.
    """
    if isinstance(inputs, fx.Proxy):  # torch.fx is tracing, and a proxy has no dtype to branch on
        return cast(Tensor, inputs if dictionary is None else dictionary(inputs))
    if dictionary is None:
        assert not isinstance(inputs, Parts)
        return as_float(inputs)
    dtype = None
    for parameter in dictionary.parameters():  # older torch can compile a loop, but not `next`
        if parameter.is_floating_point():
            dtype = parameter.dtype
            break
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
    """Return the features (m, ..., p) of m examples, and refuse any other shape with a remedy.

    If `y_shape` is given, it must start with all but the last of the features' dimensions.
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
    """Turn `examples` into a batch of features (m, p), y (m, t) and sample weights (m,) or None.

    Sequences are flattened to a row for each step, less the steps whose sample weight is zero. Also
    returns the shape that the user's y has in one row, () or (t,), which predictions follow.
    """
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
    """Put `module` in eval mode for the block, and turn off gradients and autocast on `device`.

    Afterwards each submodule gets its own mode back. The CPU's global random stream is put back
    too, since a loader draws from it even when it does not shuffle. Tensors made in the block are
    ordinary ones even under the caller's `inference_mode`, so they can enter a backward pass later.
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
    """Call `module` on a dict or tuple of tensors, in the way that its `forward` expects.

    - `Blocks` and `Frozen` get the `Parts` unchanged, and hand them on to their own modules.
    - A tuple is unpacked if it has several items, and `forward` has a parameter for each.
    - The only value of a dict is passed alone to one of torch's own layers.
    - A dict is passed as keywords if `forward` names one of its keys or takes only `**kwargs`,
      and if no required parameter is missing. Keys that `forward` cannot take are dropped.
    - In every other case the whole dict or tuple is the one argument.
    """
    inner = getattr(module, "_orig_mod", module)  # in case `torch.compile` has wrapped the module
    if isinstance(inner, (Blocks, Frozen)):
        return module(parts)
    x = parts.nested
    parameters = inspect.signature(inner.forward).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if not isinstance(x, Mapping):
        return module(*x) if 1 < len(x) <= len(named) else module(x)
    if len(x) == 1 and _starts_with_torch_layer(inner):
        return module(*x.values())
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    wants_keywords = (takes_any and len(parameters) == 1) or any(name in x for name in named)
    lacks_one = any(p.default is p.empty and name not in x for name, p in named.items())
    keywords = {key: each for key, each in x.items() if takes_any or key in named}
    return module(**keywords) if wants_keywords and not lacks_one else module(x)


def _starts_with_torch_layer(module: nn.Module) -> bool:
    """Say whether the module's first layer is one of torch's own, which cannot take a dict."""
    while type(module) is nn.Sequential and len(module):
        module = module[0]
    is_from_torch = type(module).__module__.startswith("torch.nn.modules.")
    return is_from_torch and not isinstance(module, nn.Identity)
