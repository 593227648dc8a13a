"""What makes two runs the same job, so that one may go on from the other.

A run's folder: where it is, who may use it, and what state it is in.

Find the jobs that sweeps have left under a folder.
"""

import hashlib
import json
import os
import shlex
from collections.abc import Container, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._support.files import remove_partial_files, replace_together
from .._support.messages import check_flag, listed
from .arguments import leaves
from .command import InUse, describe_error, is_sweep, locked, slurm_task
from .stopping import Stopped, deferring_signals

# These say where and how a job runs, and cannot change its result.
_BOOKKEEPING = ("output_dir", "resume", "overwrite", "checkpoint_seconds")
_INCIDENTAL = (*_BOOKKEEPING, "logger", "data.path")

Job = dict[str, Any]
"""The `overrides`, the `settings` by dotted key, a digest of the `data`, and the `processes`."""


def describe_job(config: DictConfig, data_digest: str, num_processes: int) -> Job:
    return {
        "overrides": command_line_overrides(),
        "settings": dict(leaves(OmegaConf.to_container(config, resolve=True), skipped=_INCIDENTAL)),
        "data": data_digest,
        "processes": num_processes,
    }


def describe_sweep(arguments: Sequence[str]) -> str:
    """A digest of the sweep that `arguments` start, which a resumed run of it has too."""
    ignored = (*(f"{key}=" for key in _BOOKKEEPING), "hydra/launcher", "hydra.launcher", "-")
    chosen = sorted(each for each in arguments if not each.lstrip("+").startswith(ignored))
    sweeper = OmegaConf.to_yaml(HydraConfig.get().sweeper)  # which a config file may have set
    return hashlib.sha256(ascii([chosen, sweeper]).encode()).hexdigest()


def command_line_overrides() -> dict[str, str]:
    pairs = (override.partition("=") for override in HydraConfig.get().overrides.task)
    overrides = {key.lstrip("+"): value.strip("'\"") for key, _, value in pairs}
    return {key: value for key, value in overrides.items() if key not in _BOOKKEEPING}


def require_same(earlier: Job, job: Job, place: object) -> None:
    before, now = earlier["settings"], job["settings"]
    # A key that only one has is the other's default: it was added with a plus, or by an upgrade.
    changed = [key for key in before if before[key] != now.get(key)]
    changed += [key for key in now if key not in before and key in job["overrides"]]
    if earlier["processes"] != job["processes"]:
        difference = f"{earlier['processes']} process(es), not {job['processes']}"
    elif changed:
        difference = f"other settings of {listed(changed)}"
    elif earlier["data"] != job["data"]:
        difference = "other data"
    else:
        return
    raise ValueError(
        f"Cannot resume: {place} was made with {difference}. Undo the change, choose another "
        "output_dir, or start again with overwrite=true in place of resume=true."
    )


CHECKPOINT, METRICS, JOB, ATTEMPT = "last.ckpt", "metrics.json", "job.json", "attempt.json"
FINDINGS, OUTLIERS = "model_warnings", "outlier_rows"  # the lists among the metrics
SWEEP = ".sweep"
"""A file that marks a job with its sweep, and beside numbered jobs holds the latest sweep's."""
NAMED = b"named"
"""The mark of a job that is not numbered, which no later sweep leaves behind."""
_TASK = ".task"  # under Slurm, the task that wrote the results
_RESULTS = "model.pt", "report.html", "coefficients.csv", "groups.csv", METRICS, "config.yaml", JOB


class RunFolder:
    """The `path` of a job's files, as a context in which one process may `claim` it.

    In a sweep it keeps a note of a job that fails or is killed, so that `collect` lists that.
    """

    def __init__(self, config: DictConfig, arguments: Sequence[str]) -> None:
        check_flag("resume", config.resume)
        check_flag("overwrite", config.overwrite)
        self._resume, self._overwrite = config.resume, config.overwrite
        self.path, self._is_numbered = locate(config)
        self._mark = describe_sweep(arguments).encode() if self._is_numbered else NAMED
        self.may_claim = True
        """False in a process that only helps the first one."""
        self._is_claimed, self._is_begun, self._held = False, False, ExitStack()

    @property
    def advice(self) -> str:
        """How to go on after an interruption."""
        if self._overwrite and not is_sweep() and not (self.path / CHECKPOINT).exists():
            return "There is no checkpoint yet, so run it again as it was."
        place = self.path.parent if self._is_numbered else self.path
        if is_sweep() and not self._is_numbered:  # each job has a folder of its own name
            return "To go on, run it again with resume=true."
        return f"To go on, run it again with resume=true output_dir={shlex.quote(str(place))}"

    def claim(self) -> None:
        """Keep other runs out until the context ends. Earlier work is refused, unless asked for."""
        if self._is_claimed:
            return
        if self.may_claim:
            with ExitStack() as stack:
                stack.enter_context(locked(self.path))
                self._require_free()
                if not self._resume:
                    self._spare_other_tasks()
                self._held, self._is_claimed = stack.pop_all(), True
            remove_partial_files(self.path)
            # Work that may yet be refused as another job's keeps its status until then.
            if not (self._resume and any((self.path / n).exists() for n in (JOB, CHECKPOINT))):
                self.begin()
        else:
            self._require_free()

    def begin(self) -> None:
        """Count the folder as this run's."""
        if self._is_claimed and not self._is_begun:
            self._is_begun = True
            self._note(None)

    def resumes(self, job: Job, checkpointed: Job | None) -> bool:
        """Whether to go on from the work here, whose job is `checkpointed` or else has finished."""
        if checkpointed is None and not (self._resume and (self.path / JOB).exists()):
            return False
        try:
            if checkpointed is None:
                require_same(read_json(self.path / JOB), job, self.path)
            else:
                require_same(checkpointed, job, self.path / CHECKPOINT)
        except ValueError:
            if not (self._overwrite and is_sweep()):
                raise
            self._spare_other_tasks()
            return False  # an earlier sweep's, which this one had not replaced when it was stopped
        return True

    def write_results(self, job: Job, files: Mapping[str, bytes]) -> None:
        # The file that marks a finished job lands last.
        task = {_TASK: ",".join(slurm_task()).encode()} if slurm_task()[0] else {}
        files = {**files, **task, JOB: json_bytes(job)}
        with deferring_signals():  # or some files could be new, and others an earlier run's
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

    def _spare_other_tasks(self) -> None:
        """Refuse to replace what a task of the same Slurm job finished before this one came."""
        ours, path = slurm_task(), self.path / _TASK
        theirs = path.read_text().split(",") if path.exists() else ours
        if theirs[:2] == ours[:2] and theirs != ours:
            raise InUse(
                f"Another task of this Slurm job has written {self.path}. Start one task, or give "
                "each its own output_dir."
            )

    def _note(self, error: str | None) -> None:
        if not (is_sweep() and self._is_begun):
            return
        attempt = {"overrides": command_line_overrides(), "error": error}
        files = {self.path / ATTEMPT: json_bytes(attempt), self.path / SWEEP: self._mark}
        if self._is_numbered:
            files[self.path.parent / SWEEP] = self._mark
        replace_together(files)


def locate(config: DictConfig) -> tuple[Path, bool]:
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


def error_name(metrics: Container[str]) -> str:
    """The test error among a job's `metrics`: a classifier's log loss, or the squared error."""
    return "test_log_loss" if "test_log_loss" in metrics else "test_mse"


@dataclass(frozen=True)
class FoundJob:
    name: str  # its folder, from the root
    status: str  # "finished", "failed" or "unfinished"
    overrides: dict[str, str]
    outcome: dict[str, Any]  # its metrics, or its error


def find_jobs(root: Path) -> tuple[list[FoundJob], list[str]]:
    """The jobs under `root`, and the names of those that a later sweep has left behind."""
    folders = {path.parent for name in (JOB, ATTEMPT) for path in root.rglob(name)}
    jobs, left_out = [], []
    for folder in sorted(folders, key=lambda path: [part.zfill(9) for part in path.parts]):
        name = os.path.relpath(folder, root)
        if folder != root and _is_of_earlier_sweep(folder):
            left_out.append(name)
        elif (folder / ATTEMPT).exists():
            record = read_json(folder / ATTEMPT)
            status = "failed" if record["error"] else "unfinished"
            jobs.append(FoundJob(name, status, record["overrides"], {"error": record["error"]}))
        else:
            overrides = read_json(folder / JOB)["overrides"]
            jobs.append(FoundJob(name, "finished", overrides, _metrics(folder)))
    return jobs, left_out


def _metrics(folder: Path) -> dict[str, Any]:
    """A job's metrics, each in one cell: the kinds of its warnings, and the count of outliers."""
    metrics = read_json(folder / METRICS)
    if FINDINGS in metrics:
        metrics[FINDINGS] = " ".join(dict.fromkeys(each["kind"] for each in metrics[FINDINGS]))
    if metrics.get(OUTLIERS) is not None:
        metrics[OUTLIERS] = len(metrics[OUTLIERS])
    return metrics


def _is_of_earlier_sweep(folder: Path) -> bool:
    own, latest = folder / SWEEP, folder.parent / SWEEP
    if not (folder.name.isdecimal() and latest.exists()):
        return False
    return not own.exists() or own.read_bytes() not in (latest.read_bytes(), NAMED)
