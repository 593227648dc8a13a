"""The runs of the sampler on one *design*, which is the training rows as a fit has prepared them.

From the design comes a *target*, or posterior density, for each *response*, or column of y.
`sample_posterior` makes the targets and samples them. Short *pilot* runs may first estimate what
the targets need to know. A *driver* advances each run. The default one shows a progress bar, and
that of `train` logs and writes checkpoints.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import starmap
from typing import Any, cast

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._design.design import Design
from .._model.class_target import ClassTarget
from .._model.target import Target
from .._posterior.estimate import estimate_from
from .._posterior.summary import Finding, Outcome
from .._storage.records import pack, unpack
from .._support.hardware import require_memory
from .._support.tensors import once_each
from ..samplers._langevin import ProjectedLangevin
from ..samplers._sampler import Failure, Sample, Sampler
from .settings import GibbsSettings, Settings
from .validation import validated

Driver = Callable[[str, "Sampling"], None]
"""A function that advances a `Sampling` until it is done. The name is unique within one fit."""

FINAL_RUN = "posterior"
"""What the name of a run starts with if it may give the result. Every other is a pilot run."""

_SECONDS_BEFORE_PROGRESS = 2.0  # a shorter run shows no progress bar
_RANK_STRIDE = 0x9E3779B1  # between the seeds of neighbouring processes
_MANY, _BYTES_A_TARGET = 4, 300_000  # responses; and about what the draws of one take
_NOISE_PILOT_STEPS = 40  # of the pilot run that estimates σ²


@dataclass(frozen=True)
class Runs:
    """The targets of a design, each under the index of its column of y, and what sampling gave."""

    targets: Mapping[int, Target]
    outcomes: tuple[Outcome, ...]
    samples: Mapping[int, Sample]  # which gradients through the posterior need
    temperature: float  # that divides a classifier's log probabilities
    notes: tuple[Finding, ...] = ()  # on what the runs have learned of their prior
    # The designs of the responses to which the others have given new prior weights.
    designs: Mapping[int, Design] = field(default_factory=dict)


@contextmanager
def progress_bar() -> Iterator[Driver]:
    """Yield a driver for all the runs of a fit. If they take long, a terminal shows one bar."""
    with tqdm(
        desc="Sampling", unit=" blocks", delay=_SECONDS_BEFORE_PROGRESS, disable=None, leave=False
    ) as progress:

        def drive(name: str, sampling: Sampling) -> None:
            while not sampling.done:
                progress.set_postfix(sampling.advance(), refresh=False)
                progress.update()

        yield drive


def sample_posterior(
    name: str,
    design: Design,
    settings: Settings,
    driver: Driver,
    response: int | None = None,
    start: Tensor | None = None,
) -> Runs:
    """Sample the posterior of one `response`, or of all, in a run of this `name`.

    `start` holds the supports at which the chains of an earlier run ended, for these to go on from.
    A pilot must take its result from its run's `outcomes`, since a checkpoint holds only those.
    """
    targets, temperature, responses = {}, 1.0, _sampled_responses(design)
    notes: tuple[Finding, ...] = ()
    hints: dict[str, Any] = {
        "is_pilot": not name.startswith(FINAL_RUN),
        "is_one_of_many": len(responses) >= _MANY,
    }
    require_memory(
        len(responses) * (_BYTES_A_TARGET + 150 * design.statistics.num_features),
        design.rows.device,
        f"Keeping the posteriors of {len(responses)} targets",
        "Fit fewer of them at a time.",
    )
    for t in responses:
        if response in (None, t):
            is_needed = settings.needs_pilot_noise(design)
            noise = _pilot_noise(name, design, t, settings, driver) if is_needed else None
            target = settings.target(design, t, noise)
            targets[t] = replace(target, start=start, **hints)
    if design.classes and settings.inverse_temperature == "auto":
        run = partial(_pilot_outcomes, design, settings, driver)
        targets[0], temperature, notes = validated(cast(ClassTarget, targets[0]), design, run)
    sampling = run_sampler(name, design, targets, settings, driver)
    return Runs(targets, sampling.outcomes, sampling.samples, temperature, notes)


def run_sampler(
    name: str, design: Design, targets: Mapping[int, Target], settings: Settings, driver: Driver
) -> "Sampling":
    """Have `driver` sample every one of `targets` to the end."""
    sampling = Sampling(design, targets, settings)
    driver(name, sampling)
    return sampling


def _pilot_outcomes(
    design: Design, settings: Settings, driver: Driver, target: Target, sampler: Sampler
) -> tuple[Outcome, ...]:
    """Sample a classifier's `target` with another `sampler`, in a pilot run."""
    Sampling(design, {0: target}, settings)  # which refuses now what would be too large afterwards
    pilot = replace(settings, sampler=sampler)
    return run_sampler("temperature", design, {0: target}, pilot, driver).outcomes


def _pilot_noise(
    name: str, design: Design, response: int, settings: Settings, driver: Driver
) -> float:
    """Estimate the noise variance σ² of one response, for exponential weights on few rows.

    It comes from a short run on the Gibbs posterior with sparse coefficients only
    (`spike_scale` 0), in which σ² settles long before the other parameters do. The result is in the
    design's standardized units.
    """
    pilot = GibbsSettings(
        inverse_temperature="auto",
        radius="auto",
        size_ratio=settings.size_ratio,
        sampler=ProjectedLangevin(num_steps=_NOISE_PILOT_STEPS, backend=settings.sampler._backend),
        seed=settings.seed,
    )
    targets = {response: pilot.target(design, response)}
    sampling = run_sampler(f"noise_{response}_for_{name}", design, targets, pilot, driver)
    return float(sampling.outcomes[0].estimate.noise_variance)


def _sampled_responses(design: Design) -> list[int]:
    """List the columns of y that vary, if any feature is left to explain them.

    All of a classifier's logits are sampled together, under the index 0.
    """
    if design.classes:
        return [0]
    return design.statistics.responses.kept.tolist() if design.statistics.num_features else []


class Sampling:
    """The sampler's runs on several targets, one after another, in progress.

    A driver calls `advance` until `done`, and may take a `snapshot` between any two calls. Each
    finished run adds to `outcomes`: one for a response, or one for each logit of a classifier.
    """

    def __init__(self, design: Design, targets: Mapping[int, Target], settings: Settings) -> None:
        """Seed one generator for all the runs, differently in each process, and start the first."""
        self._design, self._targets, self._sampler = design, targets, settings.sampler
        self.ranks = settings.ranks
        self._device = design.statistics.features.center.device
        seed = (int(settings.seed) + _RANK_STRIDE * settings.ranks.rank) % 2**63
        self._generator = torch.Generator(self._device).manual_seed(seed)
        self.samples: dict[int, Sample] = {}  # what gradients need; a checkpoint lacks them
        self.outcomes: tuple[Outcome, ...] = ()
        self._start_next()

    @property
    def done(self) -> bool:
        """Whether every target has been sampled to the end."""
        return len(self.outcomes) == sum(each.num_outputs for each in self._targets.values())

    def advance(self) -> dict[str, float]:
        """Take one block of steps in the first unfinished run, and return figures worth logging."""
        # A Lightning step would otherwise lend its precision to the sampler.
        with torch.no_grad(), torch.autocast(self._device.type, enabled=False):
            figures = self._run.advance()
            if self._run.done:
                self.outcomes += tuple(starmap(self._outcome, enumerate(self._run.results())))
                self._start_next()
        return figures

    def snapshot(self) -> dict[str, Any]:
        """Return CPU tensors from which `restore` goes on, bit for bit, in a fit of this problem.

        A short run stores nothing of its own, and `restore` starts it again. The generator's state
        is then saved as it was when that run began.
        """
        run = {} if self.done else self._run.snapshot()
        generator = self._generator.get_state() if run else self._generator_at_start
        finished, run = _moved([pack(self.outcomes, "targets"), run], "cpu")
        return {"generator": generator, "finished": finished, "run": run}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take over the finished outcomes, the generator and the unfinished run of a `snapshot`."""
        finished, run = _moved([snapshot["finished"], snapshot["run"]], self._device)
        self.outcomes = unpack(tuple[Outcome, ...], finished, "targets")
        self._generator.set_state(snapshot["generator"])
        self._start_next()
        if run:
            self._run.restore(run)
            self._generator.set_state(snapshot["generator"])  # again, since a start may draw

    def _outcome(self, output: int, sample: Sample) -> Outcome:
        """Estimate one `output` of the finished run. A classifier's outputs count as responses."""
        response = self._response + output
        self.samples[response] = sample
        estimate = estimate_from(self._targets[self._response], sample)
        estimate = replace(estimate, inclusion_warning=self._warning(sample.inclusion_failure))
        return Outcome(response, estimate, self._warning(sample.failure), sample.last_supports)

    def _start_next(self) -> None:
        """Start the run on the first target that has no outcome, if there is one."""
        self._generator_at_start = self._generator.get_state()
        if not self.done:
            self._response, target = list(self._targets.items())[len(self.outcomes)]
            # `for_run` gives a copy for the run to cache its tables on, so that they end with it.
            self._run = self._sampler._start(target.for_run({}), self._generator, self.ranks)

    def _warning(self, failure: Failure | None) -> str | None:
        """Put a run's `failure`, if any, into words that name the features concerned."""
        names, kept = self._design.feature_names, self._design.statistics.features.kept
        return None if failure is None else failure.message([names[j] for j in kept.tolist()])


def _moved(parts: Sequence[Mapping[str, Tensor]], device: torch.device | str) -> list[Any]:
    """Move dicts of tensors to `device`. A tensor that occurs twice is moved once."""
    move = once_each(lambda values: values.to(device))
    return [{key: move(values) for key, values in part.items()} for part in parts]
