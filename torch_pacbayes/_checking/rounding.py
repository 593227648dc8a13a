"""Whether float32 has kept enough of the features' digits for the fit."""

from collections.abc import Iterator

import torch

from .._design.design import Design
from .._posterior.findings import Finding
from .._posterior.summary import Summary
from ..dictionaries._fixed import Polynomial

_EPSILON = torch.finfo(torch.float32).eps
_MOST_NOISE_SHARE = 0.01  # of the noise variance, that rounding may add to a prediction's
_FAR = 30  # standard deviations between a column and zero
_MOST_LOST = 0.1  # of what a power adds to the lower ones


def lost_digits(design: Design, summary: Summary) -> Iterator[Finding]:
    """Look for features so far from zero that rounding shows, or hides a polynomial's term."""
    features = summary.features
    if summary.is_double or not len(features.kept):
        return
    sizes = features.low.abs().maximum(features.high.abs())
    spreads = features.scale * features.mean_square.sqrt()
    distances = (features.center.abs() / spreads)[features.kept]
    if not (farthest := float(distances.max())) > _FAR:
        return
    rounding = (summary.mean() * sizes * _EPSILON).square().sum(1) / 12
    noise = torch.stack([each.noise_variance for each in summary.estimates])
    noise = torch.ones_like(noise) if summary.classes else noise  # about that of a logit
    shows = (rounding > _MOST_NOISE_SHARE * noise * summary.responses.scale.square()).any()
    parts = () if design.rows.dictionary is None else design.rows.dictionary.modules()
    degree = max((part.degree for part in parts if isinstance(part, Polynomial)), default=1)
    if shows or farthest > (_MOST_LOST / _EPSILON) ** (1 / degree):
        name = summary.feature_names[int(features.kept[distances.argmax()])]
        yield Finding(
            "lost_digits",
            f"The features are in float32, and {name!r} lies {farthest:,.0f} standard deviations "
            "from zero, so rounding spoils the fit.",
            (),
            "Pass x in float64, or subtract each column's mean first.",
        )
