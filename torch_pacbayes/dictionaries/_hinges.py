"""The dictionary for ordinary tables: hinges and steps of each column, and products of hinges."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._inputs.arrays import Data, as_responses, check_finite
from .._inputs.labels import Labels, as_indicators, holds_text
from .._support.checks import check_count, check_flag
from .._support.messages import warn
from .._support.numerics import working_dtype
from ._base import AdaptiveDictionary, Observer, check_size
from ._knots import Terms, choose_terms, hinge, num_paired
from ._leaders import leading_columns

_FEW_ROWS = 100


class Hinges(AdaptiveDictionary):
    """Bends and jumps of each column at its quantiles, and interactions of pairs of columns.

    With u a column clamped to its training range, the features are:

    - the column itself, which is all that one of two values gives, such as an indicator;
    - (u − q)₊, (q − u)₊ and the step 1{u > q}, at each of `num_knots` quantiles q;
    - with `interactions`, for a pair of columns, the products of their hinges at the median.

    They are named as in `a`, `(a-2)+`, `(2-a)+`, `(a>2.5)` and `(a-2)+*(7-b)+`. A term that would
    rest on a few rows is left out, so their number depends on the data. At most 15 columns are
    paired, and fewer on few rows. They are those that a quick fit to y finds.
    """

    _groups: ClassVar[dict[str, type]] = AdaptiveDictionary._groups | {"terms": Terms}
    _num_landmarks = 4096  # rows that give the quantiles, and are not kept

    def __init__(self, num_knots: int = 7, interactions: bool = True) -> None:
        super().__init__()
        check_count("num_knots", num_knots, least=1)
        check_flag("interactions", interactions)
        self.num_knots, self.interactions = num_knots, interactions
        check_size(self)

    def adapt(self, x: Data, y: Data | None = None) -> Self:
        """Take the knots from `x` (n, d), and keep them in later fits.

        `y` picks what is paired. It holds numbers, or a classifier's labels if they are text.
        """
        inputs = self._checked(x).flatten(0, -2)
        if y is not None:
            if holds_text(y):
                y = as_indicators(Labels().numbered(y).flatten())
            check_finite(y := as_responses(y, len(inputs)), "y")
        return self._pin(inputs, y)

    def forward(self, x: Data) -> Tensor:
        """The features (..., p) of the inputs `x` (..., d)."""
        is_first_batch = self.training and self._observer is None and self._domain is None
        if is_first_batch and (count := self._checked(x).shape[:-1].numel()) < _FEW_ROWS:
            warn(
                f"Hinges takes its knots from this first batch, and {count} rows allow few or "
                "none. Call its adapt(x, y) with the training rows beforehand."
            )
        return super().forward(x)

    def _settle(self, observer: Observer) -> None:
        rows, y, domain = observer.sample.cpu(), observer.sample_y.cpu(), observer.domain()
        varying = (rows.amax(0) > rows.amin(0)).nonzero()[:, 0]
        paired = varying[: num_paired(len(rows)) if self.interactions else 0]
        if 0 < len(paired) < len(varying):
            if y.shape[1]:
                paired = varying[leading_columns(rows[:, varying], y, len(paired))]
            else:
                warn(
                    f"Hinges pairs at most {len(paired)} of these columns, and sees no y to choose "
                    "them by, so it takes the first. Call its adapt(x, y) beforehand."
                )
        terms = choose_terms(rows, int(self.num_knots), paired.sort().values.tolist())
        self._domain = replace(domain, landmarks=domain.landmarks[:0])
        self._replace("terms", Terms(*(each.to(domain.low) for each in vars(terms).values())))

    def _num_features(self, num_inputs: int) -> int:
        if self._domain is None:  # at least one column may get all of its knots
            return num_inputs + 3 * self.num_knots
        return num_inputs + sum(len(each) for each in vars(self._read("terms")).values())

    def _features(self, x: Tensor) -> Tensor:
        domain, terms, dtype = self._read("domain"), self._read("terms"), working_dtype(x)
        clamped = x.to(dtype).clamp(domain.low.to(dtype), (domain.low + domain.width).to(dtype))
        blocks = [x]
        if len(terms.hinges):
            blocks.append(hinge(clamped, terms.hinges))
        if len(terms.steps):
            blocks.append(hinge(clamped, terms.steps) > 0)
        if len(terms.products):
            first, second, caps = terms.products.split(3, dim=1)
            products = hinge(clamped, first) * hinge(clamped, second)
            blocks.append(products.minimum(caps[:, 0].to(dtype, copy=True)))
        return torch.cat([block.to(x.dtype) for block in blocks], dim=-1)

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        terms = self._read("terms")
        return [
            *((column,) for column in range(num_inputs)),
            *((round(row[0]),) for row in (*terms.hinges.tolist(), *terms.steps.tolist())),
            *((round(row[0]), round(row[3])) for row in terms.products.tolist()),
        ]

    def _names(self, input_names: Sequence[str]) -> list[str]:
        terms, low = self._read("terms"), self._read("domain").low.tolist()
        hinges, steps, products = (each.tolist() for each in vars(terms).values())
        factors = [row[start : start + 3] for row in products for start in (0, 3)]
        text = _knot_texts([*hinges, *steps, *factors])

        def name(column: float, knot: float, sign: float) -> str:
            own = input_names[round(column)]
            if sign < 0:
                return f"({text[column, knot]}-{own})+"
            if knot == 0 == low[round(column)]:  # as for an indicator
                return own
            return f"({own}{'+' if knot < 0 else '-'}{text[column, knot].lstrip('-')})+"

        return [
            *input_names,
            *(name(*row) for row in hinges),
            *(f"({input_names[round(j)]}>{text[j, knot]})" for j, knot, _ in steps),
            *(f"{name(*row[:3])}*{name(*row[3:6])}" for row in products),
        ]


def _knot_texts(hinges: Sequence[Sequence[float]]) -> dict[tuple[float, float], str]:
    """Each column's knots, with four digits or as many more as tell them apart."""
    texts: dict[tuple[float, float], str] = {}
    knots = sorted({(column, knot) for column, knot, _ in hinges})
    for _, same_column in itertools.groupby(knots, lambda pair: pair[0]):
        own = list(same_column)
        for digits in range(4, 18):
            written = [repr(float(f"{knot:.{digits}g}")).removesuffix(".0") for _, knot in own]
            if len(set(written)) == len(own):
                break
        texts |= dict(zip(own, written, strict=True))
    return texts
