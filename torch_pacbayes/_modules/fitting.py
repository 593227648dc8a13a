"""From a table to a fit: run the sampler on each target. This is the one loop over targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._design.statistics import Survey
from .._model.target import Target
from .._posterior.estimate import Estimate, empty_estimate, summarize
from .._posterior.summary import Fit
from .._support.messages import ConvergenceWarning, warn
from .._support.ranks import ALONE, Ranks
from .._support.records import once_each
from .._support.storage import pack, unpack
from ..samplers._base import Sampler
from ..samplers._sample import Doubt, Sample

_SECONDS_BEFORE_PROGRESS = 2.0
# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6
_RANK_STRIDE = 0x9E3779B1  # between the seeds of neighbouring ranks


@dataclass(frozen=True)
class Finished:
    column: int
    estimate: Estimate
    warning: str | None


class Fitting:
    """A fit in progress. `complete` runs it; Lightning calls `advance` itself."""

    def __init__(
        self,
        survey: Survey,
        feature_names: Sequence[str],
        make_target: Callable[[int], Target],
        sampler: Sampler,
        seed: int,
        ranks: Ranks = ALONE,
        columns: Sequence[int] | None = None,
    ) -> None:
        """`columns` are those of y to sample: by default, all that have something to explain."""
        self._survey, self._sampler, self._ranks = survey, sampler, ranks
        self._feature_names = tuple(feature_names)
        self._device = survey.features.center.device
        self._generator = torch.Generator(self._device)
        self._generator.manual_seed((seed + _RANK_STRIDE * ranks.rank) % 2**63)
        if columns is None:
            columns = survey.targets.kept.tolist() if len(survey.features.kept) else []
        self.targets = {column: make_target(column) for column in columns}
        self.samples: dict[int, Sample] = {}  # what gradients need; a checkpoint lacks them
        self.finished: tuple[Finished, ...] = ()
        self._start_next()

    @property
    def done(self) -> bool:
        return len(self.finished) == len(self.targets)

    def advance(self) -> dict[str, float]:
        """One block of the first unfinished target's run. Returns its figures."""
        # A Lightning step would otherwise lend its precision to the sampler.
        with torch.no_grad(), torch.autocast(self._device.type, enabled=False):
            figures = self._run.advance()
            if self._run.done:
                sample = self.samples[self._column] = self._run.result()
                target = self.targets[self._column]
                estimate = replace(
                    summarize(target, sample),
                    inclusion_warning=self._warning(sample.inclusion_doubt),
                )
                self.finished += (Finished(self._column, estimate, self._warning(sample.doubt)),)
                # A copy of the risk sheds the tables that the run cached on it.
                self.targets[self._column] = replace(target, risk=replace(target.risk))
                self._start_next()
        return figures

    def snapshot(self) -> dict[str, Any]:
        """Tensors from which `restore` goes on, bit for bit, in a new fit of the same problem."""
        run = {} if self.done else self._run.snapshot()
        generator = self._generator.get_state() if run else self._generator_at_start
        parts = {"finished": pack(self.finished, "targets"), "run": run}
        return {"generator": generator} | _moved(parts, "cpu")

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        finished, run = _moved({k: snapshot[k] for k in ("finished", "run")}, self._device).values()
        self.finished = unpack(tuple[Finished, ...], finished, "targets")
        self._generator.set_state(snapshot["generator"])
        self._start_next()
        if run:
            self._run.restore(run)

    def complete(self) -> None:
        """Run to the end. A long run shows its progress on a terminal."""
        with tqdm(
            desc="Sampling",
            unit=" blocks",
            delay=_SECONDS_BEFORE_PROGRESS,
            disable=None,
            leave=False,
        ) as progress:
            while not self.done:
                progress.set_postfix(self.advance(), refresh=False)
                progress.update()

    def result(self, target_names: tuple[str, ...] | None) -> Fit:
        survey = self._survey
        return Fit(
            estimates=tuple(map(self._estimate, range(len(survey.targets.scale)))),
            features=survey.features,
            targets=survey.targets,
            forced=survey.forced,
            intercept_share=survey.intercept_share,
            feature_names=self._feature_names,
            target_names=target_names,
            is_double=survey.is_double,
        )

    def _start_next(self) -> None:
        self._generator_at_start = self._generator.get_state()
        if not self.done:
            self._column = list(self.targets)[len(self.finished)]
            target = self.targets[self._column]
            self._run = self._sampler._start(target, self._generator, self._ranks)

    def _warning(self, doubt: Doubt | None) -> str | None:
        if doubt is None:
            return None
        return doubt.message([self._feature_names[j] for j in self._survey.features.kept.tolist()])

    def _estimate(self, column: int) -> Estimate:
        survey, scaling = self._survey, self._survey.targets
        label = f"Target {column}: " if len(scaling.scale) > 1 else ""
        for finished in self.finished:
            if finished.column == column:
                if finished.warning:
                    warn(label + finished.warning, ConvergenceWarning)
                noise_variance = finished.estimate.noise_variance
                if self.targets[column].is_at_floor(float(noise_variance)):
                    warn(label + _floor_warning(noise_variance * scaling.scale[column] ** 2))
                return finished.estimate
        if column in scaling.kept:
            if not len(survey.forced.index):
                warn(f"{label}Every feature is constant, so only the intercept is fitted.")
            squared_error = scaling.mean_square[column] * survey.num_samples
            noise_variance = squared_error / survey.num_rows
        else:
            warn(f"{label}y is constant, so only the intercept is fitted.")
            size = abs(float(scaling.center[column])) or 1.0
            noise_variance = scaling.center.new_tensor((_CONSTANT_NOISE * size) ** 2)
        return empty_estimate(len(survey.features.kept), noise_variance, survey.num_rows)


def _floor_warning(noise_variance: Tensor) -> str:
    return (
        "The features fit y as closely as this sampler's rounding can tell, so noise_variance "
        f"({float(noise_variance):.3g}) is a floor and not an estimate, and smaller effects go "
        "unseen. If one huge effect hides the rest, subtract it from y or put its feature in "
        "always_include."
    )


def _moved(parts: Mapping[str, Mapping[str, Tensor]], device: torch.device | str) -> dict[str, Any]:
    move = once_each(lambda values: values.to(device))
    return {
        name: {key: move(values) for key, values in part.items()} for name, part in parts.items()
    }
