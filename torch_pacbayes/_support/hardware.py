"""Refuse work that a device cannot do, before it starts."""

import math
import re
from contextlib import suppress
from pathlib import Path

import psutil
import torch

_ALWAYS_FITS = 1e8  # bytes: below this, asking the system would cost more than the work
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
            'the CPU with .to("cpu") or trainer=cpu. A body outside it can stay where it is.'
        )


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
    group = Path(_search(_MEMBERSHIP, r"0::/(.*)") or "")
    rooms = [
        int(limit) - int(_search(_GROUPS / folder / "memory.stat", r"(?m)^anon (\d+)") or 0)
        for folder in (group, *group.parents)
        if (limit := _search(_GROUPS / folder / "memory.max", r"(\d+)"))
    ]
    return min(rooms, default=math.inf)


def _search(path: Path, pattern: str) -> str | None:
    """The first group of `pattern` in a system file, or None if either is absent."""
    with suppress(OSError):
        if found := re.search(pattern, path.read_text()):
            return found[1]
    return None
