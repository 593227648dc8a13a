"""Refuse work that a device cannot do, before it starts."""

import os
import re
from pathlib import Path

import torch

_ALWAYS_FITS = 1e8  # bytes: below this, asking the system would cost more than the work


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
    """What can still be allocated, or infinity if the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [float("inf")]
    if device.type == "cpu":
        if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(1024 * _figure(Path("/proc/meminfo"), r"MemAvailable:\s*(\d+)"))
        limits += _control_group_room()
    return min(limits)


def _control_group_room() -> list[float]:
    """A container or a cluster's job has a limit of its own, at any level of its group."""
    root, membership = Path("/sys/fs/cgroup"), re.search(r"0::/(.*)", _read("/proc/self/cgroup"))
    group = Path(membership[1] if membership else "")
    return [
        limit - _figure(root / folder / "memory.stat", r"(?m)^anon (\d+)", absent=0)
        for folder in (group, *group.parents)
        if (limit := _figure(root / folder / "memory.max", r"(\d+)"))
    ]


def _figure(path: Path, pattern: str, absent: float = float("inf")) -> float:
    found = re.search(pattern, _read(path))
    return int(found[1]) if found else absent


def _read(path: Path | str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
