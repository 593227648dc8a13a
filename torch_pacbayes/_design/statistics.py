"""What one pass over the training rows shows: their number, and the scale of each column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._inputs.scaling import ColumnSummary, Scaling
from .._model.target import Sizes
from .._support.numerics import LEAST_PIVOT
from .._support.ranks import ALONE, Ranks
from .always_included import Forced, regress


@dataclass(frozen=True)
class Preparation:
    """How the columns are to be prepared for a sampler."""

    center: bool
    standardize: bool
    always_include: Sequence[int] = ()


@dataclass(frozen=True)
class Survey:
    features: Scaling
    targets: Scaling
    forced: Forced
    num_samples: int
    intercept_share: float  # as in `Fit`
    is_double: bool

    @property
    def num_rows(self) -> int:
        """n′: the rows, less the intercept and the always-included columns."""
        return self.num_samples - (self.intercept_share > 0) - self.forced.rank

    def sizes(self, column: int) -> Sizes:
        return Sizes(
            num_samples=self.num_samples,
            num_rows=self.num_rows,
            num_features=len(self.features.kept),
            target_variance=float(self.targets.mean_square[column]) or 1.0,
            feature_variance=float(self.features.mean_square[self.features.kept].mean()) or 1.0,
        )

    def including(self, wanted: Sequence[int], batches: Callable[[], Iterable[Tensor]]) -> "Survey":
        """With the features `wanted` projected out. `batches` are standardized rows of [Φ, y].

        Mean squares become those of the residuals. A feature with no residual is not kept.
        """
        if not wanted:
            return self
        features, targets = self.features, self.targets
        if len(set(wanted)) >= self.num_rows:
            raise ValueError(
                f"always_include has {len(set(wanted))} columns, but {self.num_samples} rows can "
                f"fit at most {self.num_rows - 1} and still show the noise. Include fewer."
            )
        is_wanted = torch.isin(features.kept, features.kept.new_tensor(wanted))
        index, others = features.kept[is_wanted], features.kept[~is_wanted]
        root, projections = regress(batches, index)
        whole = torch.cat([features.mean_square, targets.mean_square])
        rest = whole - projections.square().sum(0) / self.num_samples
        kept = others[rest[others] > LEAST_PIVOT * whole[others]]
        split = [len(features.scale)]
        in_features = rest.maximum(LEAST_PIVOT * whole)[: split[0]]
        slopes, fits = (root @ projections).tensor_split(split, dim=1)
        # A difference would lose the noise behind a large always-included effect.
        errors = (
            (rows[:, split[0] :] - rows[:, index] @ fits).square().sum(0) for rows in batches()
        )
        in_targets = (reduce(torch.add, errors) / self.num_samples).maximum(
            LEAST_PIVOT**2 * targets.mean_square
        )
        return replace(
            self,
            features=replace(features, kept=kept, mean_square=in_features),
            targets=replace(targets, mean_square=in_targets),
            forced=Forced(index, slopes[:, kept], fits.clone(), root),
        )


def survey(
    batches: Iterable[Batch],
    preparation: Preparation,
    visit: Callable[[Tensor, Tensor, Tensor | None], None] | None = None,
    ranks: Ranks = ALONE,
) -> Survey:
    """One pass over each rank's rows, which `visit` sees too. Nothing is projected out yet."""
    of_x = of_y = None
    for x, y, weights in batches:
        of_x = ColumnSummary.of(x, weights).merged(of_x)
        of_y = ColumnSummary.of(y, weights).merged(of_y)
        if visit is not None:
            visit(x, y, weights)
    summaries = [
        reduce(ColumnSummary.merged, filter(None, shares))
        for shares in zip(*ranks.gather((of_x, of_y)), strict=True)
    ]
    is_double = summaries[0].rounding == torch.finfo(torch.float64).eps
    center, count, weight = preparation.center, summaries[0].count, summaries[0].weight
    if center and count < 2:
        raise ValueError(
            "The data has one sample (n_samples=1), and a fit with an intercept needs at least 2."
        )
    features, targets = (
        each.scaling(center=center, standardize=preparation.standardize) for each in summaries
    )
    empty = features.scale.new_zeros
    none = Forced(
        empty(0).long(), empty(0, len(features.kept)), empty(0, len(targets.scale)), empty(0, 0)
    )
    return Survey(features, targets, none, count, center / weight, is_double)
