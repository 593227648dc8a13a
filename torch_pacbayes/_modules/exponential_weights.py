"""The exponential-weights aggregator."""

from collections.abc import Sequence

import torch

from .._design.design import CompressedTable, Table
from .._model.exponential_weights import WeightsSettings
from .._model.target import GibbsSettings, Target
from .._support.checks import Auto
from ..samplers._base import Sampler
from ..samplers._langevin import ProjectedLangevin
from ..samplers._mcmc.sampler import Backend
from ..samplers._names import resolve_sampler
from .aggregator import Aggregator, DictionaryLike
from .fitting import Fitting


class ExponentialWeightsAggregator(Aggregator):
    """The weighted average of the least-squares fits θ̂_J on all subsets J of the features.

    The weights are ∝ π_J·exp(−λ(r(θ̂_J) + 2σ²|J|/n)), with r and π as for `GibbsAggregator`.
    The posterior's `std`, intervals and draws add each fit's sampling variance, σ²(Φ_JᵀΦ_J)⁺,
    to the spread between the fits.

    Args:
        noise_variance: σ², in the units of y. "auto" takes it from least squares when n > 2p,
            and else from a fit of the Gibbs posterior.
        inverse_temperature: λ. "auto" is the paper's n/(4σ²). With `standardize=True` a number
            is in standardized units.
        sampler: "subsets", "exact", or an object of those classes.

    See `GibbsAggregator` for the other arguments.
    """

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        noise_variance: float | Auto = "auto",
        inverse_temperature: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "subsets",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            dictionary,
            sampler,
            always_include,
            standardize,
            fit_intercept,
            extrapolation_margin,
            seed,
        )
        self.noise_variance, self.inverse_temperature = noise_variance, inverse_temperature
        self.size_ratio = size_ratio
        self._check_settings()

    def _settings(self) -> WeightsSettings:
        if not (sampler := resolve_sampler(self.sampler))._serves_weights:
            raise ValueError(
                f"Exponential weights are on subsets, which {type(sampler).__name__} cannot "
                'sample. Use sampler="subsets" or "exact".'
            )
        return WeightsSettings(self.noise_variance, self.inverse_temperature, self.size_ratio)

    def _target(self, table: Table, column: int) -> Target:
        assert isinstance(table, CompressedTable)
        if self.noise_variance == "auto":
            noise = self._estimate_noise(table, column)
        else:
            noise = self.noise_variance / float(table.survey.targets.scale[column]) ** 2
        sizes = table.survey.sizes(column)
        return self._settings().target(table.columns, table.targets[column], noise, sizes)

    def _estimate_noise(self, table: CompressedTable, column: int) -> float:
        sizes = table.survey.sizes(column)
        if sizes.num_rows > 2 * sizes.num_features:
            design = table.columns[:-1].T
            left, values, _ = torch.linalg.svd(design / design.norm(dim=0).clamp_min(1e-300))
            rank = int((values > 1e-10 * values[0]).sum())
            error = float((table.targets[column] @ left[:, rank:]).square().sum())
            return error / (sizes.num_rows - rank)
        target = table.target(GibbsSettings("auto", "auto", 0.0, self.size_ratio), column)
        # σ² settles long before the inclusion probabilities do.
        backend: Backend = getattr(self.sampler, "backend", "auto")
        sampler = ProjectedLangevin(num_steps=40, backend=backend)
        unnamed = [""] * len(table.survey.features.scale)
        fitting = Fitting(
            table.survey, unnamed, lambda _: target, sampler, int(self.seed), columns=[column]
        )
        fitting.complete()
        return float(fitting.finished[0].estimate.noise_variance)
