"""Which training rows belong together: those of one group, those of near times, and copies.

The user may give each row a group and a time, which `Kinship` holds as integers. Rows that repeat
one another exactly are found in the table itself, and `without_copies` counts them once.

Shapes count n rows.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .arrays import Data, as_frame
from .batches import Examples, first_tensor

_LEAST_COPIES = 0.05  # as a share of the rows: fewer do no harm
_FEWEST_DISTINCT = 10  # rows, among which copies can be told from chance
_BEYOND_CHANCE = 20  # times the pairs of equal rows that chance would give
_TOLD_APART = 0.9  # the share of the distinct rows that x alone, or y alone, must tell apart


@dataclass(frozen=True)
class Kinship:
    """What is known of the ties between the n rows that the user gave. Tensors are on the CPU."""

    groups: Tensor | None = None  # (n,) a number for each label
    times: Tensor | None = None  # (n,) the rank of each time
    # (2, columns, n) each row's level and its fold, in the columns that became effects.
    levels: Tensor | None = None
    num_copies: int = 0  # the rows that were left out, as copies of others

    @classmethod
    def of(
        cls, row_groups: Data | None, row_times: Data | None, in_config: bool = False
    ) -> "Kinship":
        """Check and number the user's labels. If `in_config`, messages name its keys."""
        names = ("data.group", "data.time") if in_config else ("row_groups", "row_times")
        return cls(_numbered(row_groups, names[0], False), _numbered(row_times, names[1], True))

    @property
    def is_given(self) -> bool:
        """Whether the user gave groups or times."""
        return self.groups is not None or self.times is not None

    def take(self, rows: Tensor) -> "Kinship":
        """Return the groups and the times of the `rows` at these positions."""
        groups, times = (None if each is None else each[rows] for each in (self.groups, self.times))
        return Kinship(groups, times)

    def check_length(self, count: int) -> None:
        """Refuse groups or times that are not one for each of `count` rows."""
        for name, labels in (("row_groups", self.groups), ("row_times", self.times)):
            if labels is not None and len(labels) != count:
                raise ValueError(
                    f"{name} has {len(labels)} labels, but there are {count} rows. Give one each."
                )


UNRELATED = Kinship()
"""The kinship of rows that have no groups and no times."""


def _numbered(labels: Data | None, name: str, is_time: bool) -> Tensor | None:
    """Number the `labels` of the argument `name`, if there are any, which imports pandas."""
    if labels is None:
        return None
    from .dates import numbered

    labels = labels.numpy(force=True) if isinstance(labels, Tensor) else as_frame(labels)
    return torch.from_numpy(numbered(labels, name, is_time)).long()


def without_copies(
    batches: Iterable[Examples],
    y: Tensor,
    weights: Tensor,
    groups: Tensor | None,
    has_classes: bool,
) -> Tensor:
    """Return the `weights` (n,) under which copies of a row count once.

    `batches` are the n rows, and `y` (n, ...) their responses. Rows of a few categories agree by
    chance. So equal rows are copies only if each recurs a multiple of some number of times, or if
    two halves of the columns agree far more often together than they would apart. In a regression
    the rows of each of the `groups` are copies too, if no group has two values of y.

    Later copies get the weight 0. In a classifier the first takes over their weight, as a relative
    one, so that the classes keep their shares.
    """
    is_counted = weights > 0
    of_y = _keys(y.reshape(len(y), -1), seed=0)[is_counted]
    if len(of_y.unique()) > (1 - _LEAST_COPIES) * len(of_y):
        return weights
    halves = [
        [_keys(first_tensor(x).reshape(len(x), -1)[:, j::2], 1 + j) for j in (0, 1)]
        for x, *_ in batches
    ]
    even, odd = (torch.cat(each)[is_counted] for each in zip(*halves, strict=True))
    _, rows, counts = (even + odd + of_y).unique(return_inverse=True, return_counts=True)
    told_apart = max(len((even + odd).unique()), len(of_y.unique())) / len(counts)
    by_chance = _share_of_pairs(even) * _share_of_pairs(odd + of_y)
    kept = counts // math.gcd(*counts.unique().tolist())  # of each row's copies
    if told_apart >= _TOLD_APART and _share_of_pairs(rows) > _BEYOND_CHANCE * by_chance:
        kept = torch.ones_like(counts)
    if groups is not None and not has_classes:
        _, own, sizes = groups[is_counted].unique(return_inverse=True, return_counts=True)
        if len((own + of_y).unique()) == len(sizes):
            rows, counts, kept = own, sizes, torch.ones_like(sizes)
    if len(counts) < _FEWEST_DISTINCT or kept.sum() > (1 - _LEAST_COPIES) * len(rows):
        return weights
    places = rows.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[rows]
    # Whole numbers would be counts to a classifier, and the factor π makes them relative.
    totals = rows.bincount(weights[is_counted]) / (
        kept.double() * math.pi if has_classes else counts
    )
    return weights.masked_scatter(is_counted, totals[rows] * (places < kept[rows]))


def _keys(rows: Tensor, seed: int) -> Tensor:
    """Hash each of `rows` (n, c) to an integer. The sum of two such keys is a key of both."""
    bits = (rows.detach().cpu().double() + 0.0).contiguous().view(torch.int64)  # −0 becomes 0
    generator = torch.Generator().manual_seed(seed)
    factors = torch.randint(2**62, rows.shape[1:], generator=generator, device="cpu")
    return (bits ^ (bits >> 31)).mul_(factors | 1).sum(1)


def _share_of_pairs(keys: Tensor) -> float:
    """Return the share of the pairs of rows whose `keys` (n,) are equal."""
    counts = keys.unique(return_counts=True)[1]
    return int(counts @ (counts - 1)) / max(1, len(keys) * (len(keys) - 1))
