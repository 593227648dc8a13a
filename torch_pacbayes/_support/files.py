"""Write files whole or not at all."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PARTIAL = ".partial"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file beside `path`, which takes its place if the block succeeds.

    A link stays a link, and what it points to is replaced. A device or a pipe is refused.
    """
    if (path := Path(path)).exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is a device or a pipe. Give the path of a file to write.")
    real = Path(os.path.realpath(path))
    temporary = real.with_name(f".{uuid.uuid4().hex}{_PARTIAL}")
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            _to_disk(file)
        temporary.replace(real)
    except (OSError, RuntimeError) as error:
        # `torch.save` raises an error of its own while it handles the system's.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise cannot_write(path, cause) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_together(files: Mapping[Path, bytes]) -> None:
    """Write every file in full before any takes the place of an earlier one. They land in order."""
    with ExitStack() as stack:
        for path, contents in reversed(list(files.items())):  # as the stack unwinds in reverse
            file = stack.enter_context(replacing(path))
            file.write(contents)
            _to_disk(file)


def cannot_write(path: Path, cause: OSError) -> OSError:
    """An error of the same type as `cause` that names `path`, unless `cause` is already one."""
    if str(cause.strerror).startswith("Cannot write"):
        return cause
    remedy = "Make room there, or choose a place that can be written."
    return OSError(cause.errno, f"Cannot write to {path} ({cause.strerror}). {remedy}")


def remove_partial_files(folder: Path) -> None:
    """Remove what a process left in `folder` when it was killed in the middle of a write."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}{_PARTIAL}"):
        path.unlink(missing_ok=True)


def _to_disk(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
