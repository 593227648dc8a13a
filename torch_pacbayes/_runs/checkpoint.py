"""A run's one checkpoint: the results of its finished stages, and the state of the current one."""

import time
from pathlib import Path
from typing import Any

from .._support.archives import read_archive, write_archive
from .._support.files import replacing
from .._support.ranks import ALONE, Ranks
from .job import Job
from .stopping import raise_if_stopped

_FORMAT = "torch_pacbayes checkpoint"
_MOST_TIME_WRITING = 0.05  # as a share of the run


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """The contents of the checkpoint at `path`, if there is one."""
    remedy = "Start again with overwrite=true in place of resume=true."
    return read_archive(path, _FORMAT, remedy) if path.exists() else None


class Checkpoint:
    """The checkpoint file of a job. Every rank makes the same calls, and the first writes."""

    def __init__(self, path: Path, job: Job, period: float, earlier: dict[str, Any] | None) -> None:
        self.path, self._job, self._period, self.ranks = path, job, period, ALONE
        self.finished: dict[str, Any] = {}
        self.current: Any = None
        self._started = time.perf_counter()
        self._next_write = self._started + period
        if earlier is not None:
            self.finished, self.current = earlier["finished"], earlier["current"]
            self._started -= earlier["seconds"]

    @property
    def seconds(self) -> float:
        """The time that the job has taken, over all its runs."""
        return time.perf_counter() - self._started

    def share(self, ranks: Ranks) -> None:
        """Send the first rank's contents to the others, whose machines may not see the file."""
        self.ranks = ranks
        if len(set(ranks.gather(self._job["data"]))) > 1:
            raise ValueError(
                "The processes have read different data. Give them the same files, and a source "
                "that gives the same rows each time."
            )
        self.finished, self.current = ranks.first((self.finished, self.current))

    def is_due(self) -> bool:
        raise_if_stopped()
        return self.ranks.first(time.perf_counter() >= self._next_write)

    def write(self, current: Any) -> None:
        start = time.perf_counter()
        if self.ranks.rank == 0:
            contents = {"job": self._job, "finished": self.finished, "seconds": self.seconds}
            with replacing(self.path) as file:
                write_archive(file, _FORMAT, contents | {"current": current})
        now = time.perf_counter()
        # A period of 0 asks for every chance, whatever it costs.
        pause = self._period and max(self._period, (now - start) / _MOST_TIME_WRITING)
        self._next_write = now + pause

    def finish_stage(self, **results: Any) -> None:
        """End a stage: later writes hold its `results`, and the next stage starts afresh."""
        self.finished |= results
        self.current = None
