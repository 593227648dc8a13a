"""The search for two close columns whose difference explains y, though neither alone does."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._model.risk import Risk
from ..._support.distributions import normal
from ..._support.numerics import chunks

_CLOSE = 0.8  # a correlation: the members of a looser pair show on their own
_NEIGHBOURS = 64
_NUM_ORDERS = 4
_NUM_PLANES = 20
_PAIRS_TRIED = 32  # with their repeats


@dataclass(frozen=True)
class Pairs:
    """A list of N pairs of columns, in which one pair may stand several times."""

    features: Tensor  # (N, 2)
    correlations: Tensor  # (N,)


def close_pairs(risk: Risk) -> Pairs:
    """Nearly all pairs of strongly correlated columns, in a time that is linear in p.

    Close columns lie on the same side of most random planes. So the columns are sorted by their
    sides, and each is compared with its neighbours alone. That is done for a few such orders.
    """
    num_orders = _NUM_ORDERS if risk.num_features > _NEIGHBOURS else 1
    generator = torch.Generator(risk.y.device).manual_seed(0)
    places = 2 ** torch.arange(_NUM_PLANES, device=risk.y.device)
    planes = normal(generator, risk.fast_columns, num_orders, _NUM_PLANES, len(risk.y))
    sides = risk.fast_products(planes)[:, :, :-1] > 0
    # Sides are taken relative to the first, so that a column and its negative sort together.
    orders = places[:, None].where(sides ^ sides[:, :1], 0).sum(1).argsort(stable=True)
    orders = pad(orders, (0, -risk.num_features % _NEIGHBOURS), value=risk.num_features)
    groups = orders.view(-1, _NEIGHBOURS)
    parts = chunks(len(groups), 8 * _NEIGHBOURS * len(risk.y))  # each stays in the cache
    found = [_closest_in_group(risk, groups[part]) for part in parts]
    return Pairs(*map(torch.cat, zip(*found, strict=True)))


def _closest_in_group(risk: Risk, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The fields of `Pairs`, for each column of `groups` (G, size) that has a close partner there.

    It takes only the closest, so that the pairs number no more than the columns.
    """
    columns = torch.embedding(risk.fast_columns, groups)
    columns /= risk.fast_column_norms[0, groups, None]
    correlations = columns @ columns.mT
    correlations.diagonal(dim1=1, dim2=2).zero_()
    group, member = (correlations.abs().amax(2) > _CLOSE).nonzero().T
    partner = correlations[group, member].abs().argmax(1)
    features = torch.stack([groups[group, member], groups[group, partner]], dim=1)
    return features, correlations[group, member, partner]


def best_pairs(risk: Risk, pairs: Pairs, residual: Tensor) -> Tensor:
    """The features of the few pairs that lower the squared error of `residual` (m,) most.

    With z the unit columns' products with it, a pair gains (z₁² + z₂² − 2ρz₁z₂)/(1 − ρ²).
    """
    if not len(pairs.features):
        return pairs.features.flatten()
    first, second = (risk.columns @ residual / risk.fast_column_norms[0])[pairs.features].T
    rho = pairs.correlations.double()
    # The correlations are in float32, so 1 − ρ² is not known more finely than this.
    gains = first.square() + (second - rho * first).square() / (1 - rho.square()).clamp_min(1e-6)
    return pairs.features[gains.topk(min(_PAIRS_TRIED, len(gains))).indices].flatten()
