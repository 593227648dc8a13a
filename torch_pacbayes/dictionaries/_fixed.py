"""Dictionaries of fixed basis functions, which have no parameters to train.

A dictionary is a module that maps inputs (..., d) to the features (..., p) of a linear model.
`Polynomial` multiplies the raw input columns. `Fourier`, `Spline` and `Wavelet` expand each column
alone, which gives an additive model. These three follow where the column's training values lie, and
pass an *indicator*, a column of two values, through as it is. Each constructor ends with
`check_size`, which refuses arguments that give more than 2²⁴ features for one column.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._support.messages import check_count, check_flag
from .._support.tensors import working_dtype
from ._base import AdaptiveDictionary, Dictionary, Observer, check_size, has_two_values

# The number of monomials grows as d^degree, and Python lists them all in each forward call.
_MOST_MONOMIALS = 1_000_000
_FEWEST_ROWS = 10  # fewer give only the ends of a range, as a user may hand `adapt`
_FAR = 6  # a value is far if it lies so many times as far from the median as the one before it


class Polynomial(Dictionary):
    """The monomials of degree 1 to `degree` in the raw inputs, named as in `a`, `a^2`, `a*b`.

    With `interactions=False` only the powers of single columns are kept. The powers of a 0/1
    indicator are copies of it, and a fit leaves them out.
    """

    def __init__(self, degree: int = 2, interactions: bool = True) -> None:
        super().__init__()
        check_count("degree", degree, least=1)
        check_flag("interactions", interactions)
        self.degree, self.interactions = degree, interactions
        check_size(self)

    def _num_features(self, num_inputs: int) -> int:
        """Count the monomials, and refuse a degree whose interactions are too many to list."""
        if not self.interactions:
            return num_inputs * self.degree
        count = math.comb(num_inputs + self.degree, self.degree) - 1
        if count > _MOST_MONOMIALS:
            raise ValueError(
                f"Polynomial of degree {self.degree} on {num_inputs} columns has {count:,} "
                f"features, over the limit of {_MOST_MONOMIALS:,}. Lower the degree, or set "
                "interactions=False."
            )
        return count

    def _monomials(self, num_inputs: int, degree: int) -> list[tuple[int, ...]]:
        """List the monomials of exactly `degree` as their factors' columns: a²b is (0, 0, 1)."""
        if not self.interactions:
            return [(column,) * degree for column in range(num_inputs)]
        self._num_features(num_inputs)  # refuses too many
        return list(itertools.combinations_with_replacement(range(num_inputs), degree))

    def _features(self, x: Tensor) -> Tensor:
        """Compute the monomials in order of degree, each degree by multiplying in its factors."""
        blocks = []
        for degree in range(1, self.degree + 1):
            factors = torch.tensor(self._monomials(x.shape[-1], degree), device=x.device)
            block = x[..., factors[:, 0]]
            for position in range(1, degree):
                block = block * x[..., factors[:, position]]
            blocks.append(block)
        return torch.cat(blocks, dim=-1)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each monomial by its factors and their powers, as in `a^2*b`."""
        return [
            "*".join(input_names[j] + (f"^{n}" if n > 1 else "") for j, n in Counter(term).items())
            for term in self._columns(len(input_names))
        ]

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """Return the columns of each monomial's factors, with a column repeated for a power."""
        degrees = range(1, self.degree + 1)
        return [term for degree in degrees for term in self._monomials(num_inputs, degree)]


@dataclass(frozen=True)
class Shapes:
    """What the training rows show of the d columns. Both are empty if they came as one batch."""

    features: Tensor  # (p,) their places among all columns' terms, and then the columns themselves
    knots: Tensor  # (d, K) the rising knots of a `Spline`


class _Additive(AdaptiveDictionary):
    """A basis that expands each column alone, into as many features as `_terms` names.

    An indicator would give only copies of itself. So it stays one feature.
    """

    _groups: ClassVar[dict[str, type]] = AdaptiveDictionary._groups | {"shapes": Shapes}
    _num_landmarks = 4096  # the size of the sample of rows that shows the columns' values

    def _basis(self, x: Tensor) -> Tensor:
        """Expand each column of `x` (..., d), to (..., d, terms)."""
        raise NotImplementedError

    def _terms(self) -> list[str]:
        """Name the terms of one column."""
        raise NotImplementedError

    def _knots(self, ordered: np.ndarray) -> np.ndarray:
        """Place any knots (d, K), given a sample (d, n) of each column's values in rising order."""
        return ordered[:, :0]

    def _settle(self, observer: Observer) -> None:
        """Take the domain from `observer`, and the shapes too if it has seen the training rows."""
        domain, ordered = observer.domain(), np.sort(observer.sample.numpy(force=True).T)
        self._replace("domain", replace(domain, landmarks=domain.landmarks[:0]))
        if observer.is_whole and not self._is_plain and ordered.shape[1] >= _FEWEST_ROWS:
            count, width = self._num_features(1), len(ordered)
            places = [
                [count * width + j]
                if observer.may_resize and has_two_values(values)
                else range(count * j, count * (j + 1))
                for j, values in enumerate(ordered)
            ]
            found = np.concatenate(places), self._knots(ordered)
            self._replace("shapes", Shapes(*map(domain.low.new_tensor, found)))
        else:
            self._replace("shapes", Shapes(domain.low[:0], domain.low[:0]))

    def _indicators(self) -> list[int]:
        """List the columns that are passed through."""
        places = self._read("shapes").features - self._num_features(len(self._read("domain").low))
        return places[places >= 0].round().long().tolist()

    def _features(self, x: Tensor) -> Tensor:
        """Compute the terms of each column in turn, or an indicator itself."""
        features, kept = self._basis(x).flatten(-2), self._read("shapes").features
        return (
            torch.cat([features, x], -1).index_select(-1, kept.round().long())
            if len(kept)
            else features
        )

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """Return the one input column that each feature is made of."""
        passed, terms = set(self._indicators()), self._num_features(1)
        return [(j,) for j in range(num_inputs) for _ in range(1 if j in passed else terms)]

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each feature by its term and its column. An indicator keeps its own name."""
        passed, terms = set(self._indicators()), self._terms()
        each = (
            [n] if j in passed else [f"{t}({n})" for t in terms] for j, n in enumerate(input_names)
        )
        return list(itertools.chain.from_iterable(each))


class Fourier(_Additive):
    """A Fourier basis of each column: u, sin(2πku) and cos(2πku), k = 1 … `num_frequencies`.

    u is the column with its training range mapped to [0, 1]. The term u lets a function end at
    another height than it starts. The names are as in `trend(a)`, `sin2(a)` and `cos2(a)`.
    """

    def __init__(self, num_frequencies: int = 8) -> None:
        super().__init__()
        check_count("num_frequencies", num_frequencies, least=1)
        self.num_frequencies = num_frequencies
        check_size(self)

    def _num_features(self, num_inputs: int) -> int:
        """Count a trend for each column, and a sine and a cosine for each of its frequencies."""
        return num_inputs * (2 * self.num_frequencies + 1)

    def _basis(self, x: Tensor) -> Tensor:
        """Compute each column's trend, then its sines, then its cosines."""
        unit = self._unit(x)[..., None]
        angles = 2 * math.pi * unit * torch.arange(1, self.num_frequencies + 1, device=x.device)
        return torch.cat([unit, angles.sin(), angles.cos()], dim=-1)

    def _terms(self) -> list[str]:
        """Name each term by its wave and its frequency."""
        frequencies = range(1, self.num_frequencies + 1)
        return ["trend", *(f"{wave}{k}" for wave in ("sin", "cos") for k in frequencies)]


class Spline(_Additive):
    """B-splines on `num_knots` knots, at evenly spaced quantiles of each column's distinct values.

    A column gives `num_knots + degree − 1` features, named as in `spline0(a)`. Past the outer knots
    they keep their values there. A value far from all others gets no knot. The knots are evenly
    spaced if they come from a first batch, which may not show how the values are spread.
    """

    def __init__(self, num_knots: int = 8, degree: int = 3) -> None:
        super().__init__()
        check_count("num_knots", num_knots, least=2)
        check_count("degree", degree, least=1)
        self.num_knots, self.degree = num_knots, degree
        check_size(self)

    def _num_features(self, num_inputs: int) -> int:
        """Count the B-splines that are above zero somewhere between the first and last knots."""
        return num_inputs * (self.num_knots + self.degree - 1)

    def _knots(self, ordered: np.ndarray) -> np.ndarray:
        """Return each column's quantiles. They are of distinct values, so no two are the same."""
        knots = []
        for values in map(np.unique, ordered):
            distances = np.abs(values - np.median(values))
            outer = np.sort(distances)[int(0.9 * (len(values) - 1)) :]
            reach = min(outer[:-1][outer[1:] > _FAR * outer[:-1]], default=math.inf) or math.inf
            near = values[distances <= reach]
            near = near if len(near) > 1 else np.append(near, near + 1 + abs(near))
            knots.append(np.quantile(near, np.linspace(0, 1, self.num_knots)))
        return np.stack(knots)

    def _basis(self, x: Tensor) -> Tensor:
        """Compute the splines by the recursion of Cox and de Boor, starting from degree 1."""
        domain, knots = self._read("domain"), self._read("shapes").knots
        if not len(knots):
            shares = torch.arange(self.num_knots, device=x.device).to(knots) / (self.num_knots - 1)
            knots = domain.low[:, None] + domain.width[:, None] * shares
        # More knots go on past each end, as far apart as the last two. All count from the first.
        position = (x - knots[:, 0].to(working_dtype(x)))[..., None].clamp_min(0)
        knots, steps = knots - knots[:, :1], torch.arange(1, self.degree + 1, device=x.device)
        after = knots[:, -1:] + (knots[:, -1:] - knots[:, -2:-1]) * steps
        position = position.minimum(knots[:, -1:].to(position))
        knots = torch.cat([-knots[:, 1:2] * steps.flip(0), knots, after], dim=1).to(position)
        shares = (position - knots[:, :-1]) / knots.diff()  # how far along each span
        splines = shares[..., :-1].minimum(1 - shares[..., 1:]).clamp_min(0)
        for degree in range(2, self.degree + 1):  # each round leaves one spline fewer
            shares = (position - knots[:, :-degree]) / (knots[:, degree:] - knots[:, :-degree])
            splines = (shares * splines)[..., :-1] + ((1 - shares) * splines)[..., 1:]
        return splines.to(x.dtype)

    def _terms(self) -> list[str]:
        """Number the splines of a column."""
        return [f"spline{i}" for i in range(self._num_features(1))]


class Wavelet(_Additive):
    """The Haar wavelets 2^(j/2)·ψ(2^j·u − k), for levels j < `num_levels`, for each column.

    u is the column with its training range mapped to [0, 1], and ψ is 1 on [0, ½) and −1 on
    [½, 1). They suit functions with jumps. The names are as in `haar2.3(a)`, for j = 2, k = 3.
    """

    def __init__(self, num_levels: int = 5) -> None:
        super().__init__()
        check_count("num_levels", num_levels, least=1)
        self.num_levels = num_levels
        check_size(self)

    def _num_features(self, num_inputs: int) -> int:
        """Count 2^j wavelets at each level j, for each column."""
        # `check_size` refuses 64 levels already, and a far higher power would be slow to compute.
        levels = min(int(self.num_levels), 64)
        return num_inputs * (2**levels - 1)

    def _basis(self, x: Tensor) -> Tensor:
        """Compute each column's wavelets level by level. Outside its range they are constant."""
        unit, levels = self._unit(x)[..., None], []
        for level in range(self.num_levels):
            count = 2**level
            # The level cuts [0, 1] into `count` intervals, one for each wavelet. `half` numbers
            # their halves from the left, so it is even where the wavelet is positive.
            half = (2 * count * unit).floor().clamp(0, 2 * count - 1)
            inside = (half / 2).floor() == torch.arange(count, device=x.device)
            # A product, unlike `where`, lets a missing input show as NaN in the features.
            levels.append(count**0.5 * (1 - 2 * (half % 2)) * inside.to(half.dtype))
        return torch.cat(levels, dim=-1)

    def _terms(self) -> list[str]:
        """Name each wavelet by its level j and its shift k."""
        return [f"haar{j}.{k}" for j in range(self.num_levels) for k in range(2**j)]
