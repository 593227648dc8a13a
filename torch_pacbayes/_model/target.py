"""The *targets*: the posterior densities that samplers draw from.

The coefficients of the p features are θ = s + b. The *slab* s is sparse: it is zero outside a
support J of k features, and lies in the ℓ1 ball of radius R. The *spike* b is a small Gaussian
effect of every feature, with the scale τ. `Target` holds this prior, and each likelihood has a
subclass: `GaussianTarget` here, and `RobustTarget`, `ExponentialWeightsTarget`, `MinibatchTarget`
and `ClassTarget` in files of their own.

With the spike integrated out, the Gaussian Gibbs posterior is

    ρ(J, s, τ, β, R) ∝ c_k(R)·Π_J w_j·1{‖s‖₁ ≤ R} · det(W)^½ · β^(n′/2)·exp(−βQ/2) · prior(τ, β, R).

c_k is the prior's density in the ball, and w_j a feature's prior weight (see `SubsetPrior`).
Q = eᵀWe is the squared error of the residual e = y − Φs, for the features Φ. The diagonal matrix W
*discounts* each row by what the spike can explain of it. The object that computes Q is called the
*risk*. β is the precision of the noise. n′ counts the rows, less the intercept and the
always-included features. A hyperparameter is fixed, or else learned under its prior: 1/β for β,
Pareto(ν, R₀) for R, and for τ one half on 0 and the rest spread evenly over a grid.

A target is made from a *design*, the prepared training rows. Those are usually *compressed*: m rows
that give the same Q stand for all n. The *moves* are the sampler's Markov transitions.

A batch of C supports is an `index` (C, slots). Each *slot* holds a feature, or p if it is empty. A
`slab` (C, slots) holds the coefficients in the slots, and a `spike_index` (C,) is the position of
each chain's τ on the grid.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from .._design.design import Design
from .._support.messages import Auto
from .._support.tensors import FINEST_PIVOT, LEAST_PIVOT
from .prior import SubsetPrior, spike_grid_and_prior, with_wary_spike
from .risk import Draws, Risk

_FAINT_ODDS = 0.005  # of a faint spike against none, in the chains that give the inclusion
_NEAR_FLOOR = 5  # times a target's `error_floor`: a Q under this is no estimate of the noise


@dataclass(frozen=True)
class Hyperparameters:
    """The user's settings from which a target is made. The defaults mean no ball and no spike."""

    inverse_temperature: float | Auto  # λ, the weight of the data against the prior
    size_ratio: float  # α, the prior odds of a support that has one more feature
    radius: float | Auto = math.inf  # R
    spike_scale: float | Auto = 0.0  # τ

    @property
    def learns_noise(self) -> bool:
        """Whether the noise is learned from the data, and not taken to be Gaussian and even."""
        return False

    def precision(self, design: Design, if_auto: float) -> float:
        """Return the noise precision β = 2λ/n that λ stands for, or `if_auto` if λ is "auto"."""
        if self.inverse_temperature == "auto":
            return if_auto
        return 2 * float(self.inverse_temperature) / design.statistics.num_samples


@dataclass(frozen=True)
class Latents:
    """What the latent variables of C chains, such as outliers' shifts, do to the Gaussian model."""

    y: Tensor  # (C, m) each chain's own response, on the compressed rows
    # (C, 1 + r) that response's fit on the intercept and the r always-included directions
    unpenalized_fits: Tensor
    extra_dof: Tensor  # (C,) added to n′
    extra_error: Tensor  # (C,) added to Q
    outlier_probability: Tensor  # (C, n) given the fit that the latents were drawn from


@dataclass(frozen=True, kw_only=True)
class Target(ABC):
    """A posterior density, for one column of y or for all the logits of a classifier.

    The fields are the prior. The methods are all that the sampling loop asks of a likelihood. The
    moves ask more, so each move names the subclass that it serves.
    """

    prior: SubsetPrior
    spike_prior: Tensor  # (H,) the probability of each τ on its grid. The first τ is 0
    residual_dof: int  # n′
    radius: float = math.inf  # R, or R₀ if R is learned
    learns_radius: bool = False
    radius_tail: float = 1.0  # ν
    num_faint: int = 0  # the values of τ above 0 that the inclusion allows for, the lowest ones
    # Hints to a sampler, which change no density: the supports (chains, slots) at which the chains
    # of a run on a similar target ended, whether a short and rough run will do, and whether so many
    # responses are fitted that a run should start with light steps.
    start: Tensor | None = None
    is_pilot: bool = False
    is_one_of_many: bool = False

    @property
    def faint_spike_prior(self) -> Tensor:
        """The prior (H,) of τ under which the inclusion probabilities are taken.

        A spike can carry a whole effect, so only a *faint* one is allowed there: Σ τ²‖Φ_j‖² ≤ 1
        over the features of an average input, so that no input's part of it could be told from
        zero. That gives a dense background of small effects a place to go, and the slab does not
        take them for findings.
        A background gives much evidence of itself, so the prior odds of such a spike are low. Even
        odds would cast doubt on every moderate effect among few features.
        """
        odds = torch.zeros_like(self.spike_prior)
        odds[0], odds[1 : 1 + self.num_faint] = max(1, self.num_faint), _FAINT_ODDS
        return odds / odds.sum()

    @property
    def num_features(self) -> int:
        """The number p of features that a support may hold. It is an empty slot's index too."""
        return self.prior.num_features

    @property
    def num_outputs(self) -> int:
        """The number of coefficient vectors in one chain, which share its support."""
        return 1

    @property
    def bytes_per_chain(self) -> int:
        """A rough bound on the memory that a chain's moves take, which score every feature."""
        return 100 * self.num_features

    @property
    def is_wide(self) -> bool:
        """Whether there are more features than rows to fit."""
        return self.num_features > self.residual_dof

    @property
    def has_spike(self) -> bool:
        """Whether τ may be above 0."""
        return len(self.spike_prior) > 1

    def num_pinned(self, num_chains: int) -> int:
        """Count the first chains of a batch, which keep τ faint: half, or none without a spike."""
        return num_chains // 2 if self.has_spike else 0

    @property
    def has_fixed_ball(self) -> bool:
        """Whether the slab is confined to a ball whose radius the user has set."""
        return not self.learns_radius and self.radius < math.inf

    def log_prior(self, size: Tensor, norm: Tensor) -> Tensor:
        """Return the log prior density of a slab with k = `size` and ‖s‖₁ = `norm`.

        A learned R is integrated out. The features' prior weights are left for the caller to add.
        """
        reach = norm.clamp_min(self.radius)
        log_slab = self.prior.log_slab(size, reach)
        if self.learns_radius:
            return log_slab - torch.log((size + self.radius_tail) * reach**self.radius_tail)
        return log_slab.masked_fill(norm > self.radius * (1 + 1e-12), -math.inf)

    @abstractmethod
    def stored_form(self) -> "GaussianTarget":
        """Return the Gaussian target in whose terms the states and the draws are stored.

        That is the target itself, except for a classifier, whose draws are stored as those of a
        regression without noise.
        """

    @abstractmethod
    def fitted_values(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return the values (chain, draw, rows) whose Monte Carlo error is a run's `fit_error`.

        The second result (chain, draw) is the variance that the values still have once a draw is
        given, summed over the rows. It comes from what was integrated out, such as the spike.
        """

    def compared_predictions(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return the predictions (chain, draw, rows) on which the chains must agree.

        The second result is a variance. A difference between chains does not matter if its square
        is well under that variance. By default the two results are the fitted values and the
        variance of the noise.
        """
        return self.fitted_values(draws)[0], 1 / draws.precision.median()

    def by_output(self, draws: Draws) -> Iterator[Draws]:
        """Yield the `draws` of each output, in the stored form. A regression has one output."""
        yield draws

    def is_at_floor(self, noise_variance: float) -> bool:
        """Say whether a floor against rounding, and not the data, has set this estimate of σ²."""
        return False

    def of_chains(self, chains: slice) -> Self:
        """Return the target of some of the chains, which differs if each has latent variables."""
        return self

    def carried(self) -> dict[str, Tensor]:
        """Return the tensors of the target that a run changes, which a checkpoint must hold."""
        return {}

    def for_run(self, snapshot: Mapping[str, Tensor]) -> "Target":
        """Return the target for one run, with any `carried` tensors taken from `snapshot`.

        A subclass may return a copy, so that the tables that the run caches on it are freed with
        the run.
        """
        return self


@dataclass(frozen=True, kw_only=True)
class GaussianTarget(Target):
    """The Gibbs posterior of one column of y under the squared error."""

    risk: Risk
    precision: float  # β, or where it starts if it is learned
    learns_precision: bool = False
    learns_spike: bool = False
    error_floor: float = 0.0  # added to Q, so that an exact fit leaves β finite
    # The share of a column's squared norm that the moves add to it, so that copies can be solved
    # for. It shapes only their proposals. A run lowers it if the fit needs finer differences.
    least_ridge: float = LEAST_PIVOT
    # If other columns leave less than this share of a column's squared norm unexplained, the search
    # for a start takes that column for a combination of them.
    finest_pivot: float = FINEST_PIVOT

    has_slab: ClassVar[bool] = True
    """Whether the coefficients on a support are random, and not its least-squares fit."""

    floor_share: ClassVar[float] = 1e-18
    """The floor of Q as a share of ‖y‖². It is a little above what rounding leaves in float64."""

    known_noise = 0.0
    """The noise variance σ² that exponential weights take as known. Here there is none."""

    @classmethod
    def of(cls, design: Design, response: int, given: Hyperparameters, **own: Any) -> Self:
        """Make the target of column `response` of y. `own` are the further fields of a subclass.

        A learned β starts at 1/Var y. The R₀ of a learned R is sd(y) over a typical feature's sd.
        """
        risk, spike_prior = cls._make_risk(design, response, given.spike_scale)
        statistics = design.statistics
        variance, features = statistics.variance_of(response), statistics.features
        squares = features.mean_square[features.kept]
        emphasis = torch.ones_like(squares) if design.emphasis is None else design.emphasis
        radius = math.sqrt(variance / (float((squares / emphasis).mean()) or 1.0))
        num_faint, dof = 0, statistics.residual_dof
        if given.learns_noise and given.spike_scale == "auto" and design.compressed:
            spectrum = design.compressed.spectrum  # whose sum is that of the columns' squared norms
            num_inputs = (emphasis / design.inputs.bincount()[design.inputs]).sum() + 1e-9
            num_faint = int((risk.spike_variances[1:] * spectrum.sum() <= num_inputs).sum())
            spike_prior = with_wary_spike(spike_prior, spectrum, dof)
        return cls(
            risk=risk,
            num_faint=num_faint,
            prior=SubsetPrior.of(design, given.size_ratio),
            residual_dof=statistics.residual_dof,
            precision=given.precision(design, if_auto=1 / variance),
            learns_precision=given.inverse_temperature == "auto",
            radius=radius if given.radius == "auto" else float(given.radius),
            learns_radius=given.radius == "auto",
            spike_prior=spike_prior,
            learns_spike=given.spike_scale == "auto" and len(spike_prior) > 1,
            error_floor=cls.floor_share * (statistics.residual_dof * variance),
            finest_pivot=statistics.finest_pivot,
            **own,
        )

    @staticmethod
    def _make_risk(design: Design, response: int, scale: float | Auto) -> tuple[Risk, Tensor]:
        """Return the risk on the design's compressed rows, and the prior on its grid of τ."""
        assert design.compressed is not None
        y, spectrum = design.compressed.y[response], design.compressed.spectrum
        grid, spike_prior = spike_grid_and_prior(scale, spectrum, y, design.statistics)
        return Risk.of(design.compressed.columns, y, grid, spectrum), spike_prior

    @property
    def size_penalty(self) -> float:
        """What each active feature takes off the log density beyond its prior, which is βσ²."""
        return self.precision * self.known_noise

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether the fit rests on differences between columns that a Gram matrix would lose."""
        return self.least_ridge < LEAST_PIVOT

    def dof_and_floor(self, ndim: int = 1) -> tuple[Tensor | float, Tensor | float]:
        """Return n′, and the *floor* that is added to Q so that an exact fit leaves β finite.

        A subclass with latent variables gives each chain's own, on the first of `ndim` axes.
        """
        return self.residual_dof, self.error_floor

    def log_likelihood(self, squared_error: Tensor) -> Tensor:
        """Return the log likelihood −βQ/2, or −(n′/2)·log Q with a learned β integrated out."""
        if self.learns_precision:
            dof, floor = self.dof_and_floor(squared_error.ndim)
            return -dof / 2 * torch.log(squared_error + floor)
        return -self.precision / 2 * squared_error

    def log_density(self, index: Tensor, slab: Tensor, spike_index: Tensor) -> Tensor:
        """Return the unnormalised log ρ(J, s | τ) as (N,). A learned β or R is integrated out."""
        size = (index != self.num_features).sum(1, dtype=slab.dtype)
        error = self.risk.squared_error(self.risk.residual(index, slab), spike_index)
        log_prior = self.log_prior(size, slab.abs().sum(1)) + self.prior.log_product(index)
        return log_prior + self.risk.half_log_determinants[spike_index] + self.log_likelihood(error)

    def log_volume(self, size: Tensor, squared_error: Tensor, log_root_gram: Tensor) -> Tensor:
        """Return what integrating over the slab adds to the log density at a least-squares fit.

        This is Laplace's approximation. `log_root_gram` is ½·log det of the support's Gram matrix.
        """
        variance = self.noise_variance(squared_error, size)
        return size / 2 * torch.log(2 * math.pi * variance) - log_root_gram

    def noise_variance(self, squared_error: Tensor, size: Tensor) -> Tensor:
        """Return the noise variance of least-squares fits: 1/β, or Q/(n′ − k) if β is learned."""
        if not self.learns_precision:
            return torch.full_like(size, 1 / self.precision)
        dof, floor = self.dof_and_floor()
        return (squared_error + floor) / (dof - size).clamp_min(1)

    def normal_equations(
        self, index: Tensor, spike_index: Tensor
    ) -> Callable[[Tensor | float], tuple[Tensor, Tensor]]:
        """Prepare to factor the Gram matrix G_JJ of each support in `index` (C, slots).

        The function returned takes a ridge (C, 1). It gives the lower triangle L (C, slots, slots)
        with LLᵀ = G_JJ + diag(r), and r (C, slots), which is that ridge plus `least_ridge` times
        each column's squared norm. An ill-conditioned target gets L by QR of the columns, which
        loses half as many digits.
        """
        risk = self.risk
        least = self.least_ridge * risk.curvatures[spike_index[:, None], index] + 1e-100
        if self.is_ill_conditioned:
            columns = risk.discounted_columns(index, spike_index)
        else:
            gram = risk.gram(index, spike_index)

        def factor(ridge: Tensor | float) -> tuple[Tensor, Tensor]:
            """Return L and r for this `ridge`, with a positive diagonal in L."""
            ridges = torch.diag_embed(least + ridge)
            if not self.is_ill_conditioned:
                return torch.linalg.cholesky_ex(gram + ridges).L, least + ridge
            lower = torch.linalg.qr(torch.cat([columns, ridges.sqrt()], dim=2).mT, mode="r").R.mT
            return lower * lower.diagonal(dim1=1, dim2=2).sign()[:, None], least + ridge

        return factor

    def redraw_latents(
        self,
        draws: Draws,
        latents: Latents | None,
        num_steps: int,
        is_tempered: bool,
        generator: Generator,
    ) -> tuple["GaussianTarget", Latents, Tensor] | None:
        """Move the chains' latent variables before a step, or return None if there are none.

        A likelihood that is Gaussian only given some latents overrides this. It returns the target
        given the new latents, those latents, and the slab (C, slots), which it may move too, with a
        learned R integrated out.

        `latents` is None at the first step, and `num_steps` counts the steps already taken.
        `is_tempered` is true during the *tempered start*, the first half of the warm-up. The chains
        are then only finding a good region, so the move need not leave the posterior invariant.
        """
        return None

    def noise_mixture(self, outlier_probability: Tensor) -> Tensor | None:
        """Describe the noise of a new row as a mixture of K normals, or return None if it is one.

        The result (2, K) holds the normals' shares, and their variances over σ².
        """
        return None

    def hidden_spread(self, draws: Draws) -> Tensor:
        """Return the total variance of the fitted values given each draw, which is the spike's."""
        return self.risk.spike_dof(draws.spike_index) / draws.precision

    def estimate_noise(
        self, mean: Tensor, population: Draws, probabilities: Tensor, chains: Draws
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate the noise variance σ² from a `population` of draws whose mean θ is `mean`.

        `probabilities` (N,) weigh the population's draws. Returns the estimate, and then two
        variances for each draw of `chains`: that of a new row's noise, and 1/β, with which the
        coefficients scatter.
        """
        scatter = chains.precision.reciprocal()
        # Draws with a y of their own come from latent variables, drawn for noise of precision β.
        if self.learns_precision or population.y is not None:
            return probabilities @ population.precision.reciprocal(), scatter, scatter
        # A fixed β is the user's choice, and says nothing of the noise.
        size = (population.index != self.num_features).sum(1)
        dof = probabilities @ (size + self.risk.spike_dof(population.spike_index))
        error = self.risk.total_error(mean) + self.error_floor
        variance = error / (self.residual_dof - dof).clamp_min(1)
        return variance, variance.expand_as(scatter).clone(), scatter

    def stored_form(self) -> "GaussianTarget":
        """Return this target, whose draws are stored as they are."""
        return self

    def fitted_values(self, draws: Draws) -> tuple[Tensor, Tensor | float]:
        """Return −E[Φθ | s] plus a constant, as (chain, draw, m), and each `hidden_spread`."""
        flat = draws.flat()
        risk = self.risk if flat.y is None else self.risk.with_y(flat.y)
        misfit = risk.misfit(flat.index, flat.slab, flat.spike_index)
        if flat.y is not None:  # the misfit's constant is y, which differs between such draws
            misfit = misfit - flat.y
        return misfit.unflatten(0, draws.spike_index.shape), self.hidden_spread(draws)

    def is_at_floor(self, noise_variance: float) -> bool:
        """Say whether `error_floor`, and not the data, has set this estimate of σ²."""
        return noise_variance * self.residual_dof < _NEAR_FLOOR * self.error_floor

    def for_run(self, snapshot: Mapping[str, Tensor]) -> "GaussianTarget":
        """Return this target with a copy of its risk, on which the run caches its tables."""
        carried: dict[str, Any] = {k: snapshot.get(k, v) for k, v in self.carried().items()}
        return replace(self, risk=replace(self.risk, **carried))
