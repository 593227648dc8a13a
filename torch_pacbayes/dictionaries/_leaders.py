"""The columns that are worth pairing, by a quick fit to a sample of the rows."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._support.numerics import shared_ranks

_SHARE_BY_OWN_EFFECT = 2 / 3
_MOST_SCANNED = 512  # columns, of which every pair is scored


def leading_columns(x: Tensor, y: Tensor, count: int) -> Tensor:
    """Pick `count` of the columns of `x` (n, d) to explain `y` (n, t).

    Most come from a stepwise additive fit, with a line and one bend for each. The rest are of the
    pairs whose product follows what that leaves, since some columns matter only together.
    """
    ranks = _ranks(x)  # which no outlier sways
    shapes = torch.stack([ranks, _centered(ranks.abs())])  # (2, n, d)
    residual, chosen = _centered(y), list[int]()
    for _ in range(max(1, int(_SHARE_BY_OWN_EFFECT * count))):
        gains = (shapes.mT @ residual).square().sum((0, 2))
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        fit = shapes[:, :, chosen].permute(1, 0, 2).flatten(1)
        residual = residual - fit @ torch.linalg.lstsq(fit, residual, driver="gelsd").solution

    gains[chosen] = torch.inf
    scanned = gains.topk(min(_MOST_SCANNED, len(gains))).indices
    columns, squares = ranks[:, scanned], ranks[:, scanned].square()
    scores = sum((columns.T * each @ columns).square() for each in residual.T)
    scores = (scores / (squares.T @ squares).clamp_min(1e-300)).fill_diagonal_(0)
    # Each pair gives both of its members the same score, so they come side by side.
    others = scanned[scores.amax(1).argsort(descending=True, stable=True)].tolist()
    return torch.tensor(list(dict.fromkeys(chosen + others))[:count], device=x.device)


def _ranks(x: Tensor) -> Tensor:
    """Each column's ranks, with ties sharing theirs, centred and of unit length."""
    return _centered(shared_ranks(x.T).T)


def _centered(columns: Tensor) -> Tensor:
    return normalize(columns - columns.mean(0), dim=0)
