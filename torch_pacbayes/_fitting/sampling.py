"""The third step of a fit: run the sampler on each target in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._design.design import Design
from .._model.target import Target
from .._posterior.estimate import estimate_from
from .._posterior.summary import Outcome
from .._support.records import once_each
from .._support.storage import pack, unpack
from ..samplers._base import Failure, Sample
from .settings import Settings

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
