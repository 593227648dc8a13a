"""The third step of a fit: run the sampler on each target in turn.

The temperature of a classifier on a wide table, by a cross-validation inside one short run.

With more features than rows, many different fits separate the classes, and their average is unsure
even where nearly all of them agree. If rows that are held out show that clearly, the probabilities
are sharpened.

The second step of a fit: from the design and an estimator's settings to the targets.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._design.compression import StreamedRows
from .._design.design import Design
from .._design.statistics import Statistics
from .._model import class_target as classes
from .._model import prior as spike
from .._model.minibatch import MinibatchRisk
from .._model.risk import Risk
from .._model.subset_target import ExponentialWeightsTarget
from .._model.target import Target
from .._posterior.calibration import best_temperature, class_logits
from .._posterior.estimate import estimate_from
from .._posterior.summary import Outcome
from .._storage.records import pack, unpack
from .._support.messages import Auto, check_number
from .._support.tensors import once_each
from ..samplers._langevin import ProjectedLangevin
from ..samplers._sampler import Failure, Sample
from .settings import Settings, likelihood_named

_SECONDS_BEFORE_PROGRESS = 2.0
_RANK_STRIDE = 0x9E3779B1  # between the seeds of neighbouring ranks


def run_sampler(design: Design, targets: Mapping[int, Target], settings: Settings) -> "Sampling":
    """Sample every target to the end. A long run shows its progress on a terminal."""
    sampling = Sampling(design, targets, settings)
    with tqdm(
        desc="Sampling", unit=" blocks", delay=_SECONDS_BEFORE_PROGRESS, disable=None, leave=False
    ) as progress:
        while not sampling.done:
            progress.set_postfix(sampling.advance(), refresh=False)
            progress.update()
    return sampling


class Sampling:
    """The sampler's runs in progress. Lightning advances them itself, a block at a time."""

    def __init__(self, design: Design, targets: Mapping[int, Target], settings: Settings) -> None:
        self._design, self._targets, self._settings = design, targets, settings
        self._device = design.statistics.features.center.device
        seed = (int(settings.seed) + _RANK_STRIDE * settings.ranks.rank) % 2**63
        self._generator = torch.Generator(self._device).manual_seed(seed)
        self.samples: dict[int, Sample] = {}  # what gradients need; a checkpoint lacks them
        self.outcomes: tuple[Outcome, ...] = ()
        self._start_next()

    @property
    def done(self) -> bool:
        return len(self.outcomes) == sum(each.num_outputs for each in self._targets.values())

    def advance(self) -> dict[str, float]:
        """Do one block of the first unfinished target's run, and return its figures."""
        # A Lightning step would otherwise lend its precision to the sampler.
        with torch.no_grad(), torch.autocast(self._device.type, enabled=False):
            figures = self._run.advance()
            if self._run.done:
                outputs = range(self._targets[self._response].num_outputs)
                self.outcomes += tuple(map(self._outcome, outputs))
                self._start_next()
        return figures

    def snapshot(self) -> dict[str, Any]:
        """Tensors from which `restore` goes on, bit for bit, in a new fit of the same problem."""
        run = {} if self.done else self._run.snapshot()
        generator = self._generator.get_state() if run else self._generator_at_start
        finished, run = _moved([pack(self.outcomes, "targets"), run], "cpu")
        return {"generator": generator, "finished": finished, "run": run}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        finished, run = _moved([snapshot["finished"], snapshot["run"]], self._device)
        self.outcomes = unpack(tuple[Outcome, ...], finished, "targets")
        self._generator.set_state(snapshot["generator"])
        self._start_next()
        if run:
            self._run.restore(run)

    def _outcome(self, output: int) -> Outcome:
        """The result of the finished run. Each of a classifier's outputs counts as a response."""
        response = self._response + output
        sample = self.samples[response] = self._run.result(output)
        estimate = estimate_from(self._targets[self._response], sample)
        estimate = replace(estimate, inclusion_warning=self._warning(sample.inclusion_failure))
        return Outcome(response, estimate, self._warning(sample.failure))

    def _start_next(self) -> None:
        self._generator_at_start = self._generator.get_state()
        if not self.done:
            self._response, target = list(self._targets.items())[len(self.outcomes)]
            # The run caches tables on its own copy of the risk, which goes when the run does.
            own = replace(target, risk=replace(target.risk))
            self._run = self._settings.sampler._start(own, self._generator, self._settings.ranks)

    def _warning(self, failure: Failure | None) -> str | None:
        names, kept = self._design.feature_names, self._design.statistics.features.kept
        return None if failure is None else failure.message([names[j] for j in kept.tolist()])


def _moved(parts: Sequence[Mapping[str, Tensor]], device: torch.device | str) -> list[Any]:
    move = once_each(lambda values: values.to(device))
    return [{key: move(values) for key, values in part.items()} for part in parts]


_NUM_FOLDS, _NUM_CHAINS, _NUM_STEPS, _NUM_WARMUP = 4, 16, 30, 20
_LEAST_GAIN = 2.5  # in the held-out rows' log likelihood, which chance alone seldom gives


def cross_validated_temperature(design: Design, target: Target, settings: Settings) -> float:
    """A temperature under 1 that the rows clearly call for, or else 1."""
    entropy = target.cross_entropy
    assert entropy is not None and design.classes is not None
    own, weights = class_logits(entropy.y.T).argmax(1), design.classes.weights
    folds = own.argsort(stable=True).argsort() % _NUM_FOLDS  # each with its share of every class
    is_held_out = folds == torch.arange(_NUM_CHAINS, device=own.device)[:, None] % _NUM_FOLDS
    blinded = replace(entropy, counts=entropy.counts * ~is_held_out[:, None])
    backend = settings.sampler._backend
    sampler = ProjectedLangevin(_NUM_CHAINS, _NUM_STEPS, _NUM_WARMUP, backend=backend)
    pilot = {0: replace(target, cross_entropy=blinded)}
    samples = run_sampler(design, pilot, replace(settings, sampler=sampler)).samples.values()

    logits = torch.stack([each.chains.coordinates() @ entropy.basis for each in samples], dim=3)
    chances = class_logits(logits).softmax(3).mean(1)  # (free chains, n, classes)
    chances = (chances * is_held_out[-len(chances) :, :, None]).sum(0)
    temperature, gain = best_temperature(chances, own, weights)
    return temperature if temperature < 1 and gain > _LEAST_GAIN else 1.0


# Each is a share of ‖y‖², a little above what rounding leaves of Q: in float64, in the float32 of
# a batch, and in the Gram matrix that exponential weights come from.
_ERROR_FLOOR, _STREAMED_ERROR_FLOOR, _GRAM_ERROR_FLOOR = 1e-18, 1e-10, 1e-14
_NO_NOISE = 1e-12  # of a classifier's draws, beside the least variance of their spike


def make_targets(design: Design, settings: Settings) -> dict[int, Target]:
    """Make a target for each column of y that varies, if any feature is left to explain it."""
    statistics = design.statistics
    if design.classes:  # whose outputs are sampled together
        return {0: settings.target(design, 0)}
    responses = statistics.responses.kept.tolist() if statistics.num_features else []
    return {response: settings.target(design, response) for response in responses}


@dataclass(frozen=True, kw_only=True)
class GibbsSettings(Settings):
    """The settings of the Gibbs posterior."""

    radius: float | Auto
    spike_scale: float | Auto

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("radius", self.radius, allow_auto=True)
        check_number("spike_scale", self.spike_scale, allow_zero=True, allow_auto=True)

    def target(self, design: Design, response: int) -> Target:
        if design.classes:
            return self._class_target(design)
        statistics, compressed = design.statistics, design.compressed
        if compressed is None:
            risk, floor = self._streamed_risk(design, response), _STREAMED_ERROR_FLOOR
            spike_prior = torch.ones_like(risk.spike_variances)
        else:
            y, spectrum, floor = compressed.y[response], compressed.spectrum, _ERROR_FLOOR
            grid, spike_prior = spike.grid_and_prior(self.spike_scale, spectrum, y, statistics)
            risk = Risk.of(compressed.columns, y, grid, spectrum)
        variance, features = statistics.variance_of(response), statistics.features
        radius = math.sqrt(variance / (float(features.mean_square[features.kept].mean()) or 1.0))
        augment, rows = likelihood_named(self.likelihood).augmentation, design.gathered
        return Target(
            risk=risk,
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            precision=self._precision(statistics, if_auto=1 / variance),
            learns_precision=self.inverse_temperature == "auto",
            radius=radius if self.radius == "auto" else float(self.radius),
            learns_radius=self.radius == "auto",
            spike_prior=spike_prior,
            learns_spike=self.spike_scale == "auto" and len(spike_prior) > 1,
            error_floor=floor * (statistics.residual_dof * variance),
            finest_pivot=statistics.finest_pivot,
            augmentation=augment(rows, response) if augment and rows else None,
        )

    def _class_target(self, design: Design) -> Target:
        assert design.compressed and design.gathered and design.classes
        statistics, spectrum = design.statistics, design.compressed.spectrum
        used = spike.is_present(spectrum).nonzero()[:, 0]
        columns, spectrum = design.compressed.columns[:, used].contiguous(), spectrum[used]
        mean_square = spectrum.sum() / statistics.num_samples
        variances, spike_prior = spike.ladder_and_prior(self.spike_scale, mean_square)
        # The draws fix Φθ exactly, which `Risk` holds as a Gaussian fit with a huge β.
        precision = 1 / _NO_NOISE
        if len(variances) > 1:
            precision = max(precision, precision / float(variances[1] * spectrum.min()))
        grid = precision * variances
        squares = statistics.features.mean_square[statistics.features.kept]
        unit = math.sqrt(float(squares[squares > 0].median())) if len(used) else 1.0
        given = self.inverse_temperature
        power = 1.0 if given == "auto" else given / statistics.num_samples
        target = Target(
            risk=Risk.of(columns, 0 * spectrum, grid, spectrum),
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            precision=precision,
            radius=classes.LEAST_RADIUS / unit if self.radius == "auto" else float(self.radius),
            learns_radius=self.radius == "auto",
            radius_tail=classes.RADIUS_TAIL,
            spike_prior=spike_prior,
            error_floor=0.0,
            cross_entropy=classes.cross_entropy(design.gathered, design.classes, used, power),
        )
        if not (target.is_wide and given == "auto"):
            return target
        return replace(target, temperature=cross_validated_temperature(design, target, self))

    def _streamed_risk(self, design: Design, response: int) -> Risk:
        """The risk on batches of rows, where a spike cannot be integrated out."""
        if self.spike_scale not in ("auto", 0):
            raise ValueError(
                f"SGLD takes no spike, but spike_scale is {self.spike_scale}. Set it to 0, or use "
                'sampler="langevin".'
            )
        rows = StreamedRows(design.rows, design.statistics, response)
        features = design.statistics.features
        squared_norms = rows.num_samples * features.mean_square[features.kept]
        return MinibatchRisk.before_first_batch(rows, squared_norms)


@dataclass(frozen=True, kw_only=True)
class ExponentialWeightsSettings(Settings):
    """The settings of exponential weights."""

    noise_variance: float | Auto

    _is_exponential_weights: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sampler._serves_exponential_weights:
            raise ValueError(
                f"Exponential weights are on subsets, which {type(self.sampler).__name__} cannot "
                'sample. Use sampler="subsets" or "exact".'
            )
        check_number("noise_variance", self.noise_variance, allow_auto=True)

    def target(self, design: Design, response: int) -> Target:
        assert design.compressed is not None, "no sampler of subsets draws rows"
        columns, y = design.compressed.columns, design.compressed.y[response]
        statistics, dof = design.statistics, design.statistics.residual_dof
        error_floor = _GRAM_ERROR_FLOOR * (dof * statistics.variance_of(response))
        if self.noise_variance != "auto":
            noise = self.noise_variance / float(statistics.responses.scale[response]) ** 2
        else:
            if dof > 2 * statistics.num_features:
                noise = _least_squares_noise(columns[:-1].T, y, statistics)
            else:
                noise = self._sampled_noise(design, response)
            noise = max(noise, error_floor / dof)
        return ExponentialWeightsTarget(
            risk=Risk(columns, y, y.new_zeros(1), torch.ones_like(y)[None]),
            prior=self._prior(design),
            residual_dof=statistics.residual_dof,
            # λ = n/(4σ²) is the largest that theorem 2.1 allows.
            precision=self._precision(statistics, if_auto=1 / (2 * noise)),
            spike_prior=y.new_ones(1),
            error_floor=error_floor,
            finest_pivot=statistics.finest_pivot,
            known_noise=noise,
            is_noise_given=self.noise_variance != "auto",
        )

    def _sampled_noise(self, design: Design, response: int) -> float:
        """Estimate σ² by a short Gibbs run, since it settles long before the inclusion does."""
        pilot = GibbsSettings(
            inverse_temperature="auto",
            radius="auto",
            spike_scale=0.0,
            size_ratio=self.size_ratio,
            sampler=ProjectedLangevin(num_steps=40, backend=self.sampler._backend),
            seed=self.seed,
        )
        (outcome,) = run_sampler(design, {response: pilot.target(design, response)}, pilot).outcomes
        return float(outcome.estimate.noise_variance)


def _least_squares_noise(features: Tensor, y: Tensor, statistics: Statistics) -> float:
    """The unbiased estimate of σ² from the fit of `y` (m,) on all `features` (m, p)."""
    left, values, _ = torch.linalg.svd(features / features.norm(dim=0).clamp_min(1e-300))
    rank = int((values.square() > statistics.finest_pivot * values[0] ** 2).sum())
    return float((y @ left[:, rank:]).square().sum()) / (statistics.residual_dof - rank)
