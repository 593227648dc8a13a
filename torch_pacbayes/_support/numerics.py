"""Small numerical tools that every layer shares."""

from collections.abc import Iterator

import torch
from torch import Tensor

LEAST_PIVOT = 1e-11
"""A Gram matrix cannot tell a column from a sum of others if they leave less than this share of
its squared norm."""
FINEST_PIVOT = 1e-26
"""The same limit for a QR decomposition of the columns, which loses half as many digits."""
_CHUNK_ENTRIES = 2**20


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, small enough that a (rows, width) temporary stays a few MB."""
    length = max(1, _CHUNK_ENTRIES // max(1, width))
    return (slice(start, start + length) for start in range(0, count, length))


def spaced(count: int, wanted: int, device: torch.device) -> Tensor:
    """Pick `wanted` evenly spaced indices into `count` items. They repeat if there are too few."""
    return torch.arange(wanted, device=device) * count // wanted


def working_dtype(values: Tensor) -> torch.dtype:
    """The dtype to compute with `values` in: their own, or float32 if that is finer."""
    return torch.promote_types(values.dtype, torch.float32)


def shared_ranks(values: Tensor) -> Tensor:
    """The rank from 1 of each of `values` (..., n) in float64. Ties share their mean rank."""
    values = values.contiguous()
    ordered = values.sort(-1).values
    twice = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    return (twice.double() + 1) / 2
