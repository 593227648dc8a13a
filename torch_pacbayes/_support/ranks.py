"""The processes that share a computation."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import distributed

from .records import Record, map_tensors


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
