"""What the passes over the training rows show: each column's scale, and the fits to project out.

Always-included features have a flat prior, like the intercept. With A their standardized columns,
the samplers see Φ − AB and y − Ac, where B and c are the least-squares fits on A. Given the other
coefficients θ, theirs are N(c − Bθ, (βAᵀA)⁺).

A classifier's training rows: their classes, and their weights as counts.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._inputs.labels import Label, Labels
from .._inputs.scaling import ColumnMoments, Scaling
from .._support.hardware import ALONE, Ranks
from .._support.tensors import FINEST_PIVOT, LEAST_PIVOT
from .choices import Choices, GroupsLike, PriorWeightsLike
from .rows import NumberedRows, weights_of

Outputs = Callable[[Sequence[Label], Tensor], Tensor]
"""From the classes, and that of each row (n,), to the 0 or 1 that each output is to fit (n, K)."""


@dataclass(frozen=True)
class Preparation:
    """How the rows are to be prepared for a sampler, and by which processes."""

    center: bool
    standardize: bool
    always_include: Sequence[int | str] = ()
    prior_weights: PriorWeightsLike = None
    groups: GroupsLike = None
    compress: bool = True
    ranks: Ranks = ALONE
    # From all of y (n, t) to what sets its scale and the start. If given, every row is kept.
    working_response: Callable[[Tensor], Tensor] | None = None
    outputs: Outputs | None = None  # if y holds classes


@dataclass(frozen=True)
class AlwaysIncluded:
    """The least-squares fits on the a always-included features, whose columns have rank r."""

    index: Tensor  # (a,) among all p features
    slopes: Tensor  # (a, kept) B
    fits: Tensor  # (a, t) c
    root: Tensor  # (a, r) F, with FFᵀ = (AᵀA)⁺

    @property
    def rank(self) -> int:
        return self.root.shape[1]


_SKETCH_ROWS = 2048  # a group's importance is then off by about 1/√(2·2048), or 1.6%


@dataclass(frozen=True)
class Groups:
    """Each feature's group, and the features' moments within the groups, in the dictionary's units.

    The part Φ_g θ_g of a group of several has the variance ‖θ_gᵀ roots_g‖² − (θ_gᵀ shifts_g)² over
    the training rows, where the shifts are the `means` less the centre that the fit took off.
    """

    names: tuple[str, ...] | None  # None if each feature is a group of its own, under its own name
    index: Tensor  # (p,) each feature's group, numbered in the order in which they first occur
    means: Tensor  # (p,)
    spreads: Tensor  # (p,) standard deviations
    roots: Tensor  # (p, h): within a group, roots·rootsᵀ is the second moment about the centre

    @classmethod
    def of(cls, labels: Sequence[str] | None, moments: ColumnMoments) -> "Groups":
        """The groups with these `labels` (p,). Those of several features still need `measured`."""
        spreads = (moments.squares / moments.total_weight).sqrt()
        names, index = None, torch.arange(len(spreads), device=spreads.device)
        if labels is not None:
            numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
            names, index = tuple(numbers), index.new_tensor([numbers[each] for each in labels])
        return cls(names, index, moments.mean, spreads, spreads.new_zeros(len(index), 0))

    @property
    def sizes(self) -> Tensor:
        """The number of features in each group."""
        return self.index.bincount()

    def shared(self) -> Iterator[tuple[int, Tensor]]:
        """The number and the features of each group that has more than one."""
        sizes, order = self.sizes.cpu(), self.index.argsort(stable=True)
        ends = sizes.cumsum(0)
        for group in (sizes > 1).nonzero()[:, 0].tolist():
            yield group, order[int(ends[group] - sizes[group]) : int(ends[group])]

    def measured(self, rows: Tensor, center: Tensor) -> "Groups":
        """The same groups, with the angles that their columns have in `rows` (m, p or more)."""
        if not (shared := [features for _, features in self.shared()]):
            return self
        roots = rows.new_zeros(len(self.index), min(len(rows), max(map(len, shared))))
        lengths = (self.spreads.square() + (self.means - center).square()).sqrt()
        for features in shared:
            block = torch.linalg.qr(rows[:, features], mode="r").R
            block *= lengths[features] / block.norm(dim=0).clamp_min(1e-150)
            roots[features, : len(block)] = block.T
        return replace(self, roots=roots)


def sketch(batches: Iterable[Tensor]) -> Tensor:
    """A few rows whose columns have nearly the angles of those in `batches`, at the cost of a pass.

    Each row is added to one of them with a random sign. So few rows are kept as they are.
    """
    generator, total, start = torch.Generator().manual_seed(0), None, 0
    for rows in batches:
        total = rows.new_zeros(_SKETCH_ROWS, rows.shape[1]) if total is None else total
        signs = 2 * torch.randint(2, (len(rows), 1), generator=generator, device="cpu") - 1
        places = torch.arange(start, start + len(rows), device=rows.device) % _SKETCH_ROWS
        total.index_add_(0, places, rows * signs.to(rows))
        start += len(rows)
    assert total is not None, "a source has rows"
    return total[:start]


@dataclass(frozen=True)
class Statistics:
    features: Scaling
    responses: Scaling
    always_included: AlwaysIncluded
    groups: Groups
    num_samples: int
    intercept_share: float  # as in `Summary`
    is_double: bool

    @property
    def residual_dof(self) -> int:
        """The residual degrees of freedom n′: the rows, less all that is projected out."""
        return self.num_samples - (1 if self.intercept_share else 0) - self.always_included.rank

    @property
    def num_features(self) -> int:
        """The number of features that a sampler may select."""
        return len(self.features.kept)

    @property
    def finest_pivot(self) -> float:
        """The least share of a column's squared norm that a fit may rest on.

        Predictions are made in the features' precision, and float32 would lose a finer one.
        """
        return FINEST_PIVOT if self.is_double else LEAST_PIVOT

    def variance_of(self, response: int) -> float:
        """The variance of a column of y, which is 1 in standardized units."""
        return float(self.responses.mean_square[response]) or 1.0

    def with_groups(self, rows: Tensor) -> "Statistics":
        """Measure the groups on standardized `rows` of [Φ, y], or on their compression."""
        return replace(self, groups=self.groups.measured(rows, self.features.center))

    def project_out(
        self, wanted: Sequence[int], batches: Callable[[], Iterable[Tensor]]
    ) -> "Statistics":
        """Project the features `wanted` out. `batches` are standardized rows of [Φ, y].

        Mean squares become those of the residuals. A feature with no residual is not kept.
        """
        if not wanted:
            return self
        features, responses = self.features, self.responses
        if len(set(wanted)) >= self.residual_dof:
            raise ValueError(
                f"always_include has {len(set(wanted))} columns, but {self.num_samples} rows can "
                f"fit at most {self.residual_dof - 1} and still show the noise. Include fewer."
            )
        is_wanted = torch.isin(features.kept, features.kept.new_tensor(wanted))
        index, others = features.kept[is_wanted], features.kept[~is_wanted]
        root, projections = _regress(batches, index)
        whole = torch.cat([features.mean_square, responses.mean_square])
        rest = whole - projections.square().sum(0) / self.num_samples
        kept = others[rest[others] > LEAST_PIVOT * whole[others]]
        split = [len(features.scale)]
        in_features = rest.maximum(LEAST_PIVOT * whole)[: split[0]]
        slopes, fits = (root @ projections).tensor_split(split, dim=1)
        # A difference would lose the noise behind a large always-included effect.
        errors = (
            (rows[:, split[0] :] - rows[:, index] @ fits).square().sum(0) for rows in batches()
        )
        in_responses = (reduce(torch.add, errors) / self.num_samples).maximum(
            LEAST_PIVOT**2 * responses.mean_square
        )
        return replace(
            self,
            features=replace(features, kept=kept, mean_square=in_features),
            responses=replace(responses, mean_square=in_responses),
            always_included=AlwaysIncluded(index, slopes[:, kept], fits.clone(), root),
        )


class Tally:
    """The moments of the features and of y, gathered over one pass through this rank's rows."""

    def __init__(self, preparation: Preparation, choices: Choices) -> None:
        self._preparation, self._choices = preparation, choices
        self._of_x: ColumnMoments | None = None
        self._of_y: ColumnMoments | None = None

    def add(self, batch: Batch) -> None:
        self._of_x = ColumnMoments.of(batch.x, batch.weights).merged(self._of_x)
        self._of_y = ColumnMoments.of(batch.y, batch.weights).merged(self._of_y)

    def statistics(self) -> Statistics:
        """The statistics of all ranks' rows, before `with_groups` and `project_out`."""
        center, standardize = self._preparation.center, self._preparation.standardize
        shares = zip(*self._preparation.ranks.gather((self._of_x, self._of_y)), strict=True)
        of_x, of_y = (reduce(ColumnMoments.merged, filter(None, each)) for each in shares)
        if center and of_x.count < 2:
            raise ValueError(
                "The data has one sample (n_samples=1), and a fit with an intercept needs at "
                "least 2."
            )
        features, y = (
            each.scaling(center=center, standardize=standardize) for each in (of_x, of_y)
        )
        excluded = torch.isin(features.kept, features.kept.new_tensor(self._choices.excluded))
        features = replace(features, kept=features.kept[~excluded])
        groups = Groups.of(self._choices.labels, of_x)
        zeros = features.scale.new_zeros
        slopes, fits = zeros(0, len(features.kept)), zeros(0, len(y.scale))
        none = AlwaysIncluded(zeros(0).long(), slopes, fits, zeros(0, 0))
        intercept_share = 1 / of_x.total_weight if center else 0.0
        is_double = of_x.rounding == torch.finfo(torch.float64).eps
        return Statistics(features, y, none, groups, of_x.count, intercept_share, is_double)


def _regress(batches: Callable[[], Iterable[Tensor]], index: Tensor) -> tuple[Tensor, Tensor]:
    """Regress `batches` of rows Z (m, q) on their columns A = `index`: give F and FᵀAᵀZ (r, q).

    The fits of Z on A are the product of the two. The first of two passes is a QR of A, which
    keeps the digits that AᵀA would lose.
    """
    triangle = torch.zeros(0, len(index), dtype=torch.float64, device=index.device)
    for rows in batches():
        triangle = torch.linalg.qr(torch.cat([triangle, rows[:, index]]), mode="r").R
    norms = triangle.norm(dim=0).clamp_min(1e-300)
    _, values, right = torch.linalg.svd(triangle / norms, full_matrices=False)
    present = values.square() > LEAST_PIVOT
    root = right[present].T / values[present] / norms[:, None]
    parts = ((rows[:, index] @ root).T @ rows for rows in batches())
    return root, reduce(torch.add, parts)


_MOST_COUNT = 2**23  # from here on every float32 is a whole number


@dataclass(frozen=True)
class Classes:
    labels: tuple[Label, ...]  # sorted
    y: Tensor  # (K, n) from `Outputs`
    counts: Tensor  # (n,) how many rows each stands for

    @classmethod
    def of(cls, rows: NumberedRows, labels: Labels, outputs: Outputs) -> "Classes":
        classes, indices = labels.classes(rows.batch.y)
        y = outputs(classes, indices).T.double().contiguous()
        return cls(classes, y, as_counts(weights_of(rows.batch)))

    @property
    def weights(self) -> Tensor:
        """The counts over their mean, under which features are scaled as repeated rows would be."""
        return self.counts / self.counts.mean()


def as_counts(weights: Tensor) -> Tensor:
    """Say how many rows each of a classifier's `weights` (n,) stands for.

    Whole numbers are counts already. Any others are relative, and are scaled to sum to the number
    of equal rows that would say as much, (Σw)²/Σw² (Kish, 1965).
    """
    if weights.max() < _MOST_COUNT and not weights.frac().any():
        return weights
    shares = weights / weights.max()
    return shares * (shares.sum() / shares.square().sum())
