"""Dictionaries of fixed basis functions, which have no parameters to train.

A dictionary is a module that maps inputs (..., d) to the features (..., p) of a linear model.
`Polynomial` multiplies the raw input columns. `Fourier`, `Spline` and `Wavelet` expand each column
alone, which gives an additive model. These three first map the column's training range to [0, 1],
through the inherited `_unit`. Each constructor ends with `check_size`, which refuses arguments that
give more than 2²⁴ features for one column.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.messages import check_count, check_flag
from ._base import AdaptiveDictionary, Dictionary, check_size

# The number of monomials grows as d^degree, and Python lists them all in each forward call.
_MOST_MONOMIALS = 1_000_000


class Polynomial(Dictionary):
    """The monomials of degree 1 to `degree` in the raw inputs, named as in `a`, `a^2`, `a*b`.

    With `interactions=False` only the powers of single columns are kept.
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


class _Additive(AdaptiveDictionary):
    """A basis that expands each column alone, into the same number of consecutive features."""

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """Return the one input column that each feature is made of."""
        return [(j,) for j in range(num_inputs) for _ in range(self._num_features(1))]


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

    def _features(self, x: Tensor) -> Tensor:
        """Compute, for each column in turn, its trend, then its sines, then its cosines."""
        unit = self._unit(x)[..., None]
        angles = 2 * math.pi * unit * torch.arange(1, self.num_frequencies + 1, device=x.device)
        return torch.cat([unit, angles.sin(), angles.cos()], dim=-1).flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each feature by its wave, its frequency and its column."""
        frequencies = range(1, self.num_frequencies + 1)
        terms = ["trend", *(f"{wave}{k}" for wave in ("sin", "cos") for k in frequencies)]
        return [f"{term}({name})" for name in input_names for term in terms]


class Spline(_Additive):
    """B-splines on `num_knots` evenly spaced knots over each column's training range.

    A column gives `num_knots + degree − 1` features, named as in `spline0(a)`. Outside the range
    they keep their values at its ends.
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

    def _features(self, x: Tensor) -> Tensor:
        """Compute the splines by the recursion of Cox and de Boor, starting from degree 1."""
        position = self._unit(x).clamp(0, 1)[..., None] * (self.num_knots - 1)
        # Each spline's first knot, and the distance from it, both in units of the knots' spacing.
        knots = torch.arange(-self.degree, self.num_knots + self.degree - 2, device=x.device)
        offsets = position - knots.to(position)
        splines = (1 - (offsets - 1).abs()).clamp_min(0)
        for degree in range(2, self.degree + 1):  # each round leaves one spline fewer
            offsets = offsets[..., :-1]
            rising, falling = offsets * splines[..., :-1], (degree + 1 - offsets) * splines[..., 1:]
            splines = (rising + falling) / degree
        return splines.flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each feature by its column, and by its place among that column's splines."""
        count = self._num_features(1)
        return [f"spline{i}({name})" for name in input_names for i in range(count)]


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

    def _features(self, x: Tensor) -> Tensor:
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
        return torch.cat(levels, dim=-1).flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each feature by its level j, its shift k and its column."""
        terms = [f"haar{j}.{k}" for j in range(self.num_levels) for k in range(2**j)]
        return [f"{term}({name})" for name in input_names for term in terms]
