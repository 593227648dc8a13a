"""What one pass over the training rows shows: their number, and the scale of each column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._inputs.scaling import ColumnMoments, Scaling
from .._support.numerics import LEAST_PIVOT
from .._support.ranks import ALONE, Ranks
from .always_included import AlwaysIncluded, regress


@dataclass(frozen=True)
class Preparation:
    """How the rows are to be prepared for a sampler, and by which processes."""

    center: bool
    standardize: bool
    always_include: Sequence[int | str] = ()
    compress: bool = True
    ranks: Ranks = ALONE


@dataclass(frozen=True)
class Sizes:
    """The data's dimensions, and the variances that put the priors on its scale."""

    num_samples: int  # n
    residual_dof: int  # n′
    num_features: int
    response_variance: float  # 1 in standardized units
    feature_variance: float  # the same, as a mean over the features

    @property
    def total_squares(self) -> float:
        """About ‖y‖²."""
        return self.residual_dof * self.response_variance


@dataclass(frozen=True)
class Statistics:
    features: Scaling
    responses: Scaling
    always_included: AlwaysIncluded
    num_samples: int
    intercept_share: float  # as in `Summary`
    is_double: bool

    @property
    def residual_dof(self) -> int:
        """n′: the rows, less the intercept and the always-included columns."""
        return self.num_samples - (1 if self.intercept_share else 0) - self.always_included.rank

    def sizes(self, response: int) -> Sizes:
        return Sizes(
            num_samples=self.num_samples,
            residual_dof=self.residual_dof,
            num_features=len(self.features.kept),
            response_variance=float(self.responses.mean_square[response]) or 1.0,
            feature_variance=float(self.features.mean_square[self.features.kept].mean()) or 1.0,
        )

    def project_out(
        self, wanted: Sequence[int], batches: Callable[[], Iterable[Tensor]]
    ) -> "Statistics":
        """With the features `wanted` projected out. `batches` are standardized rows of [Φ, y].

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
        root, projections = regress(batches, index)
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

    def __init__(self, preparation: Preparation) -> None:
        self._preparation = preparation
        self._of_x: ColumnMoments | None = None
        self._of_y: ColumnMoments | None = None

    def add(self, batch: Batch) -> None:
        self._of_x = ColumnMoments.of(batch.x, batch.weights).merged(self._of_x)
        self._of_y = ColumnMoments.of(batch.y, batch.weights).merged(self._of_y)

    def statistics(self) -> Statistics:
        """The statistics of all ranks' rows, with nothing projected out yet."""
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
        zeros = features.scale.new_zeros
        none = zeros(0).long(), zeros(0, len(features.kept)), zeros(0, len(y.scale)), zeros(0, 0)
        intercept_share = 1 / of_x.total_weight if center else 0.0
        is_double = of_x.rounding == torch.finfo(torch.float64).eps
        return Statistics(
            features, y, AlwaysIncluded(*none), of_x.count, intercept_share, is_double
        )
