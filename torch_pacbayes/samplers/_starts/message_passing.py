"""The search for many effects of like size, each lost in the noise that the others make.

It is vector approximate message passing (Rangan, Schniter and Fletcher, 2019). Two estimates of θ
take turns, and each passes on only what it adds to the other's. One is a ridge fit, which the
orthogonal rows make cheap. The other knows that most coefficients are 0 and the rest near ±μ.
That prior is a guess, made for the case that stepwise search finds hardest. It only ranks features.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.target import Target
from ..._support.distributions import normal
from .stepwise import LeastSquares

_NUM_ROUNDS = 30
_EFFECTS_A_ROW = 0.2  # about the most that any fast search finds
_SPREAD = 0.1  # the share of an effect's mean square that is variance about ±μ
_NOISE_SHARE = 0.01
_DAMPING = 0.7
# Near its limit the search succeeds by luck. So a small table gets several tries at once, each
# with the log odds of every feature tilted at random.
_MOST_TRIES, _ENTRIES_OF_ALL_TRIES, _TILT = 16, 2_000_000, 0.5


class Message(NamedTuple):
    """An estimate of θ with Gaussian noise on it, in each try."""

    mean: Tensor  # (tries, p)
    variance: Tensor  # (tries, 1)


def hidden_effects(target: Target, fit: LeastSquares) -> Tensor:
    """The features that likeliest explain what `fit` leaves, at most n′/2 and the best first."""
    risk, num_features = target.risk, target.risk.num_features
    residual_dof = target.residual_dof - len(fit.index)
    spectrum = risk.fast_columns.square().sum(0)
    # In these units a coefficient has the mean square 1.
    residual = (fit.residual * (spectrum.sum() / fit.error).sqrt()).float()
    share = _EFFECTS_A_ROW * residual_dof / num_features
    tries = min(_MOST_TRIES, max(1, _ENTRIES_OF_ALL_TRIES // risk.columns.numel()))
    generator = torch.Generator(residual.device).manual_seed(0)
    log_odds = _TILT * normal(generator, residual, tries, num_features)
    log_odds[0] = 0
    log_odds += math.log(share / (1 - share) / 2)

    sparse = Message(torch.zeros_like(log_odds), residual.new_ones(tries, 1))
    ridge = _from_rows(target, spectrum, residual, sparse)
    for _ in range(_NUM_ROUNDS):
        sparse = _from_prior(ridge, log_odds, 1 / share, fit.index)
        new = _from_rows(target, spectrum, residual, sparse)
        spread = ridge.variance.sqrt().lerp(new.variance.sqrt(), _DAMPING)
        ridge = Message(ridge.mean.lerp(new.mean, _DAMPING), spread.square())
    surest = ridge.mean[ridge.variance.nan_to_num(math.inf).argmin()]
    return surest.abs().nan_to_num(0.0).topk(residual_dof // 2).indices


def _from_rows(target: Target, spectrum: Tensor, residual: Tensor, prior: Message) -> Message:
    """What the rows add to the `prior` (r, v): r + Φᵀ(g ⊙ (y − Φr))/a, with variance v(1 − a)/a.

    g_i = v/(vD_i² + σ²), and a = Σ g_i·D_i²/p is the share of θ that the rows pin down.
    """
    columns = target.risk.fast_columns[:-1]
    gains = prior.variance / (prior.variance * spectrum + _NOISE_SHARE * spectrum.mean())
    pinned = (gains @ spectrum)[:, None] / len(columns)
    mean = prior.mean + (gains / pinned * (residual - prior.mean @ columns)) @ columns.T
    return Message(mean, prior.variance * (1 - pinned) / pinned)


def _from_prior(seen: Message, log_odds: Tensor, mean_square: float, known: Tensor) -> Message:
    """What the prior adds to `seen` (r, v): (x − ar)/(1 − a), with variance va/(1 − a).

    x is each coefficient's posterior mean, and a is their mean posterior variance over v. An
    effect takes the sign of its r. The `known` features (k,) may have any value.
    """
    center, spread = math.sqrt((1 - _SPREAD) * mean_square), _SPREAD * mean_square
    size, variance = seen.mean.abs(), seen.variance
    trust = spread / (spread + variance)
    evidence = size.square() / variance - (size - center).square() / (spread + variance)
    chance = (log_odds + (evidence + torch.log1p(-trust)) / 2).sigmoid_()
    value = center + trust * (size - center)
    mean = (chance * value).copysign(seen.mean).index_copy_(1, known, seen.mean[:, known])
    ratios = (chance * (trust + (1 - chance) * value.square() / variance)).index_fill_(1, known, 1)
    ratio = ratios.mean(1, keepdim=True).clamp(1e-3, 0.95)
    return Message((mean - ratio * seen.mean) / (1 - ratio), variance * ratio / (1 - ratio))
