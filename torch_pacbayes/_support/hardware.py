"""What a device can do. Work that it cannot do is refused before it starts.

The processes that share a computation.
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
# For versions 2 and 1: the group's line, its folder, its limit's file, and what counts against it.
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
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if "float64" not in str(error).lower():
            raise
        return False
    return True


def device_for(data: object) -> torch.device:
    """The device to compute on by default: the data's own, if a posterior can live there."""
    if isinstance(data, torch.Tensor) and has_float64(data.device):
        return data.device
    return torch.device("cpu")


def require_float64(device: torch.device) -> None:
    if not has_float64(device):
        raise ValueError(
            f"The device {device} has no float64, which a posterior needs. Keep the aggregator on "
            'the CPU with .to("cpu"), Trainer(accelerator="cpu") or trainer=cpu. A body outside '
            "it can stay where it is."
        )


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply float32 matrices with all their digits, whatever was chosen for training."""
    backends: Any = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    # torch has a newer setting for each backend, and an older one for all, which sets those too.
    chosen = [(each, each.fp32_precision) for each in backends if hasattr(each, "fp32_precision")]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses to sum up the newer settings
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
            backend.fp32_precision = "none"  # so that one that was inherited still is
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


def require_memory(num_bytes: float, device: torch.device, job: str, remedy: str) -> None:
    if num_bytes > _ALWAYS_FITS and num_bytes > (free := free_bytes(device)):
        raise ValueError(
            f"{job} needs about {num_bytes / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB of the "
            f"{device.type} memory is free. {remedy}"
        )


def free_bytes(device: torch.device) -> float:
    """The bytes that can still be allocated, or infinity on a device that does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "cpu":
        return min(psutil.virtual_memory().available, _control_group_room())
    return math.inf


def _control_group_room() -> float:
    """The bytes left under the limit of a container or a job, at any depth of its group."""
    rooms = []
    for line, mount, limit_file, used in _CONTROL_GROUPS:
        group = Path(_search(_MEMBERSHIP, line) or "")
        for folder in (_GROUPS / mount / each for each in (group, *group.parents)):
            if limit := _search(folder / limit_file, r"(\d+)"):
                taken = _search(folder / "memory.stat", rf"(?m)^{used} (\d+)")
                rooms.append(int(limit) - int(taken or 0))
    return min(rooms, default=math.inf)


def _search(path: Path, pattern: str) -> str | None:
    """The first group of `pattern` in a system file, or None if either is absent."""
    with suppress(OSError):
        if found := re.search(pattern, path.read_text()):
            return found[1]
    return None


@dataclass(frozen=True)
class Ranks:
    """This process's place, `rank` of `size`, in torch's default group. All make the same calls.

    Records are frozen dataclasses or tuples, and their tensors arrive on `device`.
    """

    rank: int = 0
    size: int = 1
    device: torch.device | str = "cpu"

    def gather(self, record: Record) -> list[Record]:
        """Every rank's record, in order."""
        if self.size == 1:
            return [record]
        records: list[Any] = [None] * self.size
        distributed.all_gather_object(records, _moved(record, "cpu"))
        return [_moved(each, self.device) for each in records]

    def first(self, record: Record | None) -> Record:
        """Rank 0's record, so that all ranks go on from the same bits."""
        box: list[Any] = [record]
        if self.size > 1:
            box = [_moved(record, "cpu") if self.rank == 0 else None]
            distributed.broadcast_object_list(box, src=0)
            box = [_moved(box[0], self.device)]
        return box[0]


ALONE = Ranks()


def _moved(record: Record, device: torch.device | str) -> Record:
    # A view would be sent with all the storage behind it.
    return map_tensors(lambda values: values.to(device, copy=True), record)
