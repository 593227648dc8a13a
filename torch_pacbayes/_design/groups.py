"""Groups of features, and what a fit measures of them to give their importance."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._inputs.scaling import ColumnMoments

_SKETCH_ROWS = 2048  # a group's importance is then off by about 1/√(2·2048), or 1.6%


@dataclass(frozen=True)
class Groups:
    """Each feature's group, and the features' moments within the groups, in the dictionary's units.

    The part Φ_g θ_g of a group of several has the variance ‖θ_gᵀ roots_g‖² − (θ_gᵀ shifts_g)² over
    the training rows, where the shifts are the `means` less the centre that the fit took off.
    """

    names: tuple[str, ...] | None  # None if each feature is a group of its own, under its own name
    index: Tensor  # (p,) each feature's group, numbered in the order in which they first occur
    means: Tensor  # (p,)
    spreads: Tensor  # (p,) standard deviations
    roots: Tensor  # (p, h): within a group, roots·rootsᵀ is the second moment about the centre

    @classmethod
    def of(cls, labels: Sequence[str] | None, moments: ColumnMoments) -> "Groups":
        """The groups with these `labels` (p,). Those of several features still need `measured`."""
        spreads = (moments.squares / moments.total_weight).sqrt()
        names, index = None, torch.arange(len(spreads), device=spreads.device)
        if labels is not None:
            numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
            names, index = tuple(numbers), index.new_tensor([numbers[each] for each in labels])
        return cls(names, index, moments.mean, spreads, spreads.new_zeros(len(index), 0))

    @property
    def sizes(self) -> Tensor:
        """The number of features in each group."""
        return self.index.bincount()

    def shared(self) -> Iterator[tuple[int, Tensor]]:
        """The number and the features of each group that has more than one."""
        sizes, order = self.sizes.cpu(), self.index.argsort(stable=True)
        ends = sizes.cumsum(0)
        for group in (sizes > 1).nonzero()[:, 0].tolist():
            yield group, order[int(ends[group] - sizes[group]) : int(ends[group])]

    def measured(self, rows: Tensor, center: Tensor) -> "Groups":
        """The same groups, with the angles that their columns have in `rows` (m, p or more)."""
        if not (shared := [features for _, features in self.shared()]):
            return self
        roots = rows.new_zeros(len(self.index), min(len(rows), max(map(len, shared))))
        lengths = (self.spreads.square() + (self.means - center).square()).sqrt()
        for features in shared:
            block = torch.linalg.qr(rows[:, features], mode="r").R
            block *= lengths[features] / block.norm(dim=0).clamp_min(1e-150)
            roots[features, : len(block)] = block.T
        return replace(self, roots=roots)


def sketch(batches: Iterable[Tensor]) -> Tensor:
    """A few rows whose columns have nearly the angles of those in `batches`, at the cost of a pass.

    Each row is added to one of them with a random sign. So few rows are kept as they are.
    """
    generator, total, start = torch.Generator().manual_seed(0), None, 0
    for rows in batches:
        total = rows.new_zeros(_SKETCH_ROWS, rows.shape[1]) if total is None else total
        signs = 2 * torch.randint(2, (len(rows), 1), generator=generator, device="cpu") - 1
        places = torch.arange(start, start + len(rows), device=rows.device) % _SKETCH_ROWS
        total.index_add_(0, places, rows * signs.to(rows))
        start += len(rows)
    assert total is not None, "a source has rows"
    return total[:start]
