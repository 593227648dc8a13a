"""What the built-in dictionaries share: their names, and what they take from the training data."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._inputs.arrays import Data, as_float, as_tensor, check_finite
from .._inputs.scaling import ColumnMoments
from .._support.numerics import working_dtype
from .._support.stateful import RecordModule


class Dictionary(RecordModule):
    """A module from inputs (..., d) to features (..., p), rebuilt from its arguments alone."""

    _records: ClassVar[dict[str, type]] = {}

    def forward(self, x: Data) -> Tensor:
        return self._features(self._checked(x))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """The name of each feature, given those of the input columns."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def _checked(self, x: Data) -> Tensor:
        inputs = as_float(as_tensor(x, "x"))
        if inputs.ndim < 2:
            raise ValueError(
                f"{type(self).__name__} takes inputs shaped (rows, columns), but got "
                f"{tuple(inputs.shape)}. For a single column use x.reshape(-1, 1)."
            )
        return inputs


@dataclass(frozen=True)
class Domain:
    """The region where the training inputs lie. A constant column has a width and spread of 1."""

    low: Tensor  # (d,)
    width: Tensor  # (d,)
    mean: Tensor  # (d,)
    spread: Tensor  # (d,)
    landmarks: Tensor  # (count, d) random rows, for the dictionaries that ask for some
    is_pinned: bool = False  # set by the user, so a fit leaves it alone


class Observer:
    """The collector of a `Domain` from batches of rows, in any order and in bounded memory."""

    def __init__(self, num_landmarks: int) -> None:
        self._num_landmarks = num_landmarks
        self._generator = torch.Generator().manual_seed(0)
        self._moments: ColumnMoments | None = None

    def add(self, inputs: Tensor) -> None:
        rows = inputs.detach().flatten(0, -2)
        if self._moments is None:
            self._landmarks, self._keys = rows[:0].double(), torch.empty(0, dtype=torch.float64)
        self._moments = ColumnMoments.of(rows).merged(self._moments)
        # The rows with the smallest random keys are a uniform sample of all that were seen.
        keys = torch.rand(len(rows), generator=self._generator, dtype=torch.float64)
        keys = torch.cat([self._keys, keys])
        self._keys, kept = keys.topk(min(self._num_landmarks, len(keys)), largest=False)
        self._landmarks = torch.cat([self._landmarks, rows])[kept.to(rows.device)]

    def domain(self) -> Domain | None:
        if self._moments is None:
            return None
        scaling = self._moments.scaling(center=True, standardize=True)
        width = torch.ones_like(scaling.low)
        width[scaling.kept] = (scaling.high - scaling.low)[scaling.kept]
        return Domain(scaling.low, width, scaling.center, scaling.scale, self._landmarks)


class AdaptiveDictionary(Dictionary):
    """A dictionary that depends on where the inputs lie.

    An aggregator's `fit` shows it every training row. Otherwise it takes its domain from its
    first batch in train mode, or from `adapt`. It never takes it from data seen in eval mode.
    """

    _records: ClassVar[dict[str, type]] = {"domain": Domain}
    _domain: Domain | None
    _num_landmarks = 0

    def __init__(self) -> None:
        super().__init__()
        self._observer: Observer | None = None

    def adapt(self, x: Data) -> Self:
        """Take the inputs' range and scale from `x` (n, d), and keep them in later fits."""
        inputs = self._checked(x)
        check_finite(inputs, "x")
        self._domain = replace(self._domain_of(inputs.to(self._device)), is_pinned=True)
        return self

    def forward(self, x: Data) -> Tensor:
        inputs = self._checked(x)
        if self._observer is not None:
            self._observer.add(inputs)
        if self._domain is None:
            if not self.training and self._observer is None:
                raise RuntimeError(
                    f"This {type(self).__name__} takes its range from the training data, and has "
                    "seen none. Call its adapt(x) with the training inputs first."
                )
            check_finite(inputs, "x")
            self._domain, self._device = self._domain_of(inputs), inputs.device
        if inputs.shape[-1] != len(self._domain.low):
            raise ValueError(
                f"This {type(self).__name__} was set up on {len(self._domain.low)} input columns, "
                f"but got {inputs.shape[-1]}. Give it the same columns, or make a new one."
            )
        return self._features(inputs)

    def _domain_of(self, inputs: Tensor) -> Domain:
        if len(inputs) == 0:
            raise ValueError(f"{type(self).__name__} cannot take its range from no rows.")
        observer = Observer(self._num_landmarks)
        with torch.inference_mode(False):
            observer.add(inputs)
            domain = observer.domain()
        assert domain is not None
        return domain

    def _unit(self, x: Tensor) -> Tensor:
        """Map the training range of `x` to [0, 1]."""
        assert self._domain is not None
        return _rescale(x, self._domain.low, self._domain.width)

    def _standard(self, x: Tensor) -> Tensor:
        """Map the training mean and spread of `x` to 0 and 1."""
        assert self._domain is not None
        return _rescale(x, self._domain.mean, self._domain.spread)


def _rescale(x: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    dtype = working_dtype(x)
    return ((x - origin.to(dtype)) / unit.to(dtype)).to(x.dtype)
