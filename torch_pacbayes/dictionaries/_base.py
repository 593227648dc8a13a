"""The base classes of the built-in dictionaries: modules from inputs (..., d) to features (..., p).

A `Dictionary` checks its inputs, names its features, and says which input columns each feature is
made of. An `AdaptiveDictionary` also depends on where the training inputs lie, as a spline's knots
do. An `Observer` watches those inputs go by, and the dictionary keeps the result in buffers, as a
`Domain`. docs/extending.md shows how to write a subclass.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.arrays import Data, as_float, as_tensor, check_finite
from .._inputs.scaling import ColumnMoments
from .._storage.stateful import RecordModule
from .._support.hardware import require_memory
from .._support.interop import is_traced
from .._support.tensors import working_dtype

# The most features that a dictionary may give for one input column. Arguments that ask for more
# are refused in the constructor, before they can use up the time or the memory.
_MOST_FEATURES = 2**24
# While a dictionary computes its features, it needs about this many times their memory.
_COPIES = 3


class Dictionary(nn.Module):
    """A module from inputs (..., d) to named features (..., p).

    A subclass gives `_features` and `_names`, and may refine `_columns` and `_num_features`. It
    keeps each constructor argument as an attribute of the same name, so that `load` can rebuild it.
    """

    _is_plain = False  # whether to expand every column alike, whatever values it has

    def forward(self, x: Data) -> Tensor:
        """Return the features (..., p) of the inputs `x` (..., d)."""
        inputs = self._checked(x)
        self._prepare(inputs)
        return self._features(inputs)

    def extra_repr(self) -> str:
        """List the constructor's arguments, for printing the module."""
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _features(self, x: Tensor) -> Tensor:
        """Compute the features (..., p) of the floating-point tensor `x` (..., d)."""
        raise NotImplementedError

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Return the name of each feature, given the names of the input columns."""
        raise NotImplementedError

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """Return the indices of the input columns that each feature is made of.

        Features of the same columns are reported on together, as a group. By default each feature
        is made of all the columns.
        """
        return [tuple(range(num_inputs))] * len(self._names([""] * num_inputs))

    def _num_features(self, num_inputs: int) -> int:
        """Count the features on `num_inputs` columns, without computing them.

        Only the checks of size and memory use the count. The default of 0 means that it is not
        known beforehand, and passes both checks.
        """
        return 0

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, read from the attributes of the same names."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def _checked(self, x: Data) -> Tensor:
        """Convert `x` to a floating-point tensor, and refuse one with fewer than two dimensions."""
        inputs = as_float(as_tensor(x, "x"))
        if inputs.ndim < 2:
            raise ValueError(
                f"{type(self).__name__} takes inputs shaped (rows, columns), but got "
                f"{tuple(inputs.shape)}. For a single column use x.reshape(-1, 1)."
            )
        return inputs

    def _prepare(self, inputs: Tensor) -> None:
        """Refuse `inputs` whose features would not fit in memory, unless compiling or tracing.

        `forward` calls this just before `_features`, and subclasses add their own steps to it.
        """
        if not (torch.compiler.is_compiling() or is_traced()):
            num_rows, count = inputs.shape[:-1].numel(), self._num_features(inputs.shape[-1])
            require_memory(
                _COPIES * inputs.element_size() * num_rows * count,
                inputs.device,
                f"{type(self).__name__} with {count:,} features of {num_rows:,} rows",
                "Ask for fewer features, or give it fewer rows or columns.",
            )


def check_size(dictionary: Dictionary) -> None:
    """Refuse arguments that give too many features even on one column. Constructors call this."""
    if dictionary._num_features(1) > _MOST_FEATURES:
        raise ValueError(
            f"{type(dictionary).__name__}({dictionary.extra_repr()}) has more than "
            f"{_MOST_FEATURES:,} features, which is the limit. Ask for fewer."
        )


@dataclass(frozen=True)
class Domain:
    """The region where the training inputs lie. A constant column has a width and spread of 1."""

    low: Tensor  # (d,) each column's least value
    width: Tensor  # (d,) its greatest value less its least
    mean: Tensor  # (d,)
    spread: Tensor  # (d,) its standard deviation
    landmarks: Tensor  # (count, d) random training rows, for the dictionaries that ask for some
    is_pinned: Tensor  # () 1 if the user set the domain with `adapt`, so that fits leave it alone


class AdaptiveDictionary(Dictionary, RecordModule):
    """A dictionary whose features depend on where the training inputs lie, which is its domain.

    An aggregator's `fit` takes the domain anew from all the training rows, unless the user set it
    with `adapt`, or parameters may have been trained on it. Outside a fit, a dictionary with no
    domain takes one from its first batch in train mode, and raises in eval mode.
    """

    # `RecordModule` makes a buffer for each field of these records, such as `domain_low`.
    _groups: ClassVar[dict[str, type]] = {"domain": Domain}
    # How many random training rows the dictionary needs, beside the columns' moments.
    _num_landmarks = 0

    def __init__(self) -> None:
        super().__init__()
        # A fit sets this during its pass over the training rows, to see what reaches this module.
        self._observer: Observer | None = None

    def adapt(self, x: Data) -> Self:
        """Take the inputs' range and scale from `x` (n, d), and keep them in later fits."""
        return self._pin(self._checked(x), None)

    @property
    def _has_domain(self) -> bool:
        """Say whether the dictionary has taken a domain. Until then its buffers are empty."""
        return self._read("domain").low.numel() > 0

    def _prepare(self, inputs: Tensor) -> None:
        """Show `inputs` to any observer, make sure that there is a domain, and check their width.

        A dictionary with no domain takes one from `inputs`. During a fit's pass over the rows that
        domain only lets the forward call finish, and the fit replaces it after the last batch.
        """
        if self._observer is not None:
            self._observer.add(inputs)
        if not self._has_domain:
            if not self.training and self._observer is None:
                raise RuntimeError(
                    f"This {type(self).__name__} takes its range from the training data, and has "
                    "seen none. Call its adapt(x) with the training inputs first."
                )
            self._settle_on_batch(inputs, None if self._observer is None else self._observer.y)
        width = len(self._read("domain").low)
        if inputs.shape[-1] != width:
            raise ValueError(
                f"This {type(self).__name__} was set up on {width} input columns, "
                f"but got {inputs.shape[-1]}. Give it the same columns, or make a new one."
            )
        super()._prepare(inputs)

    def _pin(self, inputs: Tensor, y: Tensor | None) -> Self:
        """Take the domain from `inputs`, and mark it so that no later fit replaces it."""
        self._settle_on_batch(inputs.to(self._device), y, is_whole=True)
        self._read("domain").is_pinned.fill_(1)
        return self

    def _settle_on_batch(self, inputs: Tensor, y: Tensor | None, is_whole: bool = False) -> None:
        """Take the domain from one batch of `inputs`. A subclass may use their `y`, if known."""
        check_finite(inputs, "x")
        if len(inputs) == 0:
            raise ValueError(f"{type(self).__name__} cannot take its range from no rows.")
        observer = Observer(self._num_landmarks, y)
        observer.is_whole = is_whole
        observer.add(inputs)
        self._settle(observer)

    def _settle(self, observer: "Observer") -> None:
        """Set the buffers that the features depend on, from the rows that `observer` has seen."""
        self._replace("domain", observer.domain())

    def _unit(self, x: Tensor) -> Tensor:
        """Rescale each column of `x` so that its training range becomes [0, 1]."""
        domain = self._read("domain")
        return _rescale(x, domain.low, domain.width)

    def _standard(self, x: Tensor) -> Tensor:
        """Standardize each column of `x` by its training mean and standard deviation."""
        domain = self._read("domain")
        return _rescale(x, domain.mean, domain.spread)


class Observer:
    """A collector of the columns' moments and of a random sample of rows, in bounded memory.

    After the first `add`, `sample` (k, d) has up to `sample_size` of the rows in float64, and
    `sample_y` (k, t) has their responses, the t columns of y. t is 0 if any rows came without y.
    The sample is uniform whatever the order of the rows, and it is seeded, so that a fit can be
    repeated.
    """

    def __init__(self, sample_size: int, y: Tensor | None = None) -> None:
        self._sample_size = sample_size
        self._generator = torch.Generator().manual_seed(0)
        self.moments: ColumnMoments | None = None
        self.y = y
        """The responses of the next batch, if known. A `forward` call cannot pass them along."""
        self.is_whole = True
        """Whether the rows stand for all the training rows, as a first batch may not."""
        self.may_resize = True
        """Whether the number of features may follow the rows, as it may not if layers take them."""

    def add(self, inputs: Tensor) -> None:
        """Take in a batch of `inputs` (..., d), with `self.y` if its leading dimensions match."""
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
        """Return the domain of all the rows seen, with the sample as its landmarks."""
        assert self.moments is not None
        scaling = self.moments.scaling(center=True, standardize=True)
        width = torch.ones_like(scaling.low)
        width[scaling.kept] = (scaling.high - scaling.low)[scaling.kept]
        is_pinned = width.new_zeros(())
        return Domain(scaling.low, width, scaling.center, scaling.scale, self.sample, is_pinned)


def has_two_values(rising: np.ndarray) -> bool:
    """Say whether a sorted column has at most two distinct values."""
    return not ((rising > rising[0]) & (rising < rising[-1])).any()


def _rescale(x: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    """Return (x − origin)/unit in the dtype of `x`, computed in float32 or finer."""
    dtype = working_dtype(x)
    # The backward pass needs `unit`, and DDP may overwrite the buffer before then. So copy it.
    return ((x - origin.to(dtype)) / unit.to(dtype, copy=True)).to(x.dtype)
