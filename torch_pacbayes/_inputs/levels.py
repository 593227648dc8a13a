"""Turn a column with too many categories for an indicator each into their effect on y.

Each category, or *level*, gets the effect that a mixed model would give it: the mean of what the
other columns leave of its rows' y, shrunk toward zero the more the fewer those rows are. The column
then holds that number, so its cost follows the rows and not the levels, and every sampler,
likelihood and dictionary takes it as it takes any other.

A fit would find each row's own y in its level's effect, and trust that too much. So the training
rows are dealt into *folds*, and each gets the effect that the other folds show.

Shapes count n rows, p columns of x, C columns of levels, and L levels in one of those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .arrays import Data, is_pandas
from .batches import Examples, row_weights, split_batch
from .dependence import Link, estimate
from .frame_encoder import Encoder

_NUM_FOLDS = 10
_NUM_SWEEPS = 25  # over the columns of levels, to find their effects and variances
_FAR, _FEWEST_FAR_ROWS = 3.0, 4  # the deviations at which a level of so many rows is an exception
_RATIOS = 1e-6, 1e6  # the bounds of the effects' variance over the noise's


def with_effects(
    encoder: Encoder, rows: Examples, groups: Tensor | None, has_classes: bool, has_intercept: bool
) -> tuple[Encoder, Tensor, Tensor]:
    """Learn the effects of the levels in the training `rows`, which are on the CPU.

    Their x has each level's number, as an `encoder` gives it that has learned none yet. Such a
    column becomes one for each response, or for each class if those are more than two. Returns the
    new encoder, the new x, and each row's level and fold (2, C, n).
    """
    is_counted = rows.counted()
    x, y, weights = rows.map(itemgetter(is_counted))
    assert isinstance(x, Tensor) and isinstance(rows.x, Tensor)
    y = y.detach().double().reshape(len(y), -1)
    if has_classes:
        y = (y[:, :1] == y.unique()).double()
        y = y[:, 1:] if y.shape[1] == 2 else y
    places = [encoder.places[name].start for name in encoder.effects]
    sizes = [len(encoder.shares[name]) + 1 for name in encoder.effects]  # with a new level last
    levels = (rows.x[:, places] % rows.x.new_tensor(sizes)).T.long()
    folds, others = _folds(levels, groups), x.double().index_fill(1, levels.new_tensor(places), 0)
    weights = torch.ones_like(y[:, 0]) if weights is None else weights / weights.mean()
    given = weights, levels[:, is_counted], sizes, folds[is_counted], has_intercept
    by_column = zip(*(_level_effects(others, each, *given) for each in y.T), strict=True)
    columns, effects = list(rows.x.split(1, dim=1)), {}
    for name, place, found in zip(encoder.effects, places, by_column, strict=True):
        effects[name] = [table.tolist() for table, _ in found]
        columns[place] = x.new_zeros(len(folds), len(found))
        columns[place][is_counted] = torch.column_stack([each for _, each in found]).to(x)
    ties = torch.stack([levels, folds.expand_as(levels)])
    return replace(encoder, effects=effects), torch.cat(columns, dim=1), ties


def joined(loader: Iterable[Any]) -> tuple[pd.DataFrame, Data, Tensor]:
    """Read a loader's raw frames, its y and its weights into one of each, as the effects need."""
    frames, responses, given = zip(*map(split_batch, loader), strict=True)
    pairs = zip(given, map(len, frames), strict=True)
    weights: Any = [row_weights(1 if w is None else w, torch.Size([n])) for w, n in pairs]
    kinds = {name: "category" for name, kind in frames[0].dtypes.items() if kind == "category"}
    x, is_named = pd.concat(frames, ignore_index=True).astype(kinds), is_pandas(responses[0])
    y = pd.concat(responses, ignore_index=True) if is_named else np.concatenate(responses)
    return x, y, torch.cat(weights)


def _folds(levels: Tensor, groups: Tensor | None) -> Tensor:
    """Deal n rows with these `levels` (C, n) into folds (n,).

    Whole `groups` are dealt, so that what a group shares is not taken for its levels' effect. The
    exception is a column whose levels each lie within one group, since that would learn nothing.
    """
    count = levels.shape[1]
    folds = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")
    if groups is not None and all(
        len((e * count + groups).unique()) > len(e.unique()) for e in levels
    ):
        folds = folds[groups]
    return folds % _NUM_FOLDS


def _level_effects(
    x: Tensor,
    y: Tensor,
    weights: Tensor,
    levels: Tensor,
    sizes: Sequence[int],
    folds: Tensor,
    has_intercept: bool,
) -> list[tuple[Tensor, Tensor]]:
    """Fit y = xθ + Σ_c u_c[level] + noise, where each column's effects u_c are normal around 0.

    Column c of `levels` (C, n) has `sizes[c]` = L + 1 numbers, and gives two results:

    - A table (2, L + 1) of each level's effect and its standard error, with a new level last. The
      error is what it has beyond that of a usual training row's level, which a fit counts as noise.
    - Each row's effect (n,) as the other `folds` (n,) show it.

    The `weights` (n,) have a mean of 1. θ comes from `estimate`. The effects are found by
    backfitting, and their variances by the iteration of Schall (1991). A level of several rows that
    lies far outside that law is hardly shrunk. Unless the model `has_intercept`, the first column's
    effects carry it.
    """
    links = [Link(each.unique(return_inverse=True)[1]) for each in levels]
    _, errors, slopes = estimate(x, y, weights, links, [0.0] * len(links))
    # The fits run side by side: one without each fold, and a last one on all the rows.
    seen = weights[:, None] * (folds[:, None] != torch.arange(_NUM_FOLDS + 1, device="cpu"))
    tables = [seen.new_zeros(size, seen.shape[1]) for size in sizes]
    totals = [each.index_add(0, rows, seen) for each, rows in zip(tables, levels, strict=True)]
    left, ratios = errors[:, None].expand_as(seen), [1.0] * len(sizes)  # Var u_c over the noise's
    noise, priors = errors.var().clamp_min(1e-100), list(totals)  # the levels' own variance ratios
    for _ in range(_NUM_SWEEPS):
        for c, rows in enumerate(levels):
            left = left + tables[c][rows]
            sums = torch.zeros_like(tables[c]).index_add_(0, rows, seen * left)
            shares = 1 / totals[c].clamp_min(1e-100)
            excess = (sums * shares).square() / noise - _FAR**2 * (ratios[c] + shares)
            priors[c] = ratios[c] + excess.relu() * (totals[c] >= _FEWEST_FAR_ROWS)
            factors = priors[c] / (1 + priors[c] * totals[c])
            center = (factors * sums).sum(0) / (factors * totals[c]).sum(0).clamp_min(1e-300)
            tables[c] = factors * (sums - center * totals[c])
            left = left - center - tables[c][rows]
        dofs = [
            (1 - 1 / (1 + r * each[:, -1])).sum() for r, each in zip(ratios, totals, strict=True)
        ]
        noise = (weights @ left[:, -1] ** 2 / max(1, len(y) - 1 - sum(dofs))).clamp_min(1e-100)
        for c, (table, prior) in enumerate(zip(tables, priors, strict=True)):
            spread = ratios[c] * (table[:, -1].square() / prior[:, -1]).sum() / dofs[c]
            ratios[c] = float((spread / noise).clamp(*_RATIOS))
    tables[0] += 0 if has_intercept else weights @ (y - x @ slopes) / len(y)
    results = []
    for table, total, prior, rows in zip(tables, totals, priors, levels, strict=True):
        variances = (noise * prior / (1 + prior * total))[:, -1]
        excess = (variances - variances[rows].mean()).relu().sqrt()
        results.append((torch.stack([table[:, -1], excess]), table[rows, folds]))
    return results
