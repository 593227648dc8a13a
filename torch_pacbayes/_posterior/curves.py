"""An input's curve: how the prediction changes with it, averaged over the other inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._design.background import Background
from .._support.numerics import chunks
from .importance import groups_of
from .summary import Summary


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
    groups, features = groups_of(summary), summary.features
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
    changes = average - groups_of(summary).means.where(is_own, plain.mean(0))

    points, bases = summary.reduce(changes + summary.features.center)
    points.loadings[:, 0] = 0  # a change does not depend on the intercept
    estimate = summary.estimates[response]
    found = torch.cat(
        [(points.features @ estimate.mean)[None], estimate.interval_at(points, level)]
    )
    return (found + bases[:, response]) * summary.responses.scale[response]
