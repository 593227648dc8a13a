"""From a table to a fit: run the sampler on each target. This is the one loop over targets."""

import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from tqdm.auto import tqdm

from .._core.draws import ConvergenceWarning, Sample
from .._core.estimate import Estimate, empty_estimate, summarize
from .._core.fit import Fit
from .._core.target import Target
from ..samplers._base import Sampler
from .survey import Survey

_SECONDS_BEFORE_PROGRESS = 2.0
# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6
_PACKAGE = str(Path(__file__).parents[1])


class Fitting:
    """A fit in progress. `complete` runs it; Lightning calls `advance` itself."""

    def __init__(
        self,
        survey: Survey,
        make_target: Callable[[int], Target],
        sampler: Sampler,
        seed: int,
        columns: Sequence[int] | None = None,
    ) -> None:
        """`columns` are those of y to sample: by default, all that have something to explain."""
        self._survey = survey
        generator = torch.Generator(survey.features.center.device).manual_seed(seed)
        if columns is None:
            columns = survey.targets.kept.tolist() if len(survey.features.kept) else []
        self.targets = {column: make_target(column) for column in columns}
        self.samples: dict[int, Sample] = {}
        self._runs = {c: sampler._start(target, generator) for c, target in self.targets.items()}

    @property
    def done(self) -> bool:
        return not self._runs

    def advance(self) -> dict[str, float]:
        """One block of the first unfinished target's run. Returns its figures."""
        column, run = next(iter(self._runs.items()))
        # A Lightning step would otherwise lend its precision to the sampler.
        with torch.no_grad(), torch.autocast(self._survey.targets.scale.device.type, enabled=False):
            figures = run.advance()
            if run.done:
                self.samples[column] = self._runs.pop(column).result()
        return figures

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

    def result(self, feature_names: Sequence[str], target_names: tuple[str, ...] | None) -> Fit:
        survey = self._survey
        return Fit(
            estimates=tuple(map(self._estimate, range(len(survey.targets.scale)))),
            features=survey.features,
            targets=survey.targets,
            forced=survey.forced,
            intercept_share=survey.intercept_share,
            feature_names=tuple(feature_names),
            target_names=target_names,
            is_double=survey.is_double,
        )

    def _estimate(self, column: int) -> Estimate:
        survey, scaling = self._survey, self._survey.targets
        label = f"Target {column}: " if len(scaling.scale) > 1 else ""
        if column in self.targets:
            sample = self.samples[column]
            if sample.warning:
                warn(label + sample.warning, ConvergenceWarning)
            return summarize(self.targets[column], sample)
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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in the package it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").partition(".")[0] in ("contextlib", "torch")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
