"""Where `Hinges` puts its knots, given a sample of the rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# A term on fewer rows would fit their noise, and could be far larger in a new row.
_FEWEST_ROWS = 10
_MOST_PAIRED = 15
_ROWS_A_PRODUCT = 4  # with fewer, the products cost more by their chance fits than they gain


@dataclass(frozen=True)
class Terms:
    """The features beyond the columns themselves. A hinge is a column, a knot q and a sign s."""

    hinges: Tensor  # (·, 3) each gives max(0, s(u − q))
    steps: Tensor  # (·, 3) each gives 1 where that is above zero
    products: Tensor  # (·, 7) two hinges, and the most that their product was in training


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
