"""`Hinges`, the dictionary for ordinary tables: bends and steps in each column, and their products.

A dictionary is a module that maps inputs (..., d) to the features of a linear model. A hinge is the
feature max(0, s(u − q)), for a column u, a knot q and a sign s = ±1. Here it is stored as three
floats, (column, q, s). When `Hinges` adapts to the training data, the base class's `Observer`
gives it a random sample of the rows, and their range (the *domain*). From that sample it

1. picks the few columns whose pairs get products, by a quick fit to y (`_leading_columns`);
2. puts knots at each column's quantiles (`_hinges_and_steps`), and at the medians of the paired
   columns (`_products`).

The resulting `Terms` are kept as buffers, and the sample is dropped.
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
from ._base import AdaptiveDictionary, Observer, check_size, has_two_values

# A first batch of fewer rows than this allows few knots or none, which earns a warning.
_SMALL_BATCH = 100
# A term that is above zero on fewer rows would fit their noise, and could be far larger in a new
# row. It is left out.
_FEWEST_ROWS = 10
# The most columns that are paired. m of them give up to 2m(m − 1) products, so 15 give 420.
_MOST_PAIRED = 15
# With fewer rows than this for each product, products cost more by chance fits than they gain.
_ROWS_PER_PRODUCT = 4
# This share of the paired columns is picked for its own effect on y, and the rest for interactions.
_SHARE_BY_OWN_EFFECT = 2 / 3
# The search for interactions scores every pair among at most this many columns, to bound its cost.
_MOST_SCANNED = 512


@dataclass(frozen=True)
class Terms:
    """The features that come after the input columns themselves. Each · counts one kind of them."""

    hinges: Tensor  # (·, 3) a hinge (column, q, s)
    steps: Tensor  # (·, 3) a hinge, for the feature that is 1 where the hinge is above zero
    products: Tensor  # (·, 7) two hinges, and the most that their product was in training


class Hinges(AdaptiveDictionary):
    """Bends and jumps of each column at its quantiles, and interactions of pairs of columns.

    With u a column clamped to its training range, the features are:

    - the column itself, unclamped. A column of two values, such as an indicator, gets no knots;
    - (u − q)₊, (q − u)₊ and the step 1{u > q}, at each of `num_knots` quantiles q;
    - with `interactions`, for a pair of columns, the products of their hinges at the median.

    They are named as in `a`, `(a-2)+`, `(2-a)+`, `(a>2.5)` and `(a-2)+*(7-b)+`. A term that would
    rest on a few rows is left out, so their number depends on the data. At most 15 columns are
    paired, and fewer on few rows. A quick fit to y picks them.
    """

    _groups: ClassVar[dict[str, type]] = AdaptiveDictionary._groups | {"terms": Terms}
    _num_landmarks = 4096  # the size of the sample of rows from which the terms are chosen

    def __init__(self, num_knots: int = 7, interactions: bool = True) -> None:
        super().__init__()
        check_count("num_knots", num_knots, least=1)
        check_flag("interactions", interactions)
        self.num_knots, self.interactions = num_knots, interactions
        check_size(self)

    def adapt(self, x: Data, y: Data | None = None) -> Self:
        """Take the knots from `x` (n, d), and keep them in later fits.

        `y` picks the columns to pair. It holds numbers, or a classifier's labels if they are text.
        """
        inputs = self._checked(x).flatten(0, -2)
        if y is not None:
            if holds_text(y):
                y = as_indicators(Labels().numbered(y).flatten())
            y = as_responses(y, len(inputs))
            check_finite(y, "y")
        return self._pin(inputs, y)

    def _prepare(self, inputs: Tensor) -> None:
        """Warn if the knots are about to come from a small first batch, then prepare as usual."""
        is_first_batch = self.training and self._observer is None and not self._has_domain
        if is_first_batch and (count := inputs.shape[:-1].numel()) < _SMALL_BATCH:
            warn(
                f"Hinges takes its knots from this first batch, and {count} rows allow few or "
                "none. Call its adapt(x, y) with the training rows beforehand."
            )
        super()._prepare(inputs)

    def _settle(self, observer: Observer) -> None:
        """Choose the terms from the sample of rows in `observer`, and store them with the range."""
        rows, domain = observer.sample.cpu(), observer.domain()
        paired = _paired_columns(rows, observer.sample_y.cpu()) if self.interactions else []
        ordered = np.sort(rows.numpy().T)
        tables = *_hinges_and_steps(ordered, int(self.num_knots)), _products(rows, ordered, paired)
        # The sample is dropped, so that the dictionary's buffers hold none of the training rows.
        self._replace("domain", replace(domain, landmarks=domain.landmarks[:0]))
        self._replace("terms", Terms(*(table.to(domain.low) for table in tables)))

    def _num_features(self, num_inputs: int) -> int:
        """Count the features. Before adapting, assume that one column gets all of its knots."""
        if not self._has_domain:
            return num_inputs + 3 * self.num_knots
        return num_inputs + sum(len(table) for table in vars(self._read("terms")).values())

    def _features(self, x: Tensor) -> Tensor:
        """Compute the columns themselves, then the hinges, the steps and the capped products."""
        domain, terms, dtype = self._read("domain"), self._read("terms"), working_dtype(x)
        clamped = x.to(dtype).clamp(domain.low.to(dtype), (domain.low + domain.width).to(dtype))
        blocks = [x]
        if len(terms.hinges):
            blocks.append(_hinge(clamped, terms.hinges))
        if len(terms.steps):
            blocks.append(_hinge(clamped, terms.steps) > 0)
        if len(terms.products):
            first, second, caps = terms.products.split(3, dim=1)
            products = _hinge(clamped, first) * _hinge(clamped, second)
            blocks.append(products.minimum(caps[:, 0].to(dtype, copy=True)))
        return torch.cat([block.to(x.dtype) for block in blocks], dim=-1)

    def _columns(self, num_inputs: int) -> list[tuple[int, ...]]:
        """Return the input column that each feature is made of, or the two columns of a product."""
        terms = self._read("terms")
        return [
            *((column,) for column in range(num_inputs)),
            *((round(row[0]),) for row in (*terms.hinges.tolist(), *terms.steps.tolist())),
            *((round(row[0]), round(row[3])) for row in terms.products.tolist()),
        ]

    def _names(self, input_names: Sequence[str]) -> list[str]:
        """Name each feature by its formula, as in `(a-2)+`, `(a>2.5)` or `(a-2)+*(7-b)+`."""
        terms, low = self._read("terms"), self._read("domain").low.tolist()
        hinges, steps, products = (table.tolist() for table in vars(terms).values())
        factors = [row[start : start + 3] for row in products for start in (0, 3)]
        text = _knot_texts([*hinges, *steps, *factors])

        def name_hinge(column: float, knot: float, sign: float) -> str:
            name = input_names[round(column)]
            if sign < 0:
                return f"({text[column, knot]}-{name})+"
            if knot == 0 == low[round(column)]:  # the hinge is the column itself, as an indicator's
                return name
            return f"({name}{'+' if knot < 0 else '-'}{text[column, knot].lstrip('-')})+"

        return [
            *input_names,
            *(name_hinge(*row) for row in hinges),
            *(f"({input_names[round(j)]}>{text[j, knot]})" for j, knot, _ in steps),
            *(f"{name_hinge(*row[:3])}*{name_hinge(*row[3:6])}" for row in products),
        ]


def _hinge(x: Tensor, hinges: Tensor) -> Tensor:
    """Return the values (..., k) that the table of `hinges` (k, 3) takes on `x` (..., d)."""
    # The backward pass needs the signs, and DDP may overwrite the buffer before then. So copy it.
    _, knots, signs = hinges.to(x.dtype, copy=True).unbind(1)
    return ((x.index_select(-1, hinges[:, 0].round().long()) - knots) * signs).relu_()


def _knot_texts(hinges: Sequence[Sequence[float]]) -> dict[tuple[float, float], str]:
    """Write each knot of `hinges` as text, under the key (column, knot).

    A column's knots get four significant digits, or as many more as it takes to tell them apart.
    """
    texts: dict[tuple[float, float], str] = {}
    keys = sorted({(column, knot) for column, knot, _ in hinges})
    for _, group in itertools.groupby(keys, lambda key: key[0]):
        in_column = list(group)
        for digits in range(4, 18):
            written = [repr(float(f"{q:.{digits}g}")).removesuffix(".0") for _, q in in_column]
            if len(set(written)) == len(in_column):
                break
        texts.update(zip(in_column, written, strict=True))
    return texts


# Choosing the columns to pair.


def _paired_columns(rows: Tensor, y: Tensor) -> list[int]:
    """Return the sorted indices of the columns of `rows` (n, d) whose pairs get products.

    They are all the columns that vary, if those are at most `_MOST_PAIRED` and there are rows
    enough for so many products. Otherwise `y` (n, t) picks among them. With no y (t = 0) the first
    ones are taken, with a warning.
    """
    # The m for which 2m(m − 1) products have just enough rows each.
    affordable = (1 + math.sqrt(1 + 2 * len(rows) / _ROWS_PER_PRODUCT)) / 2
    count = min(_MOST_PAIRED, max(2, int(affordable)))
    varying = (rows.amax(0) > rows.amin(0)).nonzero()[:, 0]
    if len(varying) > count:
        if y.shape[1]:
            return sorted(varying[_leading_columns(rows[:, varying], y, count)].tolist())
        warn(
            f"Hinges pairs at most {count} of these columns, and sees no y to choose "
            "them by, so it takes the first. Call its adapt(x, y) beforehand."
        )
    return varying[:count].tolist()


def _leading_columns(x: Tensor, y: Tensor, count: int) -> list[int]:
    """Return the indices of the `count` columns of `x` (n, d) that best explain `y` (n, t).

    Most come from a forward stepwise fit, in which each column brings a slope and a bend at its
    middle. The rest are members of the pairs whose product best follows that fit's residual, since
    some columns matter only together. Ranks stand in for the values, so that no outlier sways this.
    """
    ranks = _normalized(shared_ranks(x.T).T)
    shapes = torch.stack([ranks, _normalized(ranks.abs())])  # (2, n, d) the slopes and the bends
    residual, chosen = _normalized(y), list[int]()
    for _ in range(max(1, int(_SHARE_BY_OWN_EFFECT * count))):
        gains = (shapes.mT @ residual).square().sum((0, 2))
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        fit = shapes[:, :, chosen].permute(1, 0, 2).flatten(1)
        residual = residual - fit @ torch.linalg.lstsq(fit, residual, driver="gelsd").solution

    # Scan the chosen columns and the runners-up. The score of a pair u, v is the squared error
    # that its product would remove from the residual r: (Σruv)²/Σu²v².
    gains[chosen] = torch.inf
    scanned = gains.topk(min(_MOST_SCANNED, len(gains))).indices
    columns, squares = ranks[:, scanned], ranks[:, scanned].square()
    scores = sum((columns.T * each @ columns).square() for each in residual.T)
    scores = (scores / (squares.T @ squares).clamp_min(1e-300)).fill_diagonal_(0)
    # Each pair gives both of its members the same score, so they come side by side.
    others = scanned[scores.amax(1).argsort(descending=True, stable=True)].tolist()
    return list(dict.fromkeys(chosen + others))[:count]


def _normalized(columns: Tensor) -> Tensor:
    """Centre each of the `columns`, and scale it to unit length."""
    return normalize(columns - columns.mean(0), dim=0)


# Placing the knots.


def _hinges_and_steps(ordered: np.ndarray, num_knots: int) -> tuple[Tensor, Tensor]:
    """Return the tables (·, 3) of the hinges and of the steps, at `num_knots` quantiles a column.

    `ordered` (d, n) has each column's values in rising order. A knot gets both of its hinges, and
    a step between it and the next value, wherever that leaves `_FEWEST_ROWS` on either side. A
    column of two values gets neither.
    """
    count = ordered.shape[1]
    num_knots = min(num_knots, count)
    positions = np.arange(1, num_knots + 1) * count // (num_knots + 1)
    hinges, steps = [], []
    for j, values in enumerate(ordered):
        if has_two_values(values):
            continue
        knots = np.unique(values[positions])
        # How many values are below each knot, and how many are below it or equal to it.
        below, through = np.searchsorted(values, knots), np.searchsorted(values, knots, "right")
        bends = knots[np.minimum(below, count - through) >= _FEWEST_ROWS]
        hinges += [(j, knot, sign) for knot in bends for sign in (1, -1)]
        # The position of the first value above each step. At the top value the step goes below.
        ends = np.unique(np.where(through < count, through, below))
        ends = ends[np.minimum(ends, count - ends) >= _FEWEST_ROWS]
        # A step between a bend and the first or the last value would repeat one of its hinges.
        is_hinge = (values[ends] == values[-1]) & np.isin(values[ends - 1], bends)
        is_hinge |= (values[ends - 1] == values[0]) & np.isin(values[ends], bends)
        # A step lies half way between two values, so that no rounding puts a row on the wrong side.
        steps += [(j, (values[end - 1] + values[end]) / 2, 1) for end in ends[~is_hinge]]
    return _table(hinges, 3), _table(steps, 3)


def _products(rows: Tensor, ordered: np.ndarray, paired: Sequence[int]) -> Tensor:
    """Return the table (·, 7) of the products of hinges, for each pair of the `paired` columns.

    `ordered` (d, n) has the sorted values of each column of `rows` (n, d). A column brings its two
    hinges at the median, or, if it has only two values, the one hinge that rises from the lower.
    The seventh entry is the product's largest value in `rows`, at which it is capped in new rows. A
    product that is above zero in fewer than `_FEWEST_ROWS` of the rows is left out.
    """

    def factors(j: int) -> list[tuple[float, ...]]:
        values = ordered[j]
        if has_two_values(values):
            return [(j, values[0], 1)]
        return [(j, values[len(values) // 2], sign) for sign in (1, -1)]

    pairs = itertools.combinations(map(factors, paired), 2)
    table = _table([(*a, *b) for first, second in pairs for a in first for b in second], 6)
    values = _hinge(rows, table[:, :3]) * _hinge(rows, table[:, 3:])
    return torch.cat([table, values.amax(0)[:, None]], 1)[(values > 0).sum(0) >= _FEWEST_ROWS]


def _table(rows: Sequence[Sequence[float]], width: int) -> Tensor:
    """Stack `rows` as a float64 tensor (·, width) on the CPU, even if there are none."""
    return torch.from_numpy(np.array(rows, dtype=np.float64).reshape(-1, width))
