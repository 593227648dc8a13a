"""What the user has said of single features: their groups, prior weights and `always_include`."""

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

_WIDEST_RATIO = 1e30  # of two prior weights: the walk rounds odds that are far smaller to zero


@dataclass(frozen=True)
class Choices:
    """Those three arguments, laid out over the p features."""

    always_include: Sequence[int]
    labels: Sequence[str] | None  # each one's group, or None if that is its own name
    prior_weights: Sequence[float] | None
    shares_weight: bool  # whether each group shares one unit of prior weight instead

    @property
    def excluded(self) -> list[int]:
        return [j for j, weight in enumerate(self.prior_weights or ()) if weight == 0]


def resolve_choices(
    always_include: Any,
    groups: GroupsLike,
    prior_weights: PriorWeightsLike,
    names: Sequence[str],
    automatic: Sequence[str],
) -> Choices:
    """Find what the arguments name, among the features' `names` and their `automatic` groups."""
    forced = find_features(always_include, names, "always_include")
    labels = _labels(plain_groups(groups), names, automatic)
    given, weights = plain_prior_weights(prior_weights), None
    if isinstance(given, dict):
        find = _Lookup("prior_weights", names, automatic, labels)
        named = _mapped_weights(given, find)
        weights = [named.get(feature, 1.0) for feature in range(len(names))]
        _warn_of_products(named, automatic)
    elif isinstance(given, list):
        weights = _one_each("prior_weights", given, names)
    if weights is not None:
        _check_range(weights)
        if clashing := [names[j] for j in forced if weights[j] == 0]:
            raise ValueError(
                f"always_include has {listed(clashing)}, which prior_weights leaves out with a "
                "weight of 0. Change one of the two."
            )
    return Choices(forced, None if labels == list(names) else labels, weights, given == "groups")


def plain_groups(groups: GroupsLike) -> list[str] | dict[str, list[Any]] | None:
    """Check the form of `groups`, and give it in Python's own types."""
    if _is_named_series(groups):  # which gives each feature's label, as a list does
        features, groups = groups, {}
        for feature, label in zip(features.index, _as_labels(features.tolist()), strict=True):
            groups.setdefault(label, []).append(feature)
    if isinstance(groups, Mapping):
        members = (_as_list(each) if _is_many(each) else [each] for each in groups.values())
        pairs = zip(_as_labels(list(groups)), members, strict=True)
        return {label: list(map(_as_key, each)) for label, each in pairs}
    if groups is None or _is_ordered(groups):
        return None if groups is None else _as_labels(_as_list(groups))
    raise ValueError(
        f"groups must be a label for each feature, or a mapping from a label to features, but got "
        f"{groups!r}."
    )


def plain_prior_weights(weights: PriorWeightsLike) -> list[float] | dict[Any, float] | str | None:
    """Check the form and the values of `prior_weights`, and give it in Python's own types."""
    if weights is None or (isinstance(weights, str) and weights == "groups"):
        return weights
    if isinstance(weights, Mapping) or _is_named_series(weights):
        return {_as_key(key): _as_weight(each, repr(key)) for key, each in weights.items()}
    if not _is_ordered(weights):
        raise ValueError(
            'prior_weights must be "groups", a number for each feature, or a mapping from features '
            f"or groups to numbers, but got {weights!r}."
        )
    numbers = [_as_weight(each, f"feature {j}") for j, each in enumerate(_as_list(weights))]
    _check_range(numbers or [1.0])  # an empty list is refused for its length
    return numbers


def find_features(wanted: Any, names: Sequence[str], key: str = "features") -> list[int]:
    """The positions in `names` of what the user gave as the argument `key`."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    if len(wanted) == len(names) and all(isinstance(each, bool | np.bool_) for each in wanted):
        return [position for position, chosen in enumerate(wanted) if chosen]
    known = {name: position for position, name in enumerate(names)} if wanted else {}

    def find(feature: Any) -> list[int]:
        if isinstance(feature, str) and feature in known:
            return [known[feature]]
        is_index = isinstance(feature, Integral) and not isinstance(feature, bool)
        if is_index and -len(names) <= int(feature) < len(names):
            return [int(feature) % len(names)]
        # A column of categories stands for all of its indicators.
        if indicators := [j for name, j in known.items() if name.startswith(f"{feature}=")]:
            return indicators
        raise ValueError(
            f"There is no feature {feature!r}. In {key}, give an index below {len(names)}, or a "
            f"name such as {suggestions(str(feature), names)}."
        )

    return [position for feature in wanted for position in find(feature)]


class _Lookup:
    """The features that a key stands for: a group's, or else a single one.

    A whole number is an index, as in `always_include`, unless the user has labelled a group so.
    """

    def __init__(
        self, argument: str, names: Sequence[str], automatic: Sequence[str], own: Sequence[str] = ()
    ) -> None:
        self._argument, self._count = argument, len(names)
        self._own_labels = set(own) - set(automatic)
        self._members: dict[str, list[int]] = {}
        for labels in (names, automatic, own):
            members: dict[str, list[int]] = {}
            for feature, label in enumerate(labels):
                members.setdefault(label, []).append(feature)
            self._members |= members

    def __call__(self, key: Any) -> list[int]:
        is_index = type(key) is int and -self._count <= key < self._count
        if is_index and str(key) not in self._own_labels:
            return [key % self._count]
        if str(key) in self._members:
            return self._members[str(key)]
        raise ValueError(
            f"There is no feature or group {key!r}. In {self._argument}, give an index below "
            f"{self._count}, or a name such as {suggestions(str(key), list(self._members))}."
        )


def _labels(
    groups: list[str] | dict[str, list[Any]] | None, names: Sequence[str], automatic: Sequence[str]
) -> list[str]:
    if not isinstance(groups, dict):
        return list(automatic) if groups is None else _one_each("groups", groups, names)
    find, given = _Lookup("groups", names, automatic), dict[int, str]()
    for label, keys in groups.items():
        if not keys:
            raise ValueError(f"The group {label!r} has no features. Name some, or leave it out.")
        for feature in (feature for key in keys for feature in find(key)):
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


def _mapped_weights(given: dict[Any, float], find: _Lookup) -> dict[int, float]:
    """The weight of each feature that a key stands for."""
    found = [(find(key), weight) for key, weight in given.items()]
    # The widest first, so that a feature's own weight holds over its group's.
    found.sort(key=lambda pair: -len(pair[0]))
    return {feature: weight for features, weight in found for feature in features}


def _warn_of_products(named: dict[int, float], automatic: Sequence[str]) -> None:
    """Say so if an input that has been left out is still used by groups that were not named."""
    left_out = set(automatic) - {each for j, each in enumerate(automatic) if named.get(j, 1) > 0}
    unnamed = dict.fromkeys(each for j, each in enumerate(automatic) if j not in named)
    using = [g for g in unnamed if g == ALL_INPUTS or left_out.intersection(g.split("*"))]
    if left_out and using:
        warn(
            f"prior_weights leaves out an input that the group(s) {listed(using)} still use. Give "
            "those a weight too, or drop the input's column."
        )


def _one_each(argument: str, values: list[Any], names: Sequence[str]) -> list[Any]:
    if len(values) != len(names):
        raise ValueError(
            f"{argument} has {len(values)} entries, but there are {len(names)} features: "
            f"{listed(names)}. Give one for each, or a mapping by name."
        )
    return values


def _check_range(weights: Sequence[float]) -> None:
    if not any(weights):
        raise ValueError(
            "prior_weights is zero for every feature, which leaves none to choose. Give some a "
            "weight above 0."
        )
    if max(weights) > _WIDEST_RATIO * (least := min(filter(None, weights))):
        raise ValueError(
            f"prior_weights runs from {least:g} to {max(weights):g}, and its ratios must be within "
            f"{_WIDEST_RATIO:g}. Use 0 to leave a feature out, or always_include to keep it in."
        )


def _as_weight(value: Any, owner: str) -> float:
    value = _as_scalar(value)
    if isinstance(value, Real) and 0 <= float(value) < math.inf:
        return float(value)
    raise ValueError(
        f"prior_weights has {value!r} for {owner}, and must have a finite number of at least 0. "
        "Use 0 to leave a feature out."
    )


def _as_labels(values: Iterable[Any]) -> list[str]:
    labels = list(map(_as_scalar, values))
    for position, label in enumerate(labels):
        if not isinstance(label, str | Real) or label != label:
            raise ValueError(
                f"groups has the label {label!r} at position {position}, and a label must be text "
                'or a number. To list each group\'s features, use a mapping such as {"a": [0, 1]}.'
            )
    return list(map(str, labels))


def _as_key(key: Any) -> str | int:
    key = _as_scalar(key)
    return int(key) if isinstance(key, Integral) and not isinstance(key, bool) else str(key)


def _as_scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _as_list(values: Any) -> list[Any]:
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _is_many(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(_as_scalar(value), str | Real)


def _is_ordered(value: Any) -> bool:
    is_flat = getattr(value, "ndim", 1) == 1
    return _is_many(value) and not isinstance(value, set | frozenset) and is_flat


def _is_named_series(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 1 and list(value.index) != list(range(len(value)))
