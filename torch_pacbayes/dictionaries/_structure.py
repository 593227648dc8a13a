"""What a fit needs to know about a whole dictionary, however the user has composed it.

A dictionary is a module that maps inputs to features. It may be None (the identity), a built-in
`Dictionary`, the user's own module, a `Frozen` model, or `Blocks`, which puts the features of its
parts side by side. The functions here look through such a composition for three purposes:

- to name each feature and its group, which is the input or inputs that it is made of;
- to adapt the parts that depend on the range and scale of the training inputs, their *domain*;
- to write a built-in dictionary as plain data, so that a model file never has to name code.

An *input* is a column of the user's table. It becomes one *column* of x, or, if it holds
categories, an indicator column for each.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from torch import nn

from .._inputs.batches import Examples, Inputs
from .._support.messages import listed
from ._base import AdaptiveDictionary, Dictionary, Observer
from ._blocks import Blocks, Frozen, evaluate
from ._fixed import Fourier, Polynomial, Spline, Wavelet
from ._hinges import Hinges
from ._learned import MLP, RBF

_Origin = tuple[int, ...] | str
"""The columns of x that a feature is made of, or if those are unknown the name of its group."""
_Description = tuple[list[str], list[_Origin]]
"""Each feature's name, and each feature's origin. A list is empty if the module does not say."""

ALL_INPUTS = "(all inputs)"
"""The group of the features that are made of every input, as those of an `MLP` are."""
_MOST_NAMED = 3  # with no more inputs than this, that group is named as in "a*b*c" instead

# The classes that `load` can rebuild, under the names that model files give them.
_KINDS: dict[str, type[nn.Module]] = {
    kind.__name__.lower(): kind
    for kind in (nn.Identity, Polynomial, Fourier, Spline, Wavelet, Hinges, RBF, MLP)
}


# Names and groups.


def name_features(
    dictionary: nn.Module | None,
    example: Inputs,
    column_names: Sequence[str] | None,
    inputs: Sequence[str],
    count: int,
) -> tuple[list[str], list[str], list[_Origin]]:
    """Return a distinct name for each of the `count` features, its group's name, and its origin.

    `example` is a few rows of x, which show how many features each part gives. `column_names`
    defaults to x0, x1, …, and `inputs` has the name of the input that each column comes from.

    If the dictionary does not give `count` distinct names, the features are phi0, phi1, …. If it
    does not say what they are made of, each feature is a group of its own, under its own name.
    """
    columns = column_names or [f"x{j}" for j in range(len(inputs))]
    if dictionary is None:
        return list(columns), list(inputs), [(j,) for j in range(count)]
    _check_frozen_columns(dictionary, column_names)
    names, made_of = _describe(dictionary, example, columns)
    if len(names) != count or len(set(names)) != count:
        names = [f"phi{j}" for j in range(count)]
    made_of = made_of if len(made_of) == count else list(names)
    return names, _name_groups(made_of, inputs), made_of


def origins(module: nn.Module | None, example: Inputs, num_columns: int) -> list[_Origin] | None:
    """Return what each feature is made of, or None for a module that does not say."""
    _, made_of = _describe(module, example, [""] * num_columns)
    return made_of or None


def first_movable(module: nn.Module | None, made_of: Sequence[_Origin], derived: set[int]) -> int:
    """Return the first position from which it depends on the data which feature stands where.

    That is the first feature that is `made_of` a `derived` column, or of an indicator that a basis
    passes through. With none, it is the number of features.
    """
    bases = (each for each in _outermost(module) if isinstance(each, Fourier | Spline | Wavelet))
    columns = derived.union(*(each._indicators() for each in bases))
    is_movable = (not isinstance(each, str) and not columns.isdisjoint(each) for each in made_of)
    return next((j for j, each in enumerate(is_movable) if each), len(made_of))


def _describe(module: nn.Module | None, example: Inputs, columns: Sequence[str]) -> _Description:
    """Return the names that `module` gives its features, and what each feature is made of.

    `columns` names the columns of x. The user's own module can give its features names in an
    attribute `feature_names`. What they are made of is known only for the built-in dictionaries.
    """
    if module is None or type(module) is nn.Identity:
        return list(columns), [(j,) for j in range(len(columns))]
    if isinstance(module, Dictionary):
        return module._names(columns), list(module._columns(len(columns)))
    if isinstance(module, Blocks):
        return _describe_blocks(module, example, columns)
    given = getattr(module, "feature_names", None)
    names = list(map(str, given)) if isinstance(given, list | tuple) else []
    made_of = origins(module.module, example, len(columns)) if isinstance(module, Frozen) else None
    return names, made_of or []


def _describe_blocks(module: Blocks, example: Inputs, columns: Sequence[str]) -> _Description:
    """Join the names of the features of all the parts, and what each feature is made of.

    A part's label is its key in a dict, or is as in "phi2" for its position in a list. The label
    prefixes the part's names if it is a key, if names would repeat, or if the part has no names and
    its features are numbered. A lone feature then takes the bare label. The label also names the
    group of a part that does not say what its features are made of.
    """
    parts = [_describe(part, example, columns) for part in module.parts]
    given = [name for own_names, _ in parts for name in own_names]
    needs_labels = module.labels is not None or len(set(given)) < len(given)
    names, made_of = [], []
    for position, block in enumerate(module.blocks(example)):
        own_names, own_origins = parts[position]
        label = module.labels[position] if module.labels else f"phi{position}"
        made_of += own_origins or [label] * block.shape[-1]
        if own_names and not needs_labels:
            names += own_names
        elif block.shape[-1] == 1:
            names.append(label)
        else:
            names += [f"{label}.{name}" for name in own_names or range(block.shape[-1])]
    return names, made_of


def _name_groups(made_of: Sequence[_Origin], inputs: Sequence[str]) -> list[str]:
    """Name each feature's group after the inputs that it is made of, as in "a" or "a*b"."""
    distinct = set(inputs)

    @cache  # many features share an origin, which may list thousands of columns
    def name(origin: _Origin) -> str:
        if isinstance(origin, str):
            return origin
        used = dict.fromkeys(inputs[column] for column in origin)
        if len(used) == len(distinct) > _MOST_NAMED:
            return ALL_INPUTS
        joined = "*".join(used)
        # Brackets tell the product of a and b from an input that is itself called "a*b".
        return f"({joined})" if len(used) > 1 and joined in distinct else joined

    return list(map(name, made_of))


def _check_frozen_columns(dictionary: nn.Module, column_names: Sequence[str] | None) -> None:
    """Refuse data whose columns differ from those that a frozen aggregator was fitted on.

    A `Frozen` part is given a bare tensor, so the model inside it cannot match columns by name. An
    aggregator has the names of its training columns in `_input_layout`, and other modules pass.
    """
    for part in dictionary.modules():
        layout = getattr(part.module, "_input_layout", None) if isinstance(part, Frozen) else None
        expected = layout.input_names if layout else None
        if expected and column_names and tuple(expected) != tuple(column_names):
            raise ValueError(
                f"A frozen model was fitted on the columns {listed(expected)}, but the data has "
                f"{listed(column_names)}. Give it the same columns in the same order."
            )


# Adapting to the training rows.


@contextmanager
def adapted(dictionary: nn.Module | None, batches: Iterable[Examples]) -> Iterator[None]:
    """Adapt the `pending_parts` to the training rows, and undo that if the `with` block fails.

    Adapting takes one pass over `batches` of (x, y, weights), which are not read if no part is
    pending. It replaces a part's buffers and does not write to them, so the old ones can come back.
    """
    _check_enclosed_hinges(dictionary)
    earlier = {part: part._own_buffers() for part in pending_parts(dictionary)}
    try:
        if earlier:
            _adapt_parts(dictionary, batches)
        yield
    except BaseException:
        for part, buffers in earlier.items():
            part._buffers.update(buffers)
            part._observer = None
        raise


def pending_parts(dictionary: nn.Module | None, trained: bool = False) -> list[AdaptiveDictionary]:
    """Return the adaptive submodules that should take their domain from the rows of a new fit.

    A submodule keeps the domain that it has if it is inside a `Frozen`, if the user set the domain
    with `adapt`, or if parameters may have been trained on that domain. Those are its own
    parameters, or those of an enclosing module, which is what `trained` says in the recursion. The
    parameters of the other parts of a list or dict do not count, since they never see its features.
    """
    if dictionary is None or isinstance(dictionary, Frozen):
        return []
    if not isinstance(dictionary, Blocks | nn.ModuleList):
        trained = trained or bool(list(dictionary.parameters()))
    if isinstance(dictionary, AdaptiveDictionary):
        is_kept = dictionary._has_domain and (trained or dictionary._read("domain").is_pinned > 0)
        return [] if is_kept else [dictionary]
    return [part for child in dictionary.children() for part in pending_parts(child, trained)]


def is_learned(dictionary: nn.Module | None) -> bool:
    """Say whether the module has any parameter that an optimizer would train."""
    return dictionary is not None and any(p.requires_grad for p in dictionary.parameters())


def keeps_its_inputs(dictionary: nn.Module | None) -> bool:
    """Say whether a new fit leaves in place something that the dictionary knows of each column.

    That may be a domain that is kept, a frozen model, or parameters that already have a shape.
    The columns of x must then keep their meaning from one fit to the next.
    """
    if isinstance(dictionary, Blocks):
        return any(map(keeps_its_inputs, dictionary.parts))
    if isinstance(dictionary, AdaptiveDictionary):
        return not pending_parts(dictionary)
    parameters = () if dictionary is None else dictionary.parameters()
    return isinstance(dictionary, Frozen) or not all(map(nn.parameter.is_lazy, parameters))


def _adapt_parts(dictionary: nn.Module | None, batches: Iterable[Examples]) -> None:
    """Run the dictionary on `batches`, and set each pending part's domain from what reached it.

    A part may come after other layers, so only running the dictionary shows what its inputs are.
    """
    observers = {part: Observer(part._num_landmarks) for part in pending_parts(dictionary)}
    for part, observer in observers.items():
        part._buffers.update(part._blank_buffers(part._device))
        observer.may_resize = any(part is each for each in _outermost(dictionary))
        part._observer = observer  # each forward call of the part now shows the observer its inputs
    for inputs, y, _ in batches:
        for observer in observers.values():
            observer.y = y
        evaluate(dictionary, inputs)
    for part, observer in observers.items():
        part._observer = None
        if observer.moments is not None:  # or else the dictionary never called this part
            part._settle(observer)


def _outermost(dictionary: nn.Module | None) -> list[nn.Module | None]:
    """Return the parts of a list or dict, at any depth, or else the dictionary itself."""
    if isinstance(dictionary, Blocks):
        return [each for part in dictionary.parts for each in _outermost(part)]
    return [dictionary]


def _check_enclosed_hinges(dictionary: nn.Module | None) -> None:
    """Refuse a pending `Hinges` inside a trainable module, whose layers may depend on its width."""
    for part in _outermost(dictionary):
        if is_learned(part) and any(isinstance(each, Hinges) for each in pending_parts(part)):
            raise ValueError(
                f"The number of features of the Hinges inside this {type(part).__name__} depends "
                "on the data, and its layers need to know it. Call the Hinges' adapt(x, y) first."
            )


# Saving and loading.


def recipe_of(dictionary: nn.Module) -> dict[str, Any] | None:
    """Return the plain data from which `rebuild` makes `dictionary` again, without its state.

    Returns None if any part is not exactly one of the `_KINDS`, as the user's own module is not.
    """
    if isinstance(dictionary, Blocks):
        parts = [recipe_of(part) for part in dictionary.parts]
        recipe = {"kind": "blocks", "labels": dictionary.labels, "parts": parts}
        return recipe if all(parts) else None
    for name, kind in _KINDS.items():
        if type(dictionary) is kind:
            arguments = dictionary._arguments() if isinstance(dictionary, Dictionary) else {}
            return {"kind": name, "arguments": arguments}
    return None


def rebuild(recipe: dict[str, Any]) -> nn.Module:
    """Construct the dictionary that `recipe_of` described. The caller then loads its state."""
    if recipe["kind"] == "blocks":
        return Blocks([rebuild(part) for part in recipe["parts"]], recipe["labels"])
    return _KINDS[recipe["kind"]](**recipe["arguments"])
