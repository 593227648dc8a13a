"""What a fit measures on the training rows, whose features are Φ (n, p) and responses y (n, t).

`measure` takes one pass, and finds each column's centre and scale. Two methods of the resulting
`Statistics` then complete it, given the standardized rows or any with the same Gram matrix:

- `with_groups` records how the features within each group vary together, so that a group's
  importance can be reported without the rows.
- `project_out` removes the always-included features, which like the intercept are not penalized.
  With A their standardized columns, the samplers see Φ − AB and y − Ac, where B and c are the
  least-squares fits on A. In a regression, given the other coefficients θ and the noise's precision
  β, the coefficients of A are N(c − Bθ, (βAᵀA)⁺).

`Classes` is the further record that a classifier needs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._inputs.labels import Label, Labels
from .._inputs.scaling import ColumnMoments, Scaling
from .._support.hardware import ALONE, Ranks, require_memory
from .._support.tensors import FINEST_PIVOT, LEAST_PIVOT
from .choices import Choices, GroupsLike, PriorWeightsLike
from .rows import FeatureRows, weighted, weights_of

Outputs = Callable[[Sequence[Label], Tensor], Tensor]
"""From the classes, and each row's index (n,) in them, to the 0 or 1 (n, K) that K logits fit."""

# The rows of a random sketch. A group's importance is then off by about 1/√(2·2048), or 1.6%.
_SKETCH_ROWS = 2048
# From here on every float32 is a whole number, so a weight this large may not be a count.
_MOST_COUNT = 2**23
_BYTES_A_LOGIT = 300  # that a fit of classes takes at its peak, with the fewest chains


@dataclass(frozen=True)
class Preparation:
    """The settings that say how the rows are to be prepared for a sampler."""

    center: bool  # whether to subtract each column's mean, which fits an intercept
    standardize: bool  # whether to scale each column to a mean square of 1
    # These three are as the user gave them.
    always_include: Sequence[int | str] = ()
    prior_weights: PriorWeightsLike = None
    groups: GroupsLike = None
    compress: bool = True  # False for a sampler that draws batches of the rows themselves
    ranks: Ranks = ALONE  # this process's place among those that share the rows
    # From all of y (n, t) to a stand-in that sets its scale and the chains' start, such as y with
    # its outliers clipped. If this is given, every row is kept in memory.
    working_response: Callable[[Tensor], Tensor] | None = None
    outputs: Outputs | None = None  # if y holds classes
    sums_rest: bool = True  # whether one row may stand for all that no feature fits of each y
    # Those of the same rows under other weights. Features keep their scales, and stay selectable.
    earlier: "Statistics | None" = None


@dataclass(frozen=True)
class AlwaysIncluded:
    """The least-squares fits on A, the standardized columns of the a always-included features."""

    index: Tensor  # (a,) their places among all p features. Constant ones are left out
    slopes: Tensor  # (a, kept) B, the fit of each feature that a sampler can select
    fits: Tensor  # (a, t) c, the fit of each response
    root: Tensor  # (a, r) F, with FFᵀ = (AᵀA)⁺, so that AF has orthonormal columns

    @property
    def rank(self) -> int:
        """Return r, the rank of A."""
        return self.root.shape[1]


@dataclass(frozen=True)
class Groups:
    """Each feature's group, and the features' moments within the groups before standardizing.

    A group g of several features adds Φ_g θ_g to the prediction. Over the training rows that has
    the variance ‖θ_gᵀ roots_g‖² − (θ_gᵀ shifts_g)², where the shifts are the `means` less the
    centre that the fit subtracted.
    """

    names: tuple[str, ...] | None  # None if each feature is a group of its own, under its own name
    index: Tensor  # (p,) each feature's group, numbered in the order in which they first occur
    means: Tensor  # (p,)
    spreads: Tensor  # (p,) standard deviations
    # (p, h), for h up to the largest group's size. Within a group of several features, roots·rootsᵀ
    # is the second moment about the centre. A lone feature's row is zeros.
    roots: Tensor

    @property
    def sizes(self) -> Tensor:
        """Return the number of features in each group."""
        return self.index.bincount()

    def shared(self) -> Iterator[tuple[int, Tensor]]:
        """Yield each group of more than one feature, as its number and its features' indices."""
        sizes, order = self.sizes.cpu(), self.index.argsort(stable=True)
        ends = sizes.cumsum(0)
        for group in (sizes > 1).nonzero()[:, 0].tolist():
            yield group, order[int(ends[group] - sizes[group]) : int(ends[group])]


@dataclass(frozen=True)
class Statistics:
    """All that a fit has measured on the training rows."""

    features: Scaling  # its `kept` lists the features that a sampler can select
    responses: Scaling
    always_included: AlwaysIncluded
    groups: Groups
    num_samples: int  # n, which leaves out the rows of weight zero
    intercept_share: float  # the intercept's variance over the noise's: 1/Σw, or 0 without one
    is_double: bool  # whether the features came in float64

    @property
    def residual_dof(self) -> int:
        """Return the residual degrees of freedom n′: n less the intercept and the rank of A."""
        return self.num_samples - (1 if self.intercept_share else 0) - self.always_included.rank

    @property
    def num_features(self) -> int:
        """Return the number of features that a sampler can select."""
        return len(self.features.kept)

    @property
    def finest_pivot(self) -> float:
        """Return the least share of a column's squared norm that the others may leave unexplained.

        A column with a smaller unexplained share counts as a linear combination of the others. The
        limit is coarser for features in float32, since predictions are made in that precision and
        would lose a finer share.
        """
        return FINEST_PIVOT if self.is_double else LEAST_PIVOT

    def variance_of(self, response: int) -> float:
        """Return the mean square of a column of y as the samplers see it, or 1 if that is zero."""
        return float(self.responses.mean_square[response]) or 1.0

    def standardized(self, batch: Batch) -> Tensor:
        """Return a batch as standardized rows of [Φ, y] (m, p + t), each times √weight."""
        both = torch.cat([self.features.apply(batch.x), self.responses.apply(batch.y)], dim=1)
        return weighted(both, batch.weights)

    def with_groups(self, rows: Tensor) -> "Statistics":
        """Return these statistics with the `roots` of every group of several features filled in.

        `rows` (m, p + t) are standardized rows of [Φ, y], or a compression or sketch of them. Only
        the angles between the columns are taken from `rows`. The columns' lengths are already known
        exactly.
        """
        groups = self.groups
        shared = [features for _, features in groups.shared()]
        if not shared:
            return self
        roots = rows.new_zeros(len(groups.index), min(len(rows), max(map(len, shared))))
        lengths = (groups.spreads.square() + (groups.means - self.features.center).square()).sqrt()
        for features in shared:
            block = torch.linalg.qr(rows[:, features], mode="r").R
            block *= lengths[features] / block.norm(dim=0).clamp_min(1e-150)
            roots[features, : len(block)] = block.T
        return replace(self, groups=replace(groups, roots=roots))

    def project_out(
        self, wanted: Sequence[int], batches: Callable[[], Iterable[Tensor]], drops: bool = True
    ) -> "Statistics":
        """Return these statistics with the features `wanted` always included, and projected out.

        Each call of `batches` gives a pass over standardized rows of [Φ, y], and it is called three
        times. The mean squares become those of the residuals. A sampler can then select no wanted
        feature, nor, if this `drops` them, one that is a linear combination of the wanted ones.
        """
        if not wanted:
            return self
        features, responses, width = self.features, self.responses, len(self.features.scale)
        if len(set(wanted)) >= self.residual_dof:
            raise ValueError(
                f"always_include has {len(set(wanted))} columns, but {self.num_samples} rows can "
                f"fit at most {self.residual_dof - 1} and still show the noise. Include fewer."
            )
        is_wanted = torch.isin(features.kept, features.kept.new_tensor(wanted))
        index, others = features.kept[is_wanted], features.kept[~is_wanted]
        root, projections = _regress(batches, index)
        slopes, fits = (root @ projections).tensor_split([width], dim=1)
        # What is left of each feature's mean square is the whole less the part that A explains.
        rest = features.mean_square - projections.square().sum(0)[:width] / self.num_samples
        least = LEAST_PIVOT * features.mean_square
        kept = others[rest[others] > least[others]] if drops else others
        # For y that difference would lose the noise behind a large effect, so sum the residuals.
        errors = ((rows[:, width:] - rows[:, index] @ fits).square().sum(0) for rows in batches())
        noise = reduce(torch.add, errors) / self.num_samples
        noise = noise.maximum(LEAST_PIVOT**2 * responses.mean_square)
        return replace(
            self,
            features=replace(features, kept=kept, mean_square=rest.maximum(least)),
            responses=replace(responses, mean_square=noise),
            always_included=AlwaysIncluded(index, slopes[:, kept], fits.clone(), root),
        )


def measure(batches: Iterable[Batch], preparation: Preparation, choices: Choices) -> Statistics:
    """Measure every column in one pass over `batches`, which are this process's share of the rows.

    The result covers the rows of all processes, and still needs `with_groups` and `project_out`. A
    feature cannot be selected if it carries no information, as a constant does beside an intercept,
    or has a prior weight of 0.
    """
    own_x = own_y = None
    for batch in batches:
        own_x = ColumnMoments.of(batch.x, batch.weights).merged(own_x)
        own_y = ColumnMoments.of(batch.y, batch.weights).merged(own_y)
    shares = zip(*preparation.ranks.gather((own_x, own_y)), strict=True)
    # A process that was dealt no rows sends None.
    of_x, of_y = (reduce(ColumnMoments.merged, filter(None, each)) for each in shares)
    if preparation.center and of_x.count < 2:
        raise ValueError(
            "The data has one sample (n_samples=1), and a fit with an intercept needs at least 2."
        )
    features = of_x.scaling(center=preparation.center, standardize=preparation.standardize)
    responses = of_y.scaling(center=preparation.center, standardize=preparation.standardize)
    excluded = [j for j, weight in enumerate(choices.prior_weights or ()) if weight == 0]
    excluded += choices.unused
    if choices.powers:  # those of a 0/1 indicator are copies of it
        moments = torch.stack([of_x.mean, of_x.squares, of_x.low, of_x.high], dim=1)
        powers, bases = features.kept.new_tensor(choices.powers).T
        excluded += powers[moments[powers].isclose(moments[bases], 1e-12, 0).all(1)].tolist()
    kept = features.kept[~torch.isin(features.kept, features.kept.new_tensor(excluded))]
    if earlier := preparation.earlier:
        mean_square = features.mean_square * (features.scale / earlier.features.scale).square()
        features = replace(features, scale=earlier.features.scale, mean_square=mean_square)
        kept = torch.cat([earlier.features.kept, earlier.always_included.index]).sort().values
    zeros = features.scale.new_zeros
    slopes, fits = zeros(0, len(kept)), zeros(0, len(responses.scale))
    return Statistics(
        features=replace(features, kept=kept),
        responses=responses,
        always_included=AlwaysIncluded(zeros(0).long(), slopes, fits, zeros(0, 0)),
        groups=_groups(choices.labels, of_x),
        num_samples=of_x.count,
        intercept_share=1 / of_x.total_weight if preparation.center else 0.0,
        is_double=of_x.rounding == torch.finfo(torch.float64).eps,
    )


def measure_in_place(
    rows: FeatureRows, batches: Iterable[Batch], preparation: Preparation, choices: Choices
) -> Statistics:
    """Return the complete statistics of `rows` that are too many to keep or to compress.

    `batches` is the first pass, over this process's share. Groups of several features take one
    more pass over all of the rows, and always-included features three. Data whose rows a sampler
    could not draw at random is refused first.
    """
    rows.require_indexing()
    statistics = measure(batches, preparation, choices)
    read_again = partial(map, statistics.standardized, rows)
    if statistics.groups.sizes.max() > 1:
        statistics = statistics.with_groups(_sketch(read_again()))
    return statistics.project_out(choices.always_include, read_again, not preparation.earlier)


def _groups(labels: Sequence[str] | None, moments: ColumnMoments) -> Groups:
    """Number the groups that the p features' `labels` name, and leave their `roots` empty."""
    spreads = (moments.squares / moments.total_weight).sqrt()
    names, index = None, torch.arange(len(spreads), device=spreads.device)
    if labels is not None:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        names, index = tuple(numbers), index.new_tensor([numbers[each] for each in labels])
    return Groups(names, index, moments.mean, spreads, spreads.new_zeros(len(index), 0))


def _sketch(batches: Iterable[Tensor]) -> Tensor:
    """Return up to `_SKETCH_ROWS` rows whose columns have nearly the angles of those in `batches`.

    Row i of the data is added, with a random sign, to row i mod `_SKETCH_ROWS` of the result. If
    there are no more rows than the sketch has, the angles are exact.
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


def _regress(batches: Callable[[], Iterable[Tensor]], index: Tensor) -> tuple[Tensor, Tensor]:
    """Regress all q columns of the rows Z in `batches` on A, their a columns at `index`.

    Returns F (a, r), with FFᵀ = (AᵀA)⁺ and r the rank of A, and the projections FᵀAᵀZ (r, q). The
    least-squares coefficients are the product of the two. The first of two passes is a streaming QR
    of A, which keeps the digits that forming AᵀA would lose.
    """
    triangle = torch.zeros(0, len(index), dtype=torch.float64, device=index.device)
    for rows in batches():
        triangle = torch.linalg.qr(torch.cat([triangle, rows[:, index]]), mode="r").R
    # Columns of unit length keep their units from deciding the rank.
    norms = triangle.norm(dim=0).clamp_min(1e-300)
    _, values, right = torch.linalg.svd(triangle / norms, full_matrices=False)
    present = values.square() > LEAST_PIVOT
    root = right[present].T / values[present] / norms[:, None]
    parts = ((rows[:, index] @ root).T @ rows for rows in batches())
    return root, reduce(torch.add, parts)


# A classifier's rows.


@dataclass(frozen=True)
class Classes:
    """The classes of a classifier's n training rows, and their weights as counts."""

    labels: tuple[Label, ...]  # the distinct classes, sorted
    y: Tensor  # (K, n) the 0 or 1 that each of the K logits is to fit
    counts: Tensor  # (n,) how many observations each row stands for

    @classmethod
    def of(cls, batch: Batch, labels: Labels, outputs: Outputs) -> "Classes":
        """Read the classes from a `batch` of all the rows, whose y was numbered by `labels`."""
        classes, indices = labels.classes(batch.y)
        require_memory(
            _BYTES_A_LOGIT * len(indices) * len(classes),
            indices.device,
            f"Fitting {len(classes)} classes on {len(indices)} rows",
            "Fit a sample of the rows, merge the rare classes, or train through loss alone.",
        )
        y = outputs(classes, indices).T.double().contiguous()
        return cls(classes, y, as_counts(weights_of(batch)))

    @property
    def weights(self) -> Tensor:
        """Return the counts over their mean, which scale features as repeated rows would."""
        return self.counts / self.counts.mean()


def as_counts(weights: Tensor) -> Tensor:
    """Return how many observations each of a classifier's row `weights` (n,) stands for.

    Whole numbers are counts already. Any others are relative, and are scaled to sum to the number
    of equal rows that would say as much, (Σw)²/Σw² (Kish, 1965).
    """
    if weights.max() < _MOST_COUNT and not weights.frac().any():
        return weights
    shares = weights / weights.max()
    return shares * (shares.sum() / shares.square().sum())
