"""What the posterior says of inputs and groups of features, rather than of single coefficients.

A *group* is the features that are reported on together, such as the splines of one input or the
indicators of its categories. `GroupEffects` says whether each group matters, and how much. A
`Curve` holds how the prediction changes with one input.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .estimate import Estimate
from .summary import Summary

# The draws behind an interval of importance are thinned to hold at most this many numbers over all
# the groups, but not to fewer draws than this.
_MOST_ENTRIES, _FEWEST_DRAWS = 2**25, 200


class GroupEffects:
    """The G groups of a fit, under each of its t responses (columns of y). Results are (t, G).

    `names` and `sizes` give each group's name and its number of features.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary, self._groups = summary, summary.groups
        self.names, self.sizes = summary.groups.names or summary.feature_names, summary.groups.sizes
        self._shared = list(summary.groups.shared())  # the groups of more than one feature

    @cached_property
    def inclusion(self) -> Tensor:
        """Return the probability that any of a group's features is active.

        It is kept between the largest and the sum of the features' own inclusions.
        """
        inclusion, index = self._summary.inclusion(), self._groups.index
        zeros = inclusion.new_zeros(len(inclusion), len(self.names))
        totals = zeros.index_add(1, index, inclusion)
        likeliest = zeros.scatter_reduce(1, index.expand_as(inclusion), inclusion, "amax")
        shares = torch.stack(list(map(self._share_with_any, self._summary.estimates, totals)))
        return shares.minimum(totals.clamp_max(1)).maximum(likeliest)

    @cached_property
    def importance(self) -> Tensor:
        """Return the standard deviation of each group's part of the prediction, in y's units.

        It is taken over the training rows, at the posterior mean of the coefficients.
        """
        return self._spreads(self._summary.mean())

    def interval(self, level: float) -> Tensor:
        """Return the central interval (2, t, G) of the importance, over draws of the coefficients.

        It is widened to hold `importance` itself. Draws of many coefficients scatter around their
        mean, and so nearly all of them give a group a larger importance than the mean does.
        """
        tails = [(1 - level) / 2, (1 + level) / 2]
        most_draws = max(_FEWEST_DRAWS, _MOST_ENTRIES // len(self.names))
        bounds = []
        for response, estimate in enumerate(self._summary.estimates):
            stride = math.ceil(estimate.noise_draws.numel() / most_draws)
            spreads = self._summary.draws(response, self._spreads, stride)["coef"].flatten(0, 1)
            bounds.append(np.quantile(spreads.numpy(force=True), tails, 0, overwrite_input=True))
        lower, upper = torch.from_numpy(np.stack(bounds, 1)).to(self.importance)
        return torch.stack([lower.minimum(self.importance), upper.maximum(self.importance)])

    def _spreads(self, theta: Tensor) -> Tensor:
        """Return the standard deviation (N, G) of each group's part of Φθ, for each θ of (N, p).

        Φ holds the training rows' features. For a lone feature the result is |θ_j| times that
        feature's standard deviation. For a group of several, `groups.roots` gives the second moment
        of its part about the fit's centre, and the square of the part's mean is taken off that.
        """
        groups = self._groups
        spreads = theta.new_zeros(len(theta), len(self.names))
        spreads.index_add_(1, groups.index, (theta * groups.spreads).abs_())
        shifts = groups.means - self._summary.features.center
        for group, features in self._shared:
            own, roots = theta[:, features], groups.roots[features, : len(features)]
            variances = (own @ roots).square_().sum(1) - (own @ shifts[features]).square()
            spreads[:, group] = variances.clamp_min(0).sqrt()
        return spreads

    def _share_with_any(self, estimate: Estimate, totals: Tensor) -> Tensor:
        """Return the share (G,) of the draws that hold any of a group, with less sampling noise.

        A group's mean count of active features, `totals` (G,), is known from far more of the
        sampler's steps than there are draws. So it serves as a control variate: the share is moved
        along its regression on that count. For a group of one that gives the feature's own
        inclusion. A group with none of the likely features that the draws record keeps its total.
        """
        selection, result = estimate.selection, totals.clone()
        candidates = self._groups.index[self._summary.features.kept[selection.candidates]]
        present, position = candidates.unique(return_inverse=True)
        # `selection.supports` lists each draw's active features by their positions among the likely
        # ones, the candidates. Its other entries are counted in an extra column, which is dropped.
        position = torch.cat([position, position.new_tensor([len(present)])])
        drawn = position[selection.supports.long()]
        counts = totals.new_zeros(len(drawn), len(present) + 1)
        counts = counts.scatter_add_(1, drawn, torch.ones_like(drawn, dtype=counts.dtype))[:, :-1]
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
