"""Files of tensors, which are read without running anything that they name."""

import os
import zipfile
from typing import Any, BinaryIO

import torch
from torch.utils.serialization import config

from .storage import VERSION, require_readable


def write_archive(file: BinaryIO, kind: str, contents: dict[str, Any]) -> None:
    """Write `contents`, of tensors and built-in types only, with its kind and format version."""
    with config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
        torch.save({"format": kind, "version": VERSION} | contents, file)


def read_archive(path: str | os.PathLike[str], kind: str, remedy: str) -> dict[str, Any]:
    """Read what `write_archive` wrote, in any release so far. `remedy` is for a damaged file."""
    try:
        # torch does not look at the checksums that it writes. They are all zero in a file that an
        # earlier release saved while `set_crc32_options` had switched them off.
        with zipfile.ZipFile(path) as archive:
            has_checksums = any(part.CRC for part in archive.infolist())
            is_whole = not has_checksums or archive.testzip() is None
        contents = torch.load(path, "cpu", weights_only=True, mmap=False) if is_whole else None
    except PermissionError:
        raise
    except Exception:  # half a dozen types are raised for a file that is not torch's own
        contents = None
    is_ours = isinstance(contents, dict) and contents.get("format") == kind
    if contents is None or not is_ours or not isinstance(contents.get("version"), int):
        raise ValueError(f"{path} is damaged, or is not a {kind} file. {remedy}")
    require_readable(contents["version"], path)
    return contents
