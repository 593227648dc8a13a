"""The dictionary for ordinary tables: hinges and steps of each column, and products of hinges.

Where `Hinges` puts its knots, given a sample of the rows.

The columns that are worth pairing, by a quick fit to a sample of the rows.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._inputs.arrays import Data, as_responses, check_finite
from .._inputs.labels import Labels, as_indicators, holds_text
from .._support.messages import check_count, check_flag, warn
from .._support.tensors import shared_ranks, working_dtype
from ._base import AdaptiveDictionary, Observer, check_size

_FEW_ROWS = 100


@dataclass(frozen=True)
class Terms:
    """The features beyond the columns themselves. A hinge is a column, a knot q and a sign s."""

    hinges: Tensor  # (·, 3) each gives max(0, s(u − q))
    steps: Tensor  # (·, 3) each gives 1 where that is above zero
    products: Tensor  # (·, 7) two hinges, and the most that their product was in training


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


# A term on fewer rows would fit their noise, and could be far larger in a new row.
_FEWEST_ROWS = 10
_MOST_PAIRED = 15
_ROWS_A_PRODUCT = 4  # with fewer, the products cost more by their chance fits than they gain


def hinge(x: Tensor, hinges: Tensor) -> Tensor:
    """The values (..., k) of `hinges` (k, 3) on `x` (..., d)."""
    # A copy, since DDP overwrites the buffer, perhaps before the backward pass.
    _, knots, signs = hinges.to(x.dtype, copy=True).unbind(1)
    return ((x.index_select(-1, hinges[:, 0].round().long()) - knots) * signs).relu_()


def num_paired(num_rows: int) -> int:
    """How many columns may be paired on so many rows. m of them give 2m(m − 1) products."""
    most = (1 + math.sqrt(1 + 2 * num_rows / _ROWS_A_PRODUCT)) / 2
    return min(_MOST_PAIRED, max(2, int(most)))


def choose_terms(rows: Tensor, num_knots: int, paired: Sequence[int]) -> Terms:
    """The terms for `rows` (n, d) on the CPU, with products among the `paired` columns."""
    columns, count = np.sort(rows.numpy().T), len(rows)
    num_knots = min(num_knots, count)
    positions = np.arange(1, num_knots + 1) * count // (num_knots + 1)
    hinges, steps = [], []
    for j, values in enumerate(columns):
        if _has_two_values(values):
            continue
        knots = np.unique(values[positions])
        below, through = np.searchsorted(values, knots), np.searchsorted(values, knots, "right")
        bends = knots[np.minimum(below, count - through) >= _FEWEST_ROWS]
        hinges += [(j, knot, sign) for knot in bends for sign in (1, -1)]
        # Half way to the next value, so that no rounding puts a row on the wrong side.
        ends = np.unique(np.where(through < count, through, below))
        ends = ends[np.minimum(ends, count - ends) >= _FEWEST_ROWS]
        # Beside a bend next to the first or the last value, the step there is one of its hinges.
        is_hinge = (values[ends] == values[-1]) & np.isin(values[ends - 1], bends)
        is_hinge |= (values[ends - 1] == values[0]) & np.isin(values[ends], bends)
        steps += [(j, (values[end - 1] + values[end]) / 2, 1) for end in ends[~is_hinge]]
    return Terms(_table(hinges, 3), _table(steps, 3), _products(rows, columns, paired))


def _products(rows: Tensor, columns: np.ndarray, paired: Sequence[int]) -> Tensor:
    def factors(j: int) -> list[tuple[float, ...]]:
        values = columns[j]
        if _has_two_values(values):
            return [(j, values[0], 1)]
        return [(j, values[len(values) // 2], sign) for sign in (1, -1)]

    pairs = itertools.combinations(map(factors, paired), 2)
    table = _table([(*a, *b) for first, second in pairs for a in first for b in second], 6)
    values = hinge(rows, table[:, :3]) * hinge(rows, table[:, 3:])
    return torch.cat([table, values.amax(0)[:, None]], 1)[(values > 0).sum(0) >= _FEWEST_ROWS]


def _has_two_values(rising: np.ndarray) -> bool:
    """Whether a sorted column has at most two."""
    return not ((rising > rising[0]) & (rising < rising[-1])).any()


def _table(rows: Sequence[Sequence[float]], width: int) -> Tensor:
    return torch.from_numpy(np.array(rows, dtype=np.float64).reshape(-1, width))


_SHARE_BY_OWN_EFFECT = 2 / 3
_MOST_SCANNED = 512  # columns, of which every pair is scored


def leading_columns(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Pick `count` of the columns of `x` (n, d) to explain `y` (n, t).

    Most come from a stepwise additive fit, with a line and one bend for each. The rest are of the
    pairs whose product follows what that leaves, since some columns matter only together.
    """
    ranks = _ranks(x)  # which no outlier sways
    shapes = torch.stack([ranks, _centered(ranks.abs())])  # (2, n, d)
    residual, chosen = _centered(y), list[int]()
    for _ in range(max(1, int(_SHARE_BY_OWN_EFFECT * count))):
        gains = (shapes.mT @ residual).square().sum((0, 2))
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        fit = shapes[:, :, chosen].permute(1, 0, 2).flatten(1)
        residual = residual - fit @ torch.linalg.lstsq(fit, residual, driver="gelsd").solution

    gains[chosen] = torch.inf
    scanned = gains.topk(min(_MOST_SCANNED, len(gains))).indices
    columns, squares = ranks[:, scanned], ranks[:, scanned].square()
    scores = sum((columns.T * each @ columns).square() for each in residual.T)
    scores = (scores / (squares.T @ squares).clamp_min(1e-300)).fill_diagonal_(0)
    # Each pair gives both of its members the same score, so they come side by side.
    others = scanned[scores.amax(1).argsort(descending=True, stable=True)].tolist()
    return torch.tensor(list(dict.fromkeys(chosen + others))[:count], device=x.device)


def _ranks(x: Tensor) -> Tensor:
    """Each column's ranks, with ties sharing theirs, centred and of unit length."""
    return _centered(shared_ranks(x.T).T)


def _centered(columns: Tensor) -> Tensor:
    return normalize(columns - columns.mean(0), dim=0)
