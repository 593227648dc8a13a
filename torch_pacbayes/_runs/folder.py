"""A run's folder: where it is, who may use it, and what state it is in."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import filelock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._support.checks import check_flag
from .._support.files import cannot_write, remove_partial_files, replace_together
from .._support.messages import listed, warn
from .command import EndsSweep, describe_error, is_sweep
from .job import Job, command_line_overrides, describe_sweep, require_same
from .stopping import Stopped

CHECKPOINT, METRICS, JOB, ATTEMPT = "last.ckpt", "metrics.json", "job.json", "attempt.json"
SWEEP = ".sweep"
"""A file that names the sweep of a numbered job, and beside such jobs the latest sweep."""
_LOCK = ".lock"
_RESULTS = ("model.pt", "report.html", "coefficients.csv", METRICS, "config.yaml", JOB)


class RunFolder:
    """The `path` of a job's files, as a context in which one process may `claim` it.

    In a sweep it keeps a note of a job that fails or is killed, so that `collect` lists that.
    """

    def __init__(self, config: DictConfig, arguments: Sequence[str]) -> None:
        check_flag("resume", config.resume)
        check_flag("overwrite", config.overwrite)
        self._resume, self._overwrite = config.resume, config.overwrite
        self.path, self._is_numbered = _locate(config)
        self._sweep = describe_sweep(arguments)
        self.may_claim = True
        """False in a process that only helps the first one."""
        self._is_claimed, self._held = False, ExitStack()

    @property
    def advice(self) -> str:
        """How to go on after an interruption."""
        if self._overwrite and not is_sweep() and not (self.path / CHECKPOINT).exists():
            return "There is no checkpoint yet, so run it again as it was."
        place = self.path.parent if self._is_numbered else self.path
        if is_sweep() and not self._is_numbered:  # each job has a folder of its own name
            return "To go on, run it again with resume=true."
        return f"To go on, run it again with resume=true output_dir={place}"

    def claim(self) -> None:
        """Keep other runs out until the context ends. Earlier work is refused, unless asked for."""
        if self._is_claimed:
            return
        if self.may_claim:
            with ExitStack() as stack:
                self._lock(stack)
                self._require_free()
                self._held, self._is_claimed = stack.pop_all(), True
            remove_partial_files(self.path)
            self._note(None)
        else:
            self._require_free()

    def is_finished(self, job: Job) -> bool:
        """Whether a run that resumes has nothing left to do."""
        if not self._resume or (self.path / CHECKPOINT).exists():
            return False
        if (self.path / JOB).exists():
            require_same(read_json(self.path / JOB), job, self.path)
            return True
        return False

    def write_results(self, job: Job, files: Mapping[str, bytes]) -> None:
        # The file that marks a finished job lands last.
        files = {**files, JOB: json_bytes(job)}
        replace_together({self.path / name: contents for name, contents in files.items()})
        (self.path / CHECKPOINT).unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, Exception) and is_sweep():
            with suppress(OSError, ValueError):  # a folder that is refused gets no note
                self.claim()
                self._note(describe_error(error))
        with self._held:
            if error is None and self._is_claimed:
                (self.path / ATTEMPT).unlink(missing_ok=True)
        is_stopped = isinstance(error, Stopped | KeyboardInterrupt | ConnectionError)
        has_failed_to_write = isinstance(error, OSError) and (self.path / CHECKPOINT).exists()
        if error is not None and (is_stopped or has_failed_to_write):
            error.add_note(self.advice)

    def _lock(self, stack: ExitStack) -> None:
        # The system's own lock, which ends with its process. A marker file would outlive a kill.
        lock = filelock.FileLock(self.path / _LOCK, timeout=0, fallback_to_soft=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / _LOCK).touch()
        except OSError as error:
            raise cannot_write(self.path, error) from None
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise EndsSweep(
                f"Another run is using {self.path}. Wait for it to end, or choose another "
                "output_dir."
            ) from None
        except OSError as error:
            warn(f"{self.path} cannot be locked ({error.strerror}), so keep other runs out of it.")

    def _require_free(self) -> None:
        if self._overwrite:
            return
        if (self.path / CHECKPOINT).exists():
            if not self._resume:
                raise ValueError(
                    f"{self.path} holds an unfinished run. Add resume=true to go on with it or "
                    "overwrite=true to start again, or choose another output_dir."
                )
            return
        taken = [name for name in _RESULTS if (self.path / name).exists()]
        if taken and not (self._resume and JOB in taken):
            raise ValueError(
                f"{self.path} already holds {listed(taken)}. Add overwrite=true to replace them, "
                "or choose another output_dir."
            )

    def _note(self, error: str | None) -> None:
        if not (is_sweep() and self._is_claimed):
            return
        attempt = {"overrides": command_line_overrides(), "error": error}
        files = {self.path / ATTEMPT: json_bytes(attempt)}
        if self._is_numbered:
            marks = self.path / SWEEP, self.path.parent / SWEEP
            files |= dict.fromkeys(marks, self._sweep.encode())
        replace_together(files)


def _locate(config: DictConfig) -> tuple[Path, bool]:
    """A job's folder, and whether its name is the job's number in a sweep."""
    hydra = HydraConfig.get()
    if config.output_dir is None:
        overridden = {override.partition("=")[0] for override in hydra.overrides.hydra}
        if config.resume and not overridden & {"hydra.run.dir", "hydra.sweep.dir"}:
            raise ValueError("resume=true needs the output_dir of the earlier run. Add it.")
        folder = Path(hydra.runtime.output_dir)
        is_named = "hydra.sweep.subdir" in overridden
        return folder, is_sweep() and not is_named and folder.name == str(hydra.job.num)
    folder = Path(str(config.output_dir))
    # A name such as out/${seed} already tells the jobs apart.
    if is_sweep() and not OmegaConf.is_interpolation(config, "output_dir"):
        return folder / str(hydra.job.num), True
    return folder, False


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=2) + "\n").encode()


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Run that job again with overwrite=true.") from None
