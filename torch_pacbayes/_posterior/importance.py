"""What the posterior says of whole groups of features: whether they matter, and how much.

An input's curve: how the prediction changes with it, averaged over the other inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._design.rows import Background
from .._support.tensors import chunks
from .estimate import Estimate
from .summary import Summary

_MOST_ENTRIES, _FEWEST_DRAWS = 2**25, 200  # of the draws of all groups' importance


class GroupEffects:
    """The G groups of a fit, under each of its t responses. Results are (t, G), in y's units."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self.groups = summary, summary.groups
        self.names, self.sizes = self.groups.names or summary.feature_names, self.groups.sizes
        self._shared = list(self.groups.shared())

    @cached_property
    def inclusion(self) -> Tensor:
        """The probability that any of a group's features is in the support, at τ = 0."""
        inclusion, index = self._summary.inclusion(), self.groups.index
        zeros = inclusion.new_zeros(len(inclusion), len(self.names))
        totals = zeros.index_add(1, index, inclusion)
        likeliest = zeros.scatter_reduce(1, index.expand_as(inclusion), inclusion, "amax")
        estimates = zip(self._summary.estimates, totals, strict=True)
        shares = torch.stack([self._share_with_any(*each) for each in estimates])
        return shares.minimum(totals.clamp_max(1)).maximum(likeliest)

    @cached_property
    def importance(self) -> Tensor:
        """The standard deviation of a group's part of the prediction, over the training rows."""
        return self._spreads(self._summary.mean())

    def interval(self, level: float) -> Tensor:
        """The central interval (2, t, G) of that over draws of θ, widened to hold the importance.

        Draws of many coefficients scatter around their mean, and so nearly all lie farther out.
        """
        bounds = []
        for response, estimate in enumerate(self._summary.estimates):
            count = estimate.noise_draws.numel()
            stride = math.ceil(count / max(_FEWEST_DRAWS, _MOST_ENTRIES // len(self.names)))
            spreads = self._summary.draws(response, self._spreads, stride)["coef"].flatten(0, 1)
            tails = [(1 - level) / 2, (1 + level) / 2]
            bounds.append(np.quantile(spreads.numpy(force=True), tails, 0, overwrite_input=True))
        lower, upper = torch.from_numpy(np.stack(bounds, 1)).to(self.importance)
        return torch.stack([lower.minimum(self.importance), upper.maximum(self.importance)])

    def _spreads(self, theta: Tensor) -> Tensor:
        """The standard deviation (N, G) of each group's part of Φθ, for each of `theta` (N, p)."""
        groups = self.groups
        spreads = theta.new_zeros(len(theta), len(self.names))
        spreads.index_add_(1, groups.index, (theta * groups.spreads).abs_())
        shifts = groups.means - self._summary.features.center
        for group, features in self._shared:
            own, roots = theta[:, features], groups.roots[features, : len(features)]
            variances = (own @ roots).square_().sum(1) - (own @ shifts[features]).square()
            spreads[:, group] = variances.clamp_min(0).sqrt()
        return spreads

    def _share_with_any(self, estimate: Estimate, totals: Tensor) -> Tensor:
        """The share (G,) of the draws that hold any of a group, with some of its noise taken out.

        A group's mean count of active features, `totals`, is known from far more jumps than there
        are draws. So the share is moved along its regression on that count. For a group of one
        that gives the feature's own inclusion.
        """
        selection, result = estimate.selection, totals.clone()
        candidates = self.groups.index[self._summary.features.kept[selection.candidates]]
        present, position = candidates.unique(return_inverse=True)
        position = torch.cat([position, position.new_tensor([len(present)])])
        held = position[selection.supports.long()]
        counts = totals.new_zeros(len(held), len(present) + 1)
        counts = counts.scatter_add_(1, held, torch.ones_like(held, dtype=counts.dtype))[:, :-1]
        share, mean = (counts > 0).double().mean(0), counts.mean(0)
        variance = (counts - mean).square().mean(0)
        slope = torch.where(variance > 0, mean * (1 - share) / variance, 1 - share)
        result[present] = share + slope * (totals[present] - mean)
        return result


@dataclass(frozen=True)
class Curve:
    """The effect on one response at k values of an input, in y's units. Its average is zero."""

    values: Tensor  # (k,) for an input of categories, the number of each
    categories: list[str] | None  # their names
    mean: Tensor  # (k,)
    lower: Tensor  # (k,) these two are a credible interval at each value
    upper: Tensor  # (k,)


def background_of(summary: Summary) -> Background:
    """The background of a fit without a dictionary. Any with the right means serves a line."""
    groups, features = summary.groups, summary.features
    rows = torch.stack([groups.means - groups.spreads, groups.means + groups.spreads])
    return Background(features.low, features.high, rows)


def effects_at(
    summary: Summary,
    response: int,
    features_of: Callable[[Tensor], Tensor],
    background: Background,
    columns: list[int],
    settings: Tensor,
    level: float,
) -> Tensor:
    """The mean and the bounds (3, k) of the effect of setting `columns` to each of `settings`.

    The effect at v is (E φ(x with v) − E φ(x))ᵀθ over the background. A feature of this input alone
    has its mean over all the training rows in place of the second term.
    """
    rows, averages, is_own = background.rows, [], None
    plain = features_of(rows).double()
    for part in chunks(len(settings), plain.numel()):
        changed = rows.repeat(len(settings[part]), 1, 1)
        changed[:, :, columns] = settings[part, None]
        features = features_of(changed.flatten(0, 1)).double().unflatten(0, changed.shape[:2])
        averages.append(features.mean(1))
        is_level = (features == features[:, :1]).all(1).all(0)
        is_own = is_level if is_own is None else is_own & is_level
    average = torch.cat(averages)
    assert is_own is not None
    is_own &= (average != average[0]).any(0)
    changes = average - summary.groups.means.where(is_own, plain.mean(0))

    points, bases = summary.reduce(changes + summary.features.center)
    points.loadings[:, 0] = 0  # a change does not depend on the intercept
    estimate = summary.estimates[response]
    found = torch.cat(
        [(points.features @ estimate.mean)[None], estimate.interval_at(points, level)]
    )
    return (found + bases[:, response]) * summary.responses.scale[response]
