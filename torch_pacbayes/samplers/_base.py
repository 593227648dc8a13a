"""What the layers above know of a sampler."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

from torch import Generator

from .._core.draws import Sample
from .._core.target import Target


class Run(Protocol):
    """A computation in progress, which its owner advances one block of work at a time."""

    @property
    def done(self) -> bool: ...

    def advance(self) -> dict[str, float]:
        """Do one block, and return figures worth logging."""

    def result(self) -> Sample: ...


class Sampler(ABC):
    """A frozen settings object that can start a run."""

    _draws_rows: ClassVar[bool] = False
    """Whether it wants batches of the rows themselves, and not their compression."""

    _serves_weights: ClassVar[bool] = False
    """Whether it takes exponential weights, as well as the Gibbs posterior."""

    @abstractmethod
    def _start(self, target: Target, generator: Generator) -> Run:
        """Refuse a target that this sampler cannot serve, or else start on it."""
