"""Write files whole or not at all, so that a crash or a full disk leaves no half file in place.

A file is written under a temporary name beside its place, forced to the disk, and then renamed.
"""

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

    A symbolic link stays one, and what it points to is replaced. A device or a pipe is refused.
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
    """Write all of `files` in full, and only then let each replace what is at its path.

    They are renamed in the order given, so the last one can mark the set as complete.
    """
    with ExitStack() as stack:
        for path, contents in reversed(list(files.items())):  # as the stack unwinds in reverse
            file = stack.enter_context(replacing(path))
            file.write(contents)
            _to_disk(file)


def cannot_write(path: Path, cause: OSError) -> OSError:
    """Return an `OSError` like `cause`, with a message that names `path` and the remedy.

    An error that has been through this function already is returned as it is.
    """
    if str(cause.strerror).startswith("Cannot write"):
        return cause
    remedy = "Make room there, or choose a place that can be written."
    return OSError(cause.errno, f"Cannot write to {path} ({cause.strerror}). {remedy}")


def remove_partial_files(folder: Path) -> None:
    """Remove the temporary files that a process left in `folder` when it was killed in a write."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}{_PARTIAL}"):
        path.unlink(missing_ok=True)


def _to_disk(file: BinaryIO) -> None:
    """Force what was written to `file` onto the disk, so that it outlasts a power cut."""
    file.flush()
    os.fsync(file.fileno())
