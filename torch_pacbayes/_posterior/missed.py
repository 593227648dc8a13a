"""The checks that look for structure which a fit has missed in its table.

A linear fit cannot follow a curve, and takes rows that share an error for independent ones. Both
leave errors that follow some column. These checks name that column, since only the user can say
what it means. So does the check for a classifier's label among its own inputs.

Shapes count m rows at hand, d encoded columns, and k columns of errors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._design.design import Design
from .._design.rows import NumberedRows
from .._inputs.batches import first_tensor
from .._support.messages import listed, quoted
from .._support.tensors import shared_ranks
from .summary import Finding

HINGES, GROUPS = "the dictionary Hinges()", "row_groups"
"""The words by which remedies name those settings."""
MOST_ROWS = 2048
"""The rows that the checks look at. They want faults that matter, which so many show."""

_MOST_COLUMNS = 256  # the likeliest, that are looked at
_CHANCE = 30.0  # a sum of squared z-scores that chance does not give any column
_DEGREE = 4  # of the polynomials in a column's ranks
# The share of the squared errors that a curve must explain, in a regression and in a classifier.
_LEAST_CURVE = 0.3, 0.15
_FEWEST_GROUPS, _FEWEST_IN_GROUP = 8, 3
_LEAST_SHARED = 0.2  # the correlation of the errors within a group
# With fewer groups than this for each column that is constant in them, a fit hides their errors.
_GROUPS_A_COLUMN = 4
_FEWEST_AGREEING = 10  # rows on each side, for a column to follow the classes by no chance


@dataclass
class Table:
    """The values (m, d) of the encoded columns in some rows, and the input behind each."""

    x: Tensor
    inputs: list[str]
    _latest: tuple[list[int], tuple[Tensor, Tensor, Tensor]] | None = None

    def curves(self, columns: list[int], stride: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return some `columns`' ranks, the curves in each, and the Gram matrices of those.

        The curves are a line, and then the powers of the rank, in one of `stride` rows. The latest
        are kept, since the next response usually asks for the same.
        """
        if self._latest is None or self._latest[0] != columns:
            ranks = shared_ranks(values := self.x[::stride, columns].T)
            scaled, lines = 2 * ranks / ranks.shape[1] - 1, values.double()
            powers = torch.stack([scaled**degree for degree in range(_DEGREE + 1)], dim=1)
            lines = normalize(lines - lines.mean(1, keepdim=True), dim=1)[:, None]
            powers = torch.cat([lines, powers], dim=1)
            gram = powers @ powers.mT + 1e-9 * torch.eye(_DEGREE + 2, device=ranks.device)
            self._latest = columns, (ranks, powers, gram)
        return self._latest[1]


def table_of(design: Design, rows: NumberedRows) -> Table | None:
    """Return the columns of some training `rows`, or None if those are no table, or not at hand."""
    if design.rows.dictionary is None:
        return None if design.rows.is_layer else Table(rows.batch.x, design.rows.inputs)
    found = design.rows.source.table_at(rows.numbers)
    return found and Table(first_tensor(found.x).to(design.rows.device), design.rows.inputs)


def missed_structure(
    design: Design, table: Table, errors: Tensor, inclusion: Tensor, redundancy: float = 1.0
) -> Iterator[Finding]:
    """Yield a finding if the `errors` (m, k) seem to come in groups, or else follow a curve.

    `inclusion` is that of the fit's features. Only a fit with no dictionary is checked for curves.
    If the fit has allowed for dependent rows, `redundancy` of them say as much as one.
    """
    is_class = design.classes is not None
    is_linear, stride = design.rows.dictionary is None, 1 + len(errors) // (MOST_ROWS + 1)
    inclusion = inclusion if is_linear else torch.zeros_like(table.x[0]).double()
    columns = inclusion.topk(min(_MOST_COLUMNS, len(inclusion))).indices.sort().values
    names = [table.inputs[j] for j in columns.tolist()]
    ranks, powers, gram = table.curves(columns.tolist(), stride)
    errors, count = errors[::stride], ranks.shape[1]
    if not is_class:
        errors = errors.clamp(*errors.quantile(errors.new_tensor([0.01, 0.99])))
    total = (errors := errors - errors.mean(0)).norm().clamp_min(1e-150)
    errors = errors / total
    # The normal errors that these are worth. A few large ones could follow any column by chance.
    worth = 4 * total**2 if is_class else 3 / errors.pow(4).sum().clamp_min(1e-300)
    worth = max(1.0, min(count, float(worth)) / redundancy - _DEGREE - 2)

    scores = powers @ errors
    shares = (scores * torch.linalg.solve(gram, scores)).sum((1, 2))
    curves = shares - scores[:, 0].square().sum(1)  # what a line would not explain
    is_curved = curves > max(_LEAST_CURVE[is_class], 1 - math.exp(-_CHANCE / worth))
    j = None
    if not design.rows.source.kinship.is_given:
        j = _grouping(ranks, errors, shares, inclusion[columns], redundancy > 1)
    if j is not None:
        fault = (
            f"Rows with one value of {quoted(names[j])} seem to belong together. If so, the fit is "
            "too sure of the columns that are constant among them."
        )
        yield Finding("suspected_groups", fault, f"Give what ties them as {GROUPS}.")
    elif is_linear and is_curved.any():
        order = curves.argsort(descending=True)[: int(is_curved.sum())].tolist()
        fault = (
            f"The errors follow a curve in {listed(list(dict.fromkeys(names[j] for j in order)))}, "
            f"which a linear fit cannot. It is up to {curves.max():.0%} of their variance."
        )
        yield Finding("missed_curve", fault, f"Use {HINGES}.")


def _grouping(
    ranks: Tensor, errors: Tensor, curves: Tensor, inclusion: Tensor, is_ordered: bool
) -> int | None:
    """Return a column whose equal values seem to mark groups, given all columns' `ranks` (d, m).

    The `errors` (m, k) have the norm 1, and each column's curve has a share of them, in `curves`.
    Either the rest are alike within the groups. Or so many columns are constant in the groups that
    the fit can hide what those share, and it has used several, by their `inclusion` (d,).

    If the errors run in the rows' order (`is_ordered`), they are alike within any slow column, such
    as the month. Several columns must then be constant in the groups.
    """
    count, labels = ranks.shape[1], (2 * ranks).long()
    sizes = torch.zeros_like(labels).repeat(1, 3).scatter_add_(1, labels, torch.ones_like(labels))
    numbers = (sizes > 0).sum(1)
    is_candidate = (numbers >= _FEWEST_GROUPS) & (numbers * _FEWEST_IN_GROUP <= count)
    is_candidate &= sizes.amax(1) * _FEWEST_GROUPS <= 2 * count
    for j in is_candidate.nonzero()[:, 0].tolist():
        sums = errors.new_zeros(3 * count, errors.shape[1]).index_add_(0, labels[j], errors)
        between = (sums.square().sum(1) / sizes[j].clamp_min(1)).sum()
        excess = (
            between - curves[j] - (1 - between) * (numbers[j] - _DEGREE - 1) / (count - numbers[j])
        )
        is_shared = excess > _LEAST_SHARED and count * excess > _CHANCE + 4 * numbers[j].sqrt()
        order = labels[j].argsort()
        is_within = labels[j, order].diff() == 0
        is_constant = (labels[:, order].diff()[:, is_within] == 0).all(1) & (numbers > 2)
        is_hidden = (
            numbers[j] < _GROUPS_A_COLUMN * is_constant.sum()
            and inclusion @ is_constant.double() > 2
        )
        if (is_shared or is_hidden) and is_constant.sum() > 2 * is_ordered:
            return j
    return None


def leaked_label(table: Table, classes: Tensor) -> Iterator[Finding]:
    """Yield a finding if some columns vary, but not among the rows of any of the `classes` (m,)."""
    order = classes.argsort()
    x, is_within = table.x[order], classes[order].diff() == 0
    num_others = (x != x.median(0).values).sum(0)
    is_label = (x.diff(dim=0)[is_within] == 0).all(0) & (num_others >= _FEWEST_AGREEING)
    if is_label.any() and 2 * is_within.sum() > len(x):
        names = listed(
            list(dict.fromkeys(table.inputs[j] for j in is_label.nonzero()[:, 0].tolist()))
        )
        fault = f"The class alone decides {names}, as it would a copy of the label."
        yield Finding("leaked_label", fault, "Drop what will not be known when you predict.")
