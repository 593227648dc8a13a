"""The folder of a `train` job: where it is, who may use it, and what state it is in.

A *job* is one config to fit, and a *run* is one attempt at it. A *sweep* is Hydra's multirun of
several jobs. Their folders are *numbered* 0, 1, 2 and so on, unless the user names them after a
key. A sweep's *mark* is a digest of its command line, by which `collect` leaves out numbered jobs
that an earlier sweep made in the same place.

The state is read from the files that the folder holds:

| file | meaning |
|---|---|
| last.ckpt | The job is running or was interrupted, and can be resumed. |
| job.json | The job has finished. The file describes it, and is the last of its results to land. |
| attempt.json | A job of a sweep has begun and not finished. If the job failed, it has the error. |
| .sweep | The mark of the job's sweep. In the parent of numbered jobs, that of the latest sweep. |
| .task | The Slurm task that wrote the results. |

`RunFolder` guards the folder during a run, so that no work is lost unless the user has said
overwrite=true. `describe_job` gives what two runs must share for one to go on from the other.
`find_jobs` reads many folders, for `collect`.
"""

import hashlib
import json
import os
import shlex
from collections.abc import Container, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._storage.migrations import VERSION, job_as_resumed
from .._support.files import remove_partial_files, replace_together
from .._support.messages import check_flag, listed
from .arguments import leaves
from .command import InUse, describe_error, is_sweep, locked, plain
from .stopping import Stopped, deferring_signals

Job = dict[str, Any]
"""The `overrides`, the `settings` by dotted key, a digest of the `data`, and the `processes`."""

CHECKPOINT, METRICS = "last.ckpt", "metrics.json"
JOB, _ATTEMPT, _SWEEP, _TASK = "job.json", "attempt.json", ".sweep", ".task"
_RESULTS = "model.pt", "report.html", "coefficients.csv", "groups.csv", METRICS, "config.yaml", JOB
FINDINGS, MENDED, OUTLIERS = "model_warnings", "mended", "outlier_rows"  # the metrics' lists
# The mark of a job whose folder is named after a key. No later sweep makes such a job obsolete.
_NAMED = b"named"
# These keys say where and how a job runs, and cannot change its result.
_BOOKKEEPING = ("output_dir", "resume", "overwrite", "checkpoint_seconds")
# The keys that may differ in a resumed job. The data is known by its digest, wherever it lies.
_INCIDENTAL = (*_BOOKKEEPING, "logger", "data.path")


class RunFolder:
    """The folder of one run, as a context that frees it and says how to go on after an error.

    A run first `claim`s the folder, which locks it. It then `begin`s, once any work that is there
    has been accepted as its own, and ends with `write_results`. In a sweep, a job that fails or is
    killed leaves a note, so that `collect` lists it. `arguments` are the command line as typed.

    Attributes:
        path: The folder, which need not exist until it is claimed.
        may_claim: Whether this process locks and writes the folder. The job sets it to False in
            all its processes but the first.
    """

    def __init__(self, config: DictConfig, arguments: Sequence[str]) -> None:
        check_flag("resume", config.resume)
        check_flag("overwrite", config.overwrite)
        self._resume, self._overwrite = config.resume, config.overwrite
        self.path, self._is_numbered = locate(config)
        self._mark = _mark_of_sweep(arguments) if self._is_numbered else _NAMED
        self.may_claim = True
        self._is_claimed, self._is_begun, self._lock = False, False, ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Note a sweep's failure, free the lock, and add the `advice` to an interruption."""
        if isinstance(error, Exception) and is_sweep():
            with suppress(OSError, ValueError):  # a folder that is refused gets no note
                self.claim()
                self._note(describe_error(error))
        with self._lock:
            if error is None and self._is_claimed:
                (self.path / _ATTEMPT).unlink(missing_ok=True)
        is_stopped = isinstance(error, Stopped | KeyboardInterrupt | ConnectionError)
        # A full disk and a time limit are both an OSError.
        is_resumable = isinstance(error, OSError) and self._has(CHECKPOINT)
        if error is not None and (is_stopped or is_resumable):
            error.add_note(self.advice)

    @property
    def advice(self) -> str:
        """Return the sentence that tells the user how to go on after an interruption."""
        if self._overwrite and not is_sweep() and not self._has(CHECKPOINT):
            return "There is no checkpoint yet, so run it again as it was."
        if is_sweep() and not self._is_numbered:  # each job has a folder of its own name
            return "To go on, run it again with resume=true."
        place = self.path.parent if self._is_numbered else self.path
        return f"To go on, run it again with resume=true output_dir={shlex.quote(str(place))}"

    def claim(self) -> None:
        """Make the folder, and keep other runs out of it until the context ends.

        A folder with a checkpoint or results is refused, unless `resume` or `overwrite` covers
        them. A process that may not claim makes only that check. It is safe to call this twice.
        """
        if not self.may_claim:
            self._require_free()
        elif not self._is_claimed:
            with ExitStack() as stack:
                stack.enter_context(locked(self.path))
                self._require_free()
                if not self._resume:
                    self._spare_other_tasks()
                self._lock, self._is_claimed = stack.pop_all(), True
            remove_partial_files(self.path)  # the temporary files of a run that was killed
            # Earlier work may turn out to be another job's, and must not be marked as unfinished
            # before `resumes` has compared the two. The caller then calls `begin` itself.
            if not (self._resume and (self._has(JOB) or self._has(CHECKPOINT))):
                self.begin()

    def begin(self) -> None:
        """Count the claimed folder as this run's. In a sweep that marks its job as unfinished."""
        if self._is_claimed and not self._is_begun:
            self._is_begun = True
            self._note(None)

    def resumes(self, job: Job, checkpointed: Job | None) -> bool:
        """Say whether the folder holds work of this same `job`, and the run is to keep that work.

        `checkpointed` is the job of the folder's checkpoint. If it is None, the question is about
        finished results instead, which count only with resume=true.

        Work of another job raises `ValueError`, except in a sweep with overwrite=true, where the
        answer is False. Such a sweep may have been stopped before it had replaced all the jobs of
        an earlier sweep, and must still replace them when it is resumed.
        """
        if checkpointed is None and not (self._resume and self._has(JOB)):
            return False
        try:
            place = self.path / CHECKPOINT if checkpointed else self.path
            _require_same(checkpointed or read_json(self.path / JOB), job, place)
        except ValueError:
            if not (self._overwrite and is_sweep()):
                raise
            self._spare_other_tasks()
            return False
        return True

    def write_results(self, job: Job, files: Mapping[str, bytes]) -> None:
        """Write the `files` by name, mark `job` as finished, and remove the checkpoint."""
        task = {_TASK: ",".join(_slurm_task()).encode()} if _slurm_task()[0] else {}
        files = {**files, **task, JOB: json_bytes(job)}  # they land in this order
        with deferring_signals():  # or some files could be new, and others an earlier run's
            replace_together({self.path / name: contents for name, contents in files.items()})
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def _has(self, name: str) -> bool:
        return (self.path / name).exists()

    def _require_free(self) -> None:
        """Refuse a folder whose checkpoint or results this run would lose without being told to."""
        if self._overwrite or (self._resume and (self._has(CHECKPOINT) or self._has(JOB))):
            return
        if self._has(CHECKPOINT):
            raise ValueError(
                f"{self.path} holds an unfinished run. Add resume=true to go on with it or "
                "overwrite=true to start again, or choose another output_dir."
            )
        if taken := [name for name in _RESULTS if self._has(name)]:
            raise ValueError(
                f"{self.path} already holds {listed(taken)}. Add overwrite=true to replace them, "
                "or choose another output_dir."
            )

    def _spare_other_tasks(self) -> None:
        """Refuse to replace the results of another task of the same Slurm job and step.

        The lock does not cover that case, since one task may finish before the next one starts.
        """
        ours = _slurm_task()  # the numbers of the job and the step, and then two of the task
        theirs = (self.path / _TASK).read_text().split(",") if self._has(_TASK) else ours
        if theirs[:2] == ours[:2] and theirs != ours:
            raise InUse(
                f"Another task of this Slurm job has written {self.path}. Start one task, or give "
                "each its own output_dir."
            )

    def _note(self, error: str | None) -> None:
        """Record that a sweep's job has begun, or has failed with `error`, and mark its sweep."""
        if not (is_sweep() and self._is_begun):
            return
        attempt = {"overrides": overrides(), "error": error}
        files = {self.path / _ATTEMPT: json_bytes(attempt), self.path / _SWEEP: self._mark}
        if self._is_numbered:
            files[self.path.parent / _SWEEP] = self._mark
        replace_together(files)


def locate(config: DictConfig) -> tuple[Path, bool]:
    """Return a job's folder, and whether the folder's name is the job's number in a sweep."""
    hydra = HydraConfig.get()
    if config.output_dir is None:
        overridden = {override.partition("=")[0] for override in hydra.overrides.hydra}
        # Hydra's default folder is named after the time, and so is never that of an earlier run.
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


# What makes two runs the same job


def describe_job(config: DictConfig, data_digest: str, num_processes: int) -> Job:
    """Describe the job by what a resumed run must repeat. Checkpoints and job.json hold this."""
    return {
        "version": VERSION,
        "overrides": overrides(),
        "settings": dict(leaves(plain(config), skipped=_INCIDENTAL)),
        "data": data_digest,
        "processes": num_processes,
    }


def _require_same(earlier: Job, job: Job, place: Path) -> None:
    """Refuse to resume `job` from `place`, unless the `earlier` job there was the same."""
    before, now = earlier["settings"], job_as_resumed(earlier, job)["settings"]
    changed = [key for key in before if before[key] != now.get(key)]
    # A new key counts only if the user gave it. Any other is a default that the config has gained.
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


def overrides() -> dict[str, str]:
    """Return the current job's overrides as text by key, less those for bookkeeping."""
    pairs = (override.partition("=") for override in HydraConfig.get().overrides.task)
    given = {key.lstrip("+"): value.strip("'\"") for key, _, value in pairs}
    return {key: value for key, value in given.items() if key not in _BOOKKEEPING}


def _mark_of_sweep(arguments: Sequence[str]) -> bytes:
    """Return a digest of the sweep that `arguments` start, which is the same when it is resumed."""
    ignored = (*(f"{key}=" for key in _BOOKKEEPING), "hydra/launcher", "hydra.launcher", "-")
    chosen = sorted(each for each in arguments if not each.lstrip("+").startswith(ignored))
    sweeper = OmegaConf.to_yaml(HydraConfig.get().sweeper)  # which a config file may have set
    return hashlib.sha256(ascii([chosen, sweeper]).encode()).hexdigest().encode()


def _slurm_task() -> list[str]:
    """Return Slurm's numbers of the job, the step, the array's task and the process, or blanks.

    Tasks that were started together share the first two.
    """
    job = "ARRAY_JOB_ID" if "SLURM_ARRAY_JOB_ID" in os.environ else "JOB_ID"
    return [os.environ.get(f"SLURM_{n}", "") for n in (job, "STEP_ID", "ARRAY_TASK_ID", "PROCID")]


# Reading what jobs have left


class FoundJob(NamedTuple):
    """What `collect` reads in the folder of one job."""

    name: str  # the path of the folder, from the root of the search
    status: str  # "finished", "failed" or "unfinished"
    overrides: dict[str, str]
    outcome: dict[str, Any]  # the metrics of a finished job, and otherwise its "error" or None


def find_jobs(root: Path) -> tuple[list[FoundJob], list[str]]:
    """Return the jobs at any depth under `root`, and the names of those that are left out.

    A numbered job is left out if a different sweep has since used the folder that holds it.
    """
    folders = {path.parent for name in (JOB, _ATTEMPT) for path in root.rglob(name)}
    jobs, left_out = [], []
    # Leading zeros sort job 2 before job 10.
    for folder in sorted(folders, key=lambda path: [part.zfill(9) for part in path.parts]):
        name = os.path.relpath(folder, root)
        if folder != root and _is_of_earlier_sweep(folder):
            left_out.append(name)
        elif (folder / _ATTEMPT).exists():  # any results beside it are an earlier run's
            record = read_json(folder / _ATTEMPT)
            status = "failed" if record["error"] else "unfinished"
            jobs.append(FoundJob(name, status, record["overrides"], {"error": record["error"]}))
        else:
            overrides = read_json(folder / JOB)["overrides"]
            jobs.append(FoundJob(name, "finished", overrides, _metrics(folder)))
    return jobs, left_out


def error_name(metrics: Container[str]) -> str:
    """Name the test error among a job's `metrics`: a classifier's log loss, or else the MSE."""
    return "test_log_loss" if "test_log_loss" in metrics else "test_mse"


def read_json(path: Path) -> Any:
    """Read one of a job's JSON files, and refuse it with a remedy if it is damaged."""
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Run that job again with overwrite=true.") from None


def json_bytes(value: Any) -> bytes:
    """Return the contents of a JSON file that holds `value`."""
    return (json.dumps(value, indent=2) + "\n").encode()


def _metrics(folder: Path) -> dict[str, Any]:
    """Read a job's metrics, and shorten its lists so that each fits one cell of a table.

    The warnings and what was mended become their kinds, and the outliers' rows their count.
    """
    metrics = read_json(folder / METRICS)
    for key in {FINDINGS, MENDED} & set(metrics):
        metrics[key] = " ".join(dict.fromkeys(each["kind"] for each in metrics[key]))
    if metrics.get(OUTLIERS) is not None:
        metrics[OUTLIERS] = len(metrics[OUTLIERS])
    return metrics


def _is_of_earlier_sweep(folder: Path) -> bool:
    """Say whether `folder` is a numbered job that lacks the mark of the latest sweep beside it."""
    own, latest = folder / _SWEEP, folder.parent / _SWEEP
    if not (folder.name.isdecimal() and latest.exists()):
        return False
    return not own.exists() or own.read_bytes() not in (latest.read_bytes(), _NAMED)
