"""Where work runs: what a device can do, how much memory it has, and the processes that share it.

Work that a device cannot do is refused before it starts, with a message that names the remedy.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import distributed

from .tensors import Record, map_tensors

_ALWAYS_FITS = 1e8  # bytes: below this, asking the system would cost more than the work
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of Linux's control groups: the pattern of this process's group in
# `_MEMBERSHIP`, the folder under `_GROUPS`, the file with the limit, and the entry of "memory.stat"
# that counts against the limit.
_CONTROL_GROUPS = (
    (r"(?m)^0::/(.*)", "", "memory.max", "anon"),
    (
        r"(?m)^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:/(.*)",
        "memory",
        "memory.limit_in_bytes",
        "total_rss",
    ),
)


def has_float64(device: torch.device) -> bool:
    """Say whether `device` can hold float64 tensors. Apple's GPUs cannot."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if "float64" not in str(error).lower():
            raise
        return False
    return True


def device_for(data: object) -> torch.device:
    """Return the device to compute on by default: that of `data` if it has float64, or the CPU."""
    if isinstance(data, torch.Tensor) and has_float64(data.device):
        return data.device
    return torch.device("cpu")


def require_float64(device: torch.device) -> None:
    """Raise `ValueError` if `device` has no float64, which a posterior needs."""
    if not has_float64(device):
        raise ValueError(
            f"The device {device} has no float64, which a posterior needs. Keep the aggregator on "
            'the CPU with .to("cpu"), Trainer(accelerator="cpu") or trainer=cpu. A network '
            "outside it can stay where it is."
        )


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply float32 matrices with all their digits in this block, and not in TF32 or bfloat16.

    A user may have chosen those for training. The earlier settings come back when the block ends.
    """
    backends: Any = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    # torch has a newer setting for each backend, and an older overall one. Setting the overall one
    # overwrites those of the backends, so both kinds are remembered.
    chosen = [(each, each.fp32_precision) for each in backends if hasattr(each, "fp32_precision")]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # torch refuses to give it once the backends' settings have been used
        overall = None
    if overall == "highest":
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        if overall is not None:
            torch.set_float32_matmul_precision(overall)
        for backend, precision in chosen:
            # "none" inherits the global setting. Try it first, in case the backend did so before.
            backend.fp32_precision = "none"
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


def require_memory(num_bytes: float, device: torch.device, job: str, remedy: str) -> None:
    """Raise `ValueError` if `num_bytes` are not free on `device`.

    The message starts with `job`, which says what needs the memory, and ends with `remedy`. Needs
    of up to 100 MB pass unchecked.
    """
    if num_bytes > _ALWAYS_FITS and num_bytes > (free := free_bytes(device)):
        raise ValueError(
            f"{job} needs about {num_bytes / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB of the "
            f"{device.type} memory is free. {remedy}"
        )


def free_bytes(device: torch.device) -> float:
    """Return the bytes that can still be allocated, or infinity on a device that does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "cpu":
        return min(psutil.virtual_memory().available, _control_group_room())
    return math.inf


def _control_group_room() -> float:
    """Return the bytes left under the memory limit of a container or a scheduler's job.

    Linux sets such limits on a control group, and psutil does not see them. A limit may stand on
    this process's group or on any group above it, so the smallest room counts. It is infinite
    without a limit.
    """
    rooms = []
    for line, mount, limit_file, used in _CONTROL_GROUPS:
        group = Path(_search(_MEMBERSHIP, line) or "")
        for folder in (_GROUPS / mount / each for each in (group, *group.parents)):
            if limit := _search(folder / limit_file, r"(\d+)"):
                taken = _search(folder / "memory.stat", rf"(?m)^{used} (\d+)")
                rooms.append(int(limit) - int(taken or 0))
    return min(rooms, default=math.inf)


def _search(path: Path, pattern: str) -> str | None:
    """Return what the parentheses of `pattern` match in a file, or None with no file or match."""
    with suppress(OSError):
        if found := re.search(pattern, path.read_text()):
            return found[1]
    return None


@dataclass(frozen=True)
class Ranks:
    """The processes that share a fit, of which this one is number `rank` of `size`.

    They are torch's default process group. The methods are collective: every process must make the
    same calls in the same order. They send records (dataclasses or tuples of tensors, or any
    picklable value), whose tensors arrive on `device`.
    """

    rank: int = 0
    size: int = 1
    device: torch.device | str = "cpu"

    def gather(self, record: Record) -> list[Record]:
        """Send `record` to all the processes, and return those of all of them, in order of rank."""
        if self.size == 1:
            return [record]
        records: list[Any] = [None] * self.size
        distributed.all_gather_object(records, _moved(record, "cpu"))
        return [_moved(each, self.device) for each in records]

    def first(self, record: Record | None) -> Record:
        """Return the `record` of rank 0 in every process, so that all go on from the same bits."""
        box: list[Any] = [record]
        if self.size > 1:
            box = [_moved(record, "cpu") if self.rank == 0 else None]
            distributed.broadcast_object_list(box, src=0)
            box = [_moved(box[0], self.device)]
        return box[0]


ALONE = Ranks()
"""A single process, which shares its work with no other."""


def _moved(record: Record, device: torch.device | str) -> Record:
    """Return a copy of `record` with its tensors on `device`."""
    # A view would be sent with all the storage behind it.
    return map_tensors(lambda values: values.to(device, copy=True), record)
