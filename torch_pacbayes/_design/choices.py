"""The three arguments by which a user speaks of single features, and how they are resolved.

- `always_include` lists the features that are in every model that the sampler visits.
- `groups` says which features are reported on together. Without it each feature has an *automatic*
  group, which is the input or inputs that it is made of, such as "age" or "age*town".
- `prior_weights` makes some features likelier than others to be selected. A weight of 0 leaves a
  feature out of the fit.

Each comes in many forms: lists, arrays, mappings or pandas series, of names or of indices. The
`plain_` functions check the form before any data is seen. Once the p features have names,
`resolve_choices` turns all three arguments into indices, or into a value for each feature.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._inputs.arrays import is_pandas
from .._support.messages import listed, suggestions, warn
from ..dictionaries._structure import ALL_INPUTS

GroupsLike = Any
"""None, a label for each feature, or a mapping from a label to features."""
PriorWeightsLike = Any
"""None, "groups", a number for each feature, or a mapping from features or groups to numbers."""
_Names = Sequence[str]
"""A name for each of the p features: its own, or that of its group."""

# The largest ratio of two prior weights. The compiled sampler rounds far smaller odds to zero.
_WIDEST_RATIO = 1e30


@dataclass(frozen=True)
class Choices:
    """The arguments `always_include`, `groups` and `prior_weights`, laid out over p features."""

    always_include: Sequence[int]  # indices, which may repeat
    labels: Sequence[str] | None  # each feature's group, or None if that is always its own name
    prior_weights: Sequence[float] | None  # each feature's, or None if no numbers were given
    shares_weight: bool  # whether the features of each group share one unit of weight instead
    unused: Sequence[int] = ()  # features that the fit itself leaves out
    powers: Sequence[tuple[int, int]] = ()  # features such as a², each with the one such as a


def resolve_choices(
    always_include: Any,
    groups: GroupsLike,
    prior_weights: PriorWeightsLike,
    names: _Names,
    automatic: _Names,
    num_fixed: int,
) -> Choices:
    """Find the features that the three arguments name, and refuse choices that conflict.

    `names` has each feature's name, and `automatic` the name of its automatic group. Only the
    first `num_fixed` features stand where they would in any data, so only those have an index. A
    list may also end there, and each later feature then takes after its input.
    """
    included = find_features(always_include, names, "always_include", num_fixed)
    labels = _group_labels(plain_groups(groups), names, automatic, num_fixed)
    given, weights = plain_prior_weights(prior_weights), None
    if isinstance(given, dict):
        named = _named_weights(given, _Lookup("prior_weights", names, num_fixed, automatic, labels))
        weights = [named.get(feature, 1.0) for feature in range(len(names))]
        _warn_of_products(named, automatic)
    elif isinstance(given, list):
        weights = _one_each("prior_weights", given, names, automatic, num_fixed)
    if weights is not None:
        _check_range(weights)
        if clashing := [names[j] for j in included if weights[j] == 0]:
            raise ValueError(
                f"always_include has {listed(clashing)}, which prior_weights leaves out with a "
                "weight of 0. Change one of the two."
            )
    return Choices(included, None if labels == list(names) else labels, weights, given == "groups")


def find_features(
    wanted: Any, names: _Names, key: str = "features", num_fixed: float = math.inf
) -> list[int]:
    """Return the positions in `names` of the features that the user gave as the argument `key`.

    `wanted` is a name or an index, a collection of those, or a mask with a boolean for each
    feature. The name of a column of categories stands for all of its indicators.
    """
    wanted = _plain(wanted)
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    is_mask = len(wanted) == len(names) and all(isinstance(w, bool | np.bool_) for w in wanted)
    if is_mask or not wanted:
        return [position for position, chosen in enumerate(wanted) if chosen]
    lookup = _Lookup(key, names, num_fixed)
    return [position for feature in wanted for position in lookup.find(feature)]


def plain_groups(groups: GroupsLike) -> list[str] | dict[str, list[Any]] | None:
    """Check the form of `groups`, and return it in Python's own types, which a model file can hold.

    The result is None, a label for each feature, or a mapping from a label to names and indices.
    """
    if groups is None:
        return None
    if _is_named_series(groups):  # it maps each feature to its label, so turn it round
        members = _members(_as_labels(groups.tolist()))
        groups = {label: list(groups.index[each]) for label, each in members.items()}
    if isinstance(groups, Mapping):
        keys = (_plain(each) if _is_many(each) else [each] for each in groups.values())
        pairs = zip(_as_labels(groups), keys, strict=True)
        return {label: list(map(_as_key, each)) for label, each in pairs}
    if _is_ordered(groups):
        return _as_labels(_plain(groups))
    raise ValueError(
        f"groups must be a label for each feature, or a mapping from a label to features, but got "
        f"{groups!r}."
    )


def plain_prior_weights(weights: PriorWeightsLike) -> list[float] | dict[Any, float] | str | None:
    """Check the form and the values of `prior_weights`, and return it in Python's own types.

    The result is None, "groups", a weight for each feature, or a mapping from names and indices to
    weights. A model file can hold any of those.
    """
    if weights is None or (isinstance(weights, str) and weights == "groups"):
        return weights
    if isinstance(weights, Mapping) or _is_named_series(weights):
        return {_as_key(key): _as_weight(each, repr(key)) for key, each in weights.items()}
    if not _is_ordered(weights):
        raise ValueError(
            'prior_weights must be "groups", a number for each feature, or a mapping from features '
            f"or groups to numbers, but got {weights!r}."
        )
    numbers = [_as_weight(each, f"feature {j}") for j, each in enumerate(_plain(weights))]
    _check_range(numbers or [1.0])  # an empty list is refused later, for its length
    return numbers


# From names to features.


class _Lookup:
    """The features that each name or index stands for, in the user's `argument`.

    `names`, `automatic` and `labels` have each feature's name, automatic group and final group.
    The last two are given only for an argument that may name groups. Where they share a name, a
    final group wins over an automatic one, and a group wins over a feature.
    """

    def __init__(
        self,
        argument: str,
        names: _Names,
        num_fixed: float,
        automatic: _Names = (),
        labels: _Names = (),
    ) -> None:
        self._argument, self._names, self._takes_groups = argument, names, bool(automatic)
        self._num_fixed = num_fixed
        self._users_labels = set(labels) - set(automatic)
        self._members = _members(names) | _members(automatic) | _members(labels)

    def find(self, key: Any) -> list[int]:
        """Return the indices of the features that `key` stands for, or refuse an unknown key.

        A whole number in range is an index, unless the user has given a group that label. Where
        groups may be named, any other key is read as text. Elsewhere a feature's name must be text,
        and "town" also stands for the indicators "town=a", "town=b" and so on, as "day"
        does for "day[trend]" and its other parts.
        """
        count = len(self._names)
        if _is_integer(key) and -count <= key < count and str(key) not in self._users_labels:
            if self._num_fixed < count and not 0 <= key < self._num_fixed:
                raise ValueError(
                    f"{self._argument} has the index {key}, which is {self._names[key]!r} here. "
                    "Dates, gaps, many categories or indicators under a basis move the features "
                    f"from {self._names[int(self._num_fixed)]!r} on. Give the feature's name."
                )
            return [int(key) % count]
        if str(key) in self._members and (self._takes_groups or isinstance(key, str)):
            return self._members[str(key)]
        indicators = [
            j for j, name in enumerate(self._names) if name.startswith((f"{key}=", f"{key}["))
        ]
        if indicators and not self._takes_groups:
            return indicators
        sought = "feature or group" if self._takes_groups else "feature"
        raise ValueError(
            f"There is no {sought} {key!r}. In {self._argument}, give an index below {count}, or a "
            f"name such as {suggestions(str(key), list(self._members))}."
        )


def _members(labels: _Names) -> dict[str, list[int]]:
    """Map each distinct label to the positions at which it occurs."""
    members: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        members.setdefault(label, []).append(position)
    return members


def _group_labels(
    groups: list[str] | dict[str, list[Any]] | None,
    names: _Names,
    automatic: _Names,
    num_fixed: int,
) -> list[str]:
    """Return each feature's group: the one that `groups` gives it, or else its `automatic` one.

    Refuses an empty group, a feature in two groups, and a label that would merge the user's group
    with an automatic group that is still in use.
    """
    if not isinstance(groups, dict):
        return (
            list(automatic)
            if groups is None
            else _one_each("groups", groups, names, automatic, num_fixed)
        )
    lookup, given = _Lookup("groups", names, num_fixed, automatic), dict[int, str]()
    for label, keys in groups.items():
        if not keys:
            raise ValueError(f"The group {label!r} has no features. Name some, or leave it out.")
        for feature in (feature for key in keys for feature in lookup.find(key)):
            if given.setdefault(feature, label) != label:
                raise ValueError(
                    f"The feature {names[feature]!r} is in the groups {given[feature]!r} and "
                    f"{label!r}. Put it in one."
                )
    if taken := sorted(set(groups) & {each for j, each in enumerate(automatic) if j not in given}):
        raise ValueError(
            f"groups has the label(s) {listed(taken)}, which other features have as their input's "
            "name. Choose another label, or list that input among its members."
        )
    return [given.get(feature, label) for feature, label in enumerate(automatic)]


def _named_weights(given: dict[Any, float], lookup: _Lookup) -> dict[int, float]:
    """Map the index of each feature that a key of `given` stands for to its prior weight."""
    found = [(lookup.find(key), weight) for key, weight in given.items()]
    # The largest groups go first, so that a feature's own weight overrides its group's.
    found.sort(key=lambda pair: -len(pair[0]))
    return {feature: weight for features, weight in found for feature in features}


def _warn_of_products(named: dict[int, float], automatic: _Names) -> None:
    """Warn if an input has a prior weight of 0, but lives on in a group such as "a*b".

    `named` maps a feature's index to the prior weight that the user gave it. A group is not
    reported if the user gave a weight to each of its features. The group `ALL_INPUTS` holds the
    features that depend on every input.
    """
    left_out = set(automatic) - {each for j, each in enumerate(automatic) if named.get(j, 1) > 0}
    unnamed = dict.fromkeys(each for j, each in enumerate(automatic) if j not in named)
    using = [g for g in unnamed if g == ALL_INPUTS or left_out.intersection(g.split("*"))]
    if left_out and using:
        warn(
            f"prior_weights leaves out an input that the group(s) {listed(using)} still use. Give "
            "those a weight too, or drop the input's column."
        )


# Checks and conversions of single values.


def _one_each(
    argument: str, values: list[Any], names: _Names, automatic: _Names, num_fixed: int
) -> list[Any]:
    """Return a value for each of `names`, or refuse the `argument` if `values` lacks some.

    After the first `num_fixed`, a feature may take the value of one in its `automatic` group.
    """
    by_input = dict(zip(automatic, values, strict=False))
    if len(values) == num_fixed and by_input.keys() == set(automatic):
        return values + [by_input[each] for each in automatic[num_fixed:]]
    if len(values) != len(names):
        raise ValueError(
            f"{argument} has {len(values)} entries, but there are {len(names)} features: "
            f"{listed(names)}. Give one for each, or a mapping by name."
        )
    return values


def _check_range(weights: Sequence[float]) -> None:
    """Refuse prior weights that are all zero, or whose positive values are too far apart."""
    if not any(weights):
        raise ValueError(
            "prior_weights is zero for every feature, which leaves none to choose. Give some a "
            "weight above 0."
        )
    least = min(weight for weight in weights if weight > 0)
    if max(weights) > _WIDEST_RATIO * least:
        raise ValueError(
            f"prior_weights runs from {least:g} to {max(weights):g}, and its ratios must be within "
            f"{_WIDEST_RATIO:g}. Use 0 to leave a feature out, or always_include to keep it in."
        )


def _as_weight(value: Any, owner: str) -> float:
    """Convert a prior weight to a finite float of at least 0. `owner` names it in the error."""
    value = _plain(value)
    if isinstance(value, Real) and 0 <= float(value) < math.inf:
        return float(value)
    raise ValueError(
        f"prior_weights has {value!r} for {owner}, and must have a finite number of at least 0. "
        "Use 0 to leave a feature out."
    )


def _as_labels(values: Iterable[Any]) -> list[str]:
    """Convert the labels of groups to text. Refuse NaN, and anything but text or a number."""
    labels = list(map(_plain, values))
    for position, label in enumerate(labels):
        if not isinstance(label, str | Real) or label != label:
            raise ValueError(
                f"groups has the label {label!r} at position {position}, and a label must be text "
                'or a number. To list each group\'s features, use a mapping such as {"a": [0, 1]}.'
            )
    return list(map(str, labels))


def _as_key(key: Any) -> str | int:
    """Convert a reference to features to an `int` if it is an integer, and otherwise to text."""
    key = _plain(key)
    return int(key) if _is_integer(key) else str(key)


def _plain(value: Any) -> Any:
    """Convert an array, series or tensor to a list, or to a scalar if it has no dimensions."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_integer(value: Any) -> bool:
    """Say whether `value` is an integer of Python's or NumPy's, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_many(value: Any) -> bool:
    """Say whether `value` is a collection of values, which text and a 0-d array are not."""
    return isinstance(value, Collection) and not isinstance(_plain(value), str | Real)


def _is_ordered(value: Any) -> bool:
    """Say whether `value` is an ordered one-dimensional collection, such as a list."""
    is_1d = getattr(value, "ndim", 1) == 1
    return is_1d and _is_many(value) and not isinstance(value, set | frozenset)


def _is_named_series(value: Any) -> bool:
    """Say whether `value` is a pandas series whose index is not 0, 1, …, and so names features."""
    return is_pandas(value) and value.ndim == 1 and list(value.index) != list(range(len(value)))
