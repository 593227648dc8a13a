"""Keep two runs out of one folder."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

import filelock
from hydra.core.override_parser.overrides_parser import OverridesParser

from .._support.files import cannot_write
from .._support.messages import warn
from .arguments import asks_for_sweep

_LOCK = ".lock"
_RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK"


class InUse(ValueError):
    """The error for a folder that another run has locked."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder`, and hold its lock."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _LOCK).touch()
    except OSError as error:
        raise cannot_write(folder, error) from None
    # The system's own lock, which ends with its process. A marker file would outlive a kill.
    lock = filelock.FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise InUse(
                f"Another run is using {folder}. Wait for it to end, or choose another output_dir."
            ) from None
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so keep other runs out of it.")
        yield


def lock_of_sweep(arguments: Sequence[str]) -> AbstractContextManager[None]:
    """Hold the folder that `arguments` give a sweep, so that its finished jobs are safe too."""
    given = [each for each in arguments if each.startswith("hydra.sweep.dir=")]
    # A scheduler may start one copy of the command for each device, and the first stands for all.
    is_first = all(os.environ.get(name, "0") == "0" for name in _RANKS)
    if not (given and is_first and asks_for_sweep(arguments)) or "${" in given[-1]:
        return nullcontext()
    return locked(Path(str(OverridesParser.create().parse_override(given[-1]).value())))
