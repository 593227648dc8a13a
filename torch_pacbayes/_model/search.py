"""Stepwise least squares: features in a promising order, and the likeliest fit on the first few.

Forward selection goes well past the point where a feature seems worth adding. With dozens of
effects, each is lost in the noise that the others make until nearly all are in.

The search for two close columns whose difference explains y, though neither alone does.

The search for many effects of like size, each lost in the noise that the others make.

It is vector approximate message passing (Rangan, Schniter and Fletcher, 2019). Two estimates of θ
take turns, and each passes on only what it adds to the other's. One is a ridge fit, which the
orthogonal rows make cheap. The other knows that most coefficients are 0 and the rest near ±μ.
That prior is a guess, made for the case that stepwise search finds hardest. It only ranks features.

A start for some of the chains: the likeliest support that three searches can find.

A chain adds one feature at a time, and so misses effects that show only together. All chains then
agree on the wrong answer. Once one starts at the right one, the mode jump weighs the two.
Each search begins from the best fit so far, and its find must beat that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import LEAST_PIVOT, chunks, normal
from .risk import Risk
from .target import Target

_LONGEST_PATH = 512
_POOL, _PICKS = 256, 8
_FAINT_PIVOT, _SIGNIFICANT = 100 * LEAST_PIVOT, 5.0  # the second is in standard errors


def forward_selection(target: Target) -> Tensor:
    """Features in the order in which each lowers the squared error most.

    A few at a time are picked from a pool of the most promising, so that they share one product
    with all the columns. A column's pivot, the squared norm of what the picks leave of it, is kept
    up by subtraction, and is computed afresh once it has lost its digits that way.
    """
    risk = target.risk
    basis = risk.y.new_zeros(min(_path_length(target), _LONGEST_PATH), len(risk.y))
    correlations, pivots = risk.columns @ risk.y, risk.curvatures[0].clone()
    least = LEAST_PIVOT * pivots
    order: list[int] = []
    while (start := len(order)) < len(basis):
        lost = ((pivots <= least) & least.isfinite()).nonzero()[:, 0]
        for part in (lost[each] for each in chunks(len(lost), len(risk.y))):
            left = _remainders(risk.columns[part], basis[:start])
            correlations[part], pivots[part] = left @ risk.y, left.square().sum(1)
            is_spanned = pivots[part] <= target.finest_pivot * risk.curvatures[0, part]
            least[part] = (LEAST_PIVOT * pivots[part]).masked_fill_(is_spanned, math.inf)
        pool = _gains(correlations, pivots, least).topk(min(_POOL, len(pivots))).indices
        columns, nearby = risk.columns[pool], (correlations[pool], pivots[pool], least[pool])
        for count in range(start, min(start + _PICKS, len(basis))):
            gain, best = _gains(*nearby).max(0)
            if gain <= target.error_floor:
                break
            column = _remainders(columns[best], basis[:count])
            basis[count] = column / column.norm()
            _project_out(basis[count : count + 1], columns, risk.y, *nearby[:2])
            order.append(int(pool[best]))
            least[order[-1]] = nearby[2][best] = math.inf
        if len(order) == start:
            break
        _project_out(basis[start : len(order)], risk.columns, risk.y, correlations, pivots)
    return torch.tensor(order, dtype=torch.long, device=basis.device)


def _path_length(target: Target) -> int:
    """How many features to order. Near n any fit exactly, and the wider the table, the sooner."""
    residual_dof, num_features = target.residual_dof, target.risk.num_features
    if num_features < residual_dof:
        return num_features
    return int(residual_dof * min(2 / 3, 1.5 / (1 + math.log(num_features / residual_dof))))


def _remainders(columns: Tensor, basis: Tensor) -> Tensor:
    """What an orthonormal `basis` leaves of `columns`. A second pass takes out the rounding."""
    for _ in range(2):
        columns = columns - columns @ basis.T @ basis
    return columns


def _gains(correlations: Tensor, pivots: Tensor, least_pivots: Tensor) -> Tensor:
    return (correlations.square() / pivots).masked_fill_(pivots <= least_pivots, 0)


def _project_out(
    directions: Tensor, columns: Tensor, y: Tensor, correlations: Tensor, pivots: Tensor
) -> None:
    """Take orthonormal `directions` out of the columns' correlations and pivots, in place."""
    overlaps = directions @ columns.T
    correlations -= (directions @ y) @ overlaps
    pivots -= overlaps.square_().sum(0)


@dataclass(frozen=True)
class LeastSquares:
    """The least-squares fit on k features."""

    index: Tensor  # (k,)
    slab: Tensor  # (k,)
    residual: Tensor  # (m,)
    log_mass: float  # of its support, by Laplace's approximation

    @property
    def error(self) -> float:
        return float(self.residual.square().sum())


def best_fit(target: Target, order: Tensor) -> LeastSquares:
    """The likeliest fit on the first few of `order` (K,), as given or by falling significance.

    Significance is taken in the fit on all K, which weeds out those that were picked by mistake.
    Among close columns it changes as others go, so the weeding is repeated while it helps.
    """
    given, by_significance = _best_prefix(target, order)
    fit = max(given, _best_prefix(target, by_significance)[0], key=lambda fit: fit.log_mass)
    return best_fit(target, fit.index) if 1 < len(fit.index) < len(order) else fit


def extended(target: Target, fit: LeastSquares, more: Tensor) -> LeastSquares:
    """The best fit on the features of `fit` and `more`, or `fit` itself if that is no better."""
    order = list(dict.fromkeys(fit.index.tolist() + more.tolist()))[: target.residual_dof - 1]
    if len(order) <= len(fit.index):
        return fit
    found = best_fit(target, fit.index.new_tensor(order))
    return found if found.log_mass > fit.log_mass + 1e-6 else fit


def _best_prefix(target: Target, order: Tensor) -> tuple[LeastSquares, Tensor]:
    """The likeliest fit on a prefix of `order`, and `order` by falling |t| in the fit on all."""
    risk, columns = target.risk, target.risk.select(order[: len(target.risk.y)])
    orthogonal, triangle = torch.linalg.qr(columns.T)
    steps, pivots = risk.y @ orthogonal, triangle.diagonal().square() / columns.square().sum(1)
    is_new, is_faint = pivots > target.finest_pivot, pivots < _FAINT_PIVOT
    # Exponential weights have no prior against the huge coefficients of a faint difference, so
    # they would take in by chance the rounding that sets two copies apart.
    if not (steps[is_new & is_faint].square() >= _SIGNIFICANT**2 * target.known_noise).any():
        is_new &= ~is_faint
    if len(is_new) < len(order) or not is_new.all():
        return _best_prefix(target, order[: len(is_new)][is_new])
    identity = torch.eye(len(order), dtype=triangle.dtype, device=order.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)

    def running(values: Tensor) -> Tensor:
        """The sums of the first 0 … K `values`."""
        return torch.cat([values.new_zeros(1, *values.shape[1:]), values.cumsum(0)])

    fits, sizes = running((inverse * steps).T), running(torch.ones_like(steps))
    # Summed from the far end, since ‖y‖² less the explained part would lose a tiny error.
    errors = running(steps.square().flip(0)).flip(0)
    errors += (risk.y - orthogonal @ steps).square().sum()
    masses = target.log_prior(sizes, fits.abs().sum(1)) + target.log_likelihood(errors)
    masses += target.log_volume(sizes, errors, running(triangle.diagonal().abs().log()))
    masses += running(target.prior.tilt(torch.zeros_like(steps), order))
    mass, size = masses.nan_to_num(-math.inf).max(0)
    slab = fits[size, :size]
    fit = LeastSquares(order[:size], slab, risk.y - slab @ columns[:size], float(mass))
    return fit, order[(fits[-1].abs() / inverse.norm(dim=1)).argsort(descending=True)]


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


_MOST_PAIR_ROUNDS = 4


def likeliest_start(target: Target) -> tuple[Tensor, Tensor]:
    """The index and the slab, each (k,), of the likeliest least-squares fit that was found."""
    risk, order = target.risk, forward_selection(target)
    best = best_fit(target, order)
    if len(order) == risk.num_features or best.error <= target.error_floor:
        return best.index, best.slab  # every feature has been seen beside all others, or none helps
    pairs = close_pairs(risk)
    for _ in range(_MOST_PAIR_ROUNDS):
        before, best = best, extended(target, best, best_pairs(risk, pairs, best.residual))
        if best is before:
            break
    if target.is_wide:
        best = extended(target, best, hidden_effects(target, best))
    return best.index, best.slab
