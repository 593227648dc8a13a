"""The names of any dictionary's features.

The group of each of a dictionary's features: the input, or the inputs, that it is made of.

Show the training inputs to the parts of a dictionary that depend on their range.

Built-in dictionaries as plain data, so that a model file never has to name code.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from torch import Tensor, nn

from .._inputs.batches import Examples, Inputs
from .._support.messages import listed
from ._base import AdaptiveDictionary, Dictionary, Observer
from ._blocks import Blocks, Frozen, evaluate
from ._fixed import Fourier, Polynomial, Spline, Wavelet
from ._hinges import Hinges
from ._learned import MLP, RBF


def name_features(
    dictionary: nn.Module | None, example: Inputs, input_names: Sequence[str] | None, count: int
) -> list[str]:
    """Give `count` features distinct names. `example` is a few rows, which show blocks' widths."""
    for part in dictionary.modules() if dictionary is not None else ():
        _check_frozen_columns(part, input_names)
    num_inputs = example.shape[1:].numel() if isinstance(example, Tensor) else 0
    columns = input_names or [f"x{j}" for j in range(num_inputs)]
    names = _own_names(dictionary, example, columns)
    if names is None or len(names) != count or len(set(names)) != count:
        return [f"phi{j}" for j in range(count)]
    return names


def _own_names(
    module: nn.Module | None, example: Inputs, columns: Sequence[str]
) -> list[str] | None:
    if module is None or type(module) is nn.Identity:
        return list(columns)
    if isinstance(module, Dictionary):
        return module._names(columns)
    if isinstance(module, Blocks):
        return _block_names(module, example, columns)
    own = getattr(module, "feature_names", None)
    return list(map(str, own)) if isinstance(own, list | tuple) else None


def _block_names(module: Blocks, example: Inputs, columns: Sequence[str]) -> list[str]:
    """Name the blocks' features, under a dict's keys, or a list's positions if need be."""
    parts = [_own_names(part, example, columns) for part in module.parts]
    named = [name for own in parts for name in own or ()]
    needs_labels = module.labels is not None or len(set(named)) < len(named)
    names = []
    for position, (own, block) in enumerate(zip(parts, module.blocks(example), strict=True)):
        label = module._label(position)
        if own is not None and not needs_labels:
            names += own
        elif block.shape[-1] == 1:
            names.append(label)
        else:
            names += [f"{label}.{name}" for name in own or range(block.shape[-1])]
    return names


def _check_frozen_columns(part: nn.Module, input_names: Sequence[str] | None) -> None:
    """Refuse other columns than a frozen aggregator's, which cannot match them by name."""
    expected = getattr(part.module, "_input_names", None) if isinstance(part, Frozen) else None
    if expected and input_names and tuple(expected) != tuple(input_names):
        raise ValueError(
            f"A frozen model was fitted on the columns {listed(expected)}, but the data has "
            f"{listed(input_names)}. Give it the same columns in the same order."
        )


Origin = tuple[int, ...] | str
"""The columns of x that a feature is made of, or if those are unknown the name of its group."""

ALL_INPUTS = "(all inputs)"
_MOST_NAMED = 3  # inputs, in the name of a group that has them all


def name_groups(
    dictionary: nn.Module | None, example: Inputs, inputs: Sequence[str], names: Sequence[str]
) -> list[str]:
    """The group of each feature in `names`. `inputs` has the name of each column's input."""
    if dictionary is None:
        return list(inputs)
    distinct = set(inputs)

    @cache
    def name(origin: Origin) -> str:
        if isinstance(origin, str):
            return origin
        own = dict.fromkeys(inputs[column] for column in origin)
        if len(own) == len(distinct) > _MOST_NAMED:
            return ALL_INPUTS
        joined = "*".join(own)
        return f"({joined})" if len(own) > 1 and joined in distinct else joined

    found = origins(dictionary, example, len(inputs))
    return list(names if found is None or len(found) != len(names) else map(name, found))


def origins(module: nn.Module | None, example: Inputs, num_columns: int) -> Sequence[Origin] | None:
    """Each feature's origin, or None for a module that does not say."""
    if module is None or type(module) is nn.Identity:
        return [(column,) for column in range(num_columns)]
    if isinstance(module, Dictionary):
        return module._columns(num_columns)
    if isinstance(module, Frozen):
        return origins(module.module, example, num_columns)
    if not isinstance(module, Blocks):
        return None
    found: list[Origin] = []
    for position, block in enumerate(module.blocks(example)):
        own = origins(module.parts[position], example, num_columns)
        found += own or [module._label(position)] * block.shape[-1]
    return found


def is_learned(dictionary: nn.Module | None) -> bool:
    return dictionary is not None and any(p.requires_grad for p in dictionary.parameters())


def keeps_its_inputs(dictionary: nn.Module | None) -> bool:
    """Whether a new fit leaves in place something that was learned of each input column."""
    if isinstance(dictionary, Blocks):
        return any(map(keeps_its_inputs, dictionary.parts))
    if isinstance(dictionary, AdaptiveDictionary):
        return not pending_parts(dictionary)
    parameters = () if dictionary is None else dictionary.parameters()
    return isinstance(dictionary, Frozen) or not all(map(nn.parameter.is_lazy, parameters))


def pending_parts(dictionary: nn.Module | None, trained: bool = False) -> list[AdaptiveDictionary]:
    """The parts that should take their domain from the rows of a new fit.

    A part keeps the domain that it has if the user pinned it, or if parameters were trained on it.
    """
    if dictionary is None or isinstance(dictionary, Frozen):
        return []
    if not isinstance(dictionary, Blocks | nn.ModuleList):
        trained = trained or any(True for _ in dictionary.parameters())
    if isinstance(dictionary, AdaptiveDictionary):
        domain = dictionary._domain
        return [dictionary] if domain is None or not (trained or domain.is_pinned > 0) else []
    return [part for child in dictionary.children() for part in pending_parts(child, trained)]


@contextmanager
def adapted(dictionary: nn.Module | None, batches: Iterable[Examples]) -> Iterator[None]:
    """Adapt the pending parts in one pass over `batches`, and undo that if the block fails."""
    _check_enclosed(dictionary)
    parts = pending_parts(dictionary)
    earlier = [(part, part._own_buffers()) for part in parts]
    try:
        if parts:
            _observe(dictionary, parts, batches)
        yield
    except BaseException:
        for part, buffers in earlier:
            part._buffers.update(buffers)
        raise


def _check_enclosed(dictionary: nn.Module | None) -> None:
    """Refuse a part whose width is yet to be known, if layers beside it may depend on that."""
    if isinstance(dictionary, Blocks):
        for part in dictionary.parts:
            _check_enclosed(part)
    elif is_learned(dictionary) and any(isinstance(p, Hinges) for p in pending_parts(dictionary)):
        raise ValueError(
            f"The number of features of the Hinges inside this {type(dictionary).__name__} depends "
            "on the data, and its layers need to know it. Call the Hinges' adapt(x, y) first."
        )


def _observe(
    dictionary: nn.Module | None, parts: list[AdaptiveDictionary], batches: Iterable[Examples]
) -> None:
    observers = [Observer(part._num_landmarks) for part in parts]
    try:
        for part, observer in zip(parts, observers, strict=True):
            part._domain, part._observer = None, observer
        for inputs, y, _ in batches:
            for observer in observers:
                observer.y = y
            evaluate(dictionary, inputs)
    finally:
        for part in parts:
            part._observer = None
    for part, observer in zip(parts, observers, strict=True):
        if observer.moments is not None:  # or else the dictionary never called this part
            part._settle(observer)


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
