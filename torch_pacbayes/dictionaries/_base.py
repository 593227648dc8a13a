"""What the built-in dictionaries share: their names, and what they take from the training data."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._inputs.arrays import Data, as_float, as_tensor, check_finite
from .._inputs.scaling import ColumnMoments
from .._storage.stateful import RecordModule
from .._support.hardware import require_memory
from .._support.interop import is_traced
from .._support.tensors import working_dtype

_MOST_FEATURES = 2**24
_COPIES = 3  # of its features, which a dictionary holds while it makes them


def check_size(dictionary: "Dictionary") -> None:
    """Refuse arguments that give too many features even on one column, before any work."""
    if dictionary._num_features(1) > _MOST_FEATURES:
        raise ValueError(
            f"{type(dictionary).__name__}({dictionary.extra_repr()}) has more than "
            f"{_MOST_FEATURES:,} features, which is the limit. Ask for fewer."
        )


class Dictionary(nn.Module):
    """A module from inputs (..., d) to features (..., p), rebuilt from its arguments alone."""

    def forward(self, x: Data) -> Tensor:
        """The features (..., p) of the inputs `x` (..., d)."""
        self._require_room(inputs := self._checked(x))
        return self._features(inputs)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """The name of each feature, given those of the input columns."""
        raise NotImplementedError

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """The input columns that each feature is made of: all, unless a subclass knows better."""
        return [tuple(range(num_inputs))] * len(self._names([""] * num_inputs))

    def _num_features(self, num_inputs: int) -> int:
        """The number of features on so many columns, or 0 if that is not known beforehand."""
        return 0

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

    def _require_room(self, inputs: Tensor) -> None:
        if not (torch.compiler.is_compiling() or is_traced()):
            num_rows, count = inputs.shape[:-1].numel(), self._num_features(inputs.shape[-1])
            require_memory(
                _COPIES * inputs.element_size() * num_rows * count,
                inputs.device,
                f"{type(self).__name__} with {count:,} features of {num_rows:,} rows",
                "Ask for fewer features, or give it fewer rows or columns.",
            )


@dataclass(frozen=True)
class Domain:
    """The region where the training inputs lie. A constant column has a width and spread of 1."""

    low: Tensor  # (d,)
    width: Tensor  # (d,)
    mean: Tensor  # (d,)
    spread: Tensor  # (d,)
    landmarks: Tensor  # (count, d) random rows, for the dictionaries that ask for some
    is_pinned: Tensor  # () 1 if the user set it, so that a fit leaves it alone


class Observer:
    """The collector of the moments and a sample of some rows, in any order and bounded memory."""

    def __init__(self, sample_size: int) -> None:
        self._sample_size = sample_size
        self._generator = torch.Generator().manual_seed(0)
        self.moments: ColumnMoments | None = None
        self.y: Tensor | None = None
        """The responses of the next rows, if they are known."""

    def add(self, inputs: Tensor) -> None:
        rows = inputs.detach().flatten(0, -2)
        y = rows[:, :0]
        if self.y is not None and self.y.shape[: inputs.ndim - 1] == inputs.shape[:-1]:
            y = self.y.detach().reshape(len(rows), -1).to(rows.device)
        if self.moments is None:
            self.sample, self.sample_y = rows[:0].double(), y[:0].double()
            self._keys = torch.empty(0, dtype=torch.float64, device="cpu")
        self.moments = ColumnMoments.of(rows).merged(self.moments)
        # The rows with the smallest random keys are a uniform sample of all that were seen.
        keys = torch.rand(len(rows), generator=self._generator, dtype=torch.float64, device="cpu")
        keys = torch.cat([self._keys, keys])
        self._keys, kept = keys.topk(min(self._sample_size, len(keys)), largest=False)
        kept = kept.to(rows.device)
        width = min(y.shape[1], self.sample_y.shape[1])  # 0 once any rows have come without y
        self.sample = torch.cat([self.sample, rows])[kept]
        self.sample_y = torch.cat([self.sample_y[:, :width], y[:, :width]])[kept]

    def domain(self) -> Domain:
        assert self.moments is not None
        scaling = self.moments.scaling(center=True, standardize=True)
        width = torch.ones_like(scaling.low)
        width[scaling.kept] = (scaling.high - scaling.low)[scaling.kept]
        is_pinned = width.new_zeros(())
        return Domain(scaling.low, width, scaling.center, scaling.scale, self.sample, is_pinned)


class AdaptiveDictionary(Dictionary, RecordModule):
    """A dictionary that depends on where the inputs lie.

    An aggregator's `fit` shows it every training row. Otherwise it takes its domain from its
    first batch in train mode, or from `adapt`. It never takes it from data seen in eval mode.
    """

    _groups: ClassVar[dict[str, type]] = {"domain": Domain}
    _num_landmarks = 0

    def __init__(self) -> None:
        super().__init__()
        self._observer: Observer | None = None

    @property
    def _domain(self) -> Domain | None:
        domain: Domain = self._read("domain")
        return domain if domain.low.numel() else None

    @_domain.setter
    def _domain(self, domain: Domain | None) -> None:
        if domain is None:
            self._buffers.update(self._blank_buffers(self._device))
        else:
            self._replace("domain", domain)

    def adapt(self, x: Data) -> Self:
        """Take the inputs' range and scale from `x` (n, d), and keep them in later fits."""
        return self._pin(self._checked(x), None)

    def _pin(self, inputs: Tensor, y: Tensor | None) -> Self:
        self._take(inputs.to(self._device), y)
        self._read("domain").is_pinned.fill_(1)
        return self

    def forward(self, x: Data) -> Tensor:
        """The features (..., p) of the inputs `x` (..., d)."""
        inputs = self._checked(x)
        if self._observer is not None:
            self._observer.add(inputs)
        if self._domain is None:
            if not self.training and self._observer is None:
                raise RuntimeError(
                    f"This {type(self).__name__} takes its range from the training data, and has "
                    "seen none. Call its adapt(x) with the training inputs first."
                )
            self._take(inputs, None if self._observer is None else self._observer.y)
        if inputs.shape[-1] != (width := len(self._read("domain").low)):
            raise ValueError(
                f"This {type(self).__name__} was set up on {width} input columns, "
                f"but got {inputs.shape[-1]}. Give it the same columns, or make a new one."
            )
        self._require_room(inputs)
        return self._features(inputs)

    def _take(self, inputs: Tensor, y: Tensor | None) -> None:
        """Settle on one batch."""
        check_finite(inputs, "x")
        if len(inputs) == 0:
            raise ValueError(f"{type(self).__name__} cannot take its range from no rows.")
        observer = Observer(self._num_landmarks)
        observer.y = y
        observer.add(inputs)
        self._settle(observer)

    def _settle(self, observer: Observer) -> None:
        """Take all that the features depend on from what `observer` has seen."""
        self._domain = observer.domain()

    def _unit(self, x: Tensor) -> Tensor:
        """Map the training range of `x` to [0, 1]."""
        domain = self._read("domain")
        return _rescale(x, domain.low, domain.width)

    def _standard(self, x: Tensor) -> Tensor:
        """Map the training mean and spread of `x` to 0 and 1."""
        domain = self._read("domain")
        return _rescale(x, domain.mean, domain.spread)


def _rescale(x: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    dtype = working_dtype(x)
    # A copy, since DDP overwrites the buffer, perhaps before the backward pass.
    return ((x - origin.to(dtype)) / unit.to(dtype, copy=True)).to(x.dtype)
