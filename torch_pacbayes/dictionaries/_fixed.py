"""Fixed bases. All but `Polynomial` expand each input column alone, which is an additive model."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.messages import check_count, check_flag
from ._base import AdaptiveDictionary, Dictionary, check_size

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
        if not self.interactions:
            return [(column,) * degree for column in range(num_inputs)]
        self._num_features(num_inputs)  # refuses too many
        return list(itertools.combinations_with_replacement(range(num_inputs), degree))

    def _features(self, x: Tensor) -> Tensor:
        blocks = []
        for degree in range(1, self.degree + 1):
            factors = torch.tensor(self._monomials(x.shape[-1], degree), device=x.device)
            block = x[..., factors[:, 0]]
            for position in range(1, degree):
                block = block * x[..., factors[:, position]]
            blocks.append(block)
        return torch.cat(blocks, dim=-1)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        return [
            "*".join(input_names[j] + (f"^{n}" if n > 1 else "") for j, n in Counter(term).items())
            for term in self._columns(len(input_names))
        ]

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        degrees = range(1, self.degree + 1)
        return [term for degree in degrees for term in self._monomials(num_inputs, degree)]


class _Additive(AdaptiveDictionary):
    """A basis that gives each column in turn the same number of features."""

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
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
        return num_inputs * (2 * self.num_frequencies + 1)

    def _features(self, x: Tensor) -> Tensor:
        unit = self._unit(x)[..., None]
        angles = 2 * math.pi * unit * torch.arange(1, self.num_frequencies + 1, device=x.device)
        return torch.cat([unit, angles.sin(), angles.cos()], dim=-1).flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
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
        return num_inputs * (self.num_knots + self.degree - 1)

    def _features(self, x: Tensor) -> Tensor:
        position = self._unit(x).clamp(0, 1)[..., None] * (self.num_knots - 1)
        # From the first knot of each spline, in knot spacings.
        knots = torch.arange(-self.degree, self.num_knots + self.degree - 2, device=x.device)
        offsets = position - knots.to(position)
        splines = (1 - (offsets - 1).abs()).clamp_min(0)
        for degree in range(2, self.degree + 1):  # the recursion of Cox and de Boor
            offsets = offsets[..., :-1]
            rising, falling = offsets * splines[..., :-1], (degree + 1 - offsets) * splines[..., 1:]
            splines = (rising + falling) / degree
        return splines.flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        count = self.num_knots + self.degree - 1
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
        levels = min(int(self.num_levels), 64)  # far over the limit, and a quick power
        return num_inputs * (2**levels - 1)

    def _features(self, x: Tensor) -> Tensor:
        unit, levels = self._unit(x)[..., None], []
        for level in range(self.num_levels):
            count = 2**level
            half = (2 * count * unit).floor().clamp(0, 2 * count - 1)
            inside = (half / 2).floor() == torch.arange(count, device=x.device)
            levels.append(count**0.5 * (1 - 2 * (half % 2)) * inside.to(half.dtype))  # keeps a NaN
        return torch.cat(levels, dim=-1).flatten(-2)

    def _names(self, input_names: Sequence[str]) -> list[str]:
        terms = [f"haar{j}.{k}" for j in range(self.num_levels) for k in range(2**j)]
        return [f"{term}({name})" for name in input_names for term in terms]
