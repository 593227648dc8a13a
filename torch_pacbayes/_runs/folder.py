"""A run's folder: where it is, whether the run may use it, and what state it is in."""

import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from .._support.checks import check_flag
from .._support.files import replacing
from .._support.messages import listed
from .command import describe_error, is_sweep
from .job import Job, command_line_overrides, require_same

CHECKPOINT, METRICS = "last.ckpt", "metrics.json"
_JOB, _ATTEMPT = "job.json", "attempt.json"
_RESULTS = ("model.pt", "report.html", "coefficients.csv", METRICS, "config.yaml", _JOB)


class _Occupied(ValueError):
    """The error for a folder that holds earlier work, so that nothing was attempted."""


def output_folder(config: DictConfig) -> Path:
    hydra = HydraConfig.get()
    if config.output_dir is None:
        overridden = {override.partition("=")[0] for override in hydra.overrides.hydra}
        if config.resume is True and not overridden & {"hydra.run.dir", "hydra.sweep.dir"}:
            raise ValueError("resume=true needs the output_dir of the earlier run. Add it.")
        return Path(hydra.runtime.output_dir)
    folder = Path(str(config.output_dir))
    # A name such as out/${seed} already tells the jobs apart.
    is_shared = is_sweep() and not OmegaConf.is_interpolation(config, "output_dir")
    return folder / str(hydra.job.num) if is_shared else folder


def is_finished(folder: Path, job: Job, *, resume: bool, overwrite: bool) -> bool:
    """Whether there is nothing left to do. It refuses to replace earlier work unless asked."""
    check_flag("resume", resume)
    check_flag("overwrite", overwrite)
    if (folder / CHECKPOINT).exists():
        if not (resume or overwrite):
            raise _Occupied(
                f"{folder} holds an unfinished run. Add resume=true to go on with it or "
                "overwrite=true to start again, or choose another output_dir."
            )
    elif resume and (folder / _JOB).exists():
        require_same(_read_json(folder / _JOB), job, folder)
        return True
    elif not overwrite and (taken := [name for name in _RESULTS if (folder / name).exists()]):
        raise _Occupied(
            f"{folder} already holds {listed(taken)}. Add overwrite=true to replace them, or "
            "choose another output_dir."
        )
    return False


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder} ({error.strerror}). Choose another output_dir."
        ) from None


def write_results(folder: Path, job: Job, files: Mapping[str, bytes]) -> None:
    """Write a job's files, each in full before any takes the place of an earlier one."""
    with ExitStack() as stack:
        # The stack unwinds in reverse, so the file that marks a finished job arrives last.
        for name, contents in {_JOB: json_bytes(job), **files}.items():
            file = stack.enter_context(replacing(folder / name))
            file.write(contents)
            file.flush()
    (folder / CHECKPOINT).unlink(missing_ok=True)


@contextmanager
def recorded_attempt(folder: Path) -> Iterator[None]:
    """In a sweep, leave a note of a job that fails or is killed, so that `collect` lists it."""

    def note(error: str | None) -> None:
        if is_sweep():
            with suppress(OSError), replacing(folder / _ATTEMPT) as file:
                file.write(json_bytes({"overrides": command_line_overrides(), "error": error}))

    note(None)
    try:
        yield
    except KeyboardInterrupt as interruption:
        place = folder.parent if is_sweep() and folder.name.isdecimal() else folder
        interruption.add_note(f"To go on, run it again with resume=true output_dir={place}")
        raise
    except Exception as error:
        if isinstance(error, _Occupied) and (folder / _JOB).exists():
            (folder / _ATTEMPT).unlink(missing_ok=True)
        else:
            note(describe_error(error))
        raise
    (folder / _ATTEMPT).unlink(missing_ok=True)


def find_jobs(root: Path) -> Iterator[tuple[dict[str, Any], ...]]:
    """Yield each job under `root`: its folder and status, its overrides, and metrics or error."""
    folders = {path.parent for name in (_JOB, _ATTEMPT) for path in root.rglob(name)}
    for folder in sorted(folders, key=lambda path: [part.zfill(9) for part in path.parts]):
        if not (folder / _ATTEMPT).exists():
            record, outcome = _read_json(folder / _JOB), _read_json(folder / METRICS)
            status = "finished"
        else:
            record = _read_json(folder / _ATTEMPT)
            outcome = {"error": record["error"]}
            status = "failed" if record["error"] else "unfinished"
        yield {"job": os.path.relpath(folder, root), "status": status}, record["overrides"], outcome


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=2) + "\n").encode()


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Run that job again with overwrite=true.") from None
