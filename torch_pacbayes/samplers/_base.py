"""What the layers above know of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Generator, Tensor

from .._model.target import Target
from .._support.ranks import ALONE, Ranks
from ._sample import Sample


class Run(ABC):
    """A computation in progress, which its owner advances one block of work at a time."""

    done: bool = False

    @abstractmethod
    def advance(self) -> dict[str, float]:
        """Do one block, and return figures worth logging."""

    @abstractmethod
    def result(self) -> Sample: ...

    def snapshot(self) -> dict[str, Tensor]:
        """What `restore` needs to go on from here. A short run gives nothing, and starts again."""
        return {}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        return


class Sampler(ABC):
    """A frozen settings object that can start a run."""

    _draws_rows: ClassVar[bool] = False
    """Whether it wants batches of the rows themselves, and not their compression."""

    _serves_exponential_weights: ClassVar[bool] = False
    """Whether it takes exponential weights, as well as the Gibbs posterior."""

    _serves_ranks: ClassVar[bool] = False
    """Whether several processes can share a run."""

    @property
    def _needs_cpu(self) -> bool:
        return False

    @abstractmethod
    def _start(self, target: Target, generator: Generator, ranks: Ranks = ALONE) -> Run:
        """Refuse a target that this sampler cannot serve, or else start on it."""


def check_processes(sampler: Sampler, count: int) -> None:
    if count > 1 and not sampler._serves_ranks:
        raise ValueError(
            f"{type(sampler).__name__} cannot be shared between processes. Use one device, or "
            "the langevin or subsets sampler."
        )


def check_device(sampler: Sampler, device: torch.device) -> None:
    if sampler._needs_cpu and device.type != "cpu":
        raise ValueError(
            f'backend="numba" runs on a CPU only, but the fit is on {device}. Use '
            'backend="auto", or keep the model on the CPU with .to("cpu") or trainer=cpu.'
        )
