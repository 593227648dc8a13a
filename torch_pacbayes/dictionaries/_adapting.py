"""Show the training inputs to the parts of a dictionary that depend on their range."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn

from .._inputs.batches import Examples
from ._base import AdaptiveDictionary, Observer
from ._blocks import Blocks
from ._evaluation import evaluate
from ._frozen import Frozen
from ._hinges import Hinges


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
