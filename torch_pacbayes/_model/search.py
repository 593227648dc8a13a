"""The search for a good support, at which some of the chains start.

A chain adds one feature at a time, and so misses effects that show only together. All chains may
then agree on the wrong *support*, or set of active features. Once one chain starts at the right
one, the sampler's move that proposes other chains' supports can weigh the two. `likeliest_start`
tries three searches. Each later one begins from the best fit so far, and what it finds must beat
that fit.

1. **Forward selection** puts the features in a promising order. It goes well past the point where
   a feature seems worth adding. With dozens of effects, each is lost in the noise that the others
   make until nearly all are in.
2. **Close pairs** are two strongly correlated columns whose difference explains y, though neither
   column does alone.
3. **Message passing** finds many effects of like size when there are more features than rows.

The searches only propose features. The fits on those are judged by their posterior mass.

The p features Φ are given on m *compressed* rows, which are orthogonal and give the same squared
error as all the training rows. The target's *risk* holds them. n′ is the number of rows less the
intercept and the always-included features. `risk.columns` (p + 1, m) is Φᵀ followed by a feature of
zeros, which pads lists of features to a fixed length, and the risk's `fast_` members are in
float32. A column's *pivot* is the squared norm of what the chosen columns leave of it, and its
*correlation* is its product with the residual.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import LEAST_PIVOT, chunks, normal
from .risk import Risk
from .target import GaussianTarget

_LONGEST_PATH = 512  # the most features that forward selection orders
_POOL, _PICKS = 256, 8  # it picks 8 of the 256 most promising between passes over all the columns
# A column whose pivot is under this share of its squared norm differs only faintly from the others.
# Such columns are fitted only if one of them is this many standard errors from zero.
_FAINT_PIVOT, _SIGNIFICANT = 100 * LEAST_PIVOT, 5.0

_CLOSE = 0.8  # the correlation of a close pair. The members of a looser pair show on their own.
_NUM_PLANES = 20  # the random planes by whose sides the columns are sorted
_NUM_ORDERS = 4  # the times that they are sorted, since one order can split a pair
_NEIGHBOURS = 64  # the sorted columns are compared in runs of this length
_PAIRS_TRIED = 32  # in a round, with their repeats
_MOST_PAIR_ROUNDS = 4  # one pair can hide another, so the search repeats while it helps

_NUM_ROUNDS = 30  # of message passing
_EFFECTS_A_ROW = 0.2  # the effects that it expects: about the most that any fast search finds
_SPREAD = 0.1  # the share of an effect's mean square that it takes for variance about ±μ
_NOISE_SHARE = 0.01  # the share of the residual's variance that it takes for noise
_DAMPING = 0.7  # the weight of a new message against the last, which stops oscillation
# Near its limit, message passing succeeds by luck. So it makes up to 16 tries at once, while their
# number times the entries of Φ is under 2 million. Each try but the first adds noise of standard
# deviation 0.5 to every feature's log odds.
_MOST_TRIES, _ENTRIES_OF_ALL_TRIES, _TILT = 16, 2_000_000, 0.5


class _Fit(NamedTuple):
    """The least-squares fit on k features."""

    features: Tensor  # (k,)
    coefficients: Tensor  # (k,)
    residual: Tensor  # (m,)
    log_mass: float  # the unnormalized posterior mass of its support, by Laplace's approximation


class _Message(NamedTuple):
    """An estimate of θ with Gaussian noise on it, in each try of message passing."""

    mean: Tensor  # (tries, p)
    variance: Tensor  # (tries, 1)


def likeliest_start(target: GaussianTarget) -> tuple[Tensor, Tensor]:
    """Return the features (k,) and coefficients (k,) of the likeliest least-squares fit found.

    The searches seed their own random numbers, so the result depends on the target alone.
    """
    risk, order = target.risk, _forward_selection(target)
    best = _best_fit(target, order)
    # No more is to be found if every feature was seen beside all others, or if the fit is exact.
    if len(order) < risk.num_features and best.residual.square().sum() > target.error_floor:
        pairs, correlations = _close_pairs(risk)
        for _ in range(_MOST_PAIR_ROUNDS):
            found = _extended(target, best, _best_pairs(risk, pairs, correlations, best.residual))
            if found is best:
                break
            best = found
        if target.is_wide:
            best = _extended(target, best, _hidden_effects(target, best))
    return best.features, best.coefficients


def _best_fit(target: GaussianTarget, order: Tensor) -> _Fit:
    """Return the likeliest fit on the first few of the features `order` (K,).

    Two orders are tried: the given one, and that of falling significance in the fit on all K, which
    weeds out the features that were picked by mistake. Among close columns, significance changes
    as others go, so the weeding is repeated while it removes some.
    """
    given, by_significance = _best_prefix(target, order)
    fit = max(given, _best_prefix(target, by_significance)[0], key=lambda fit: fit.log_mass)
    return _best_fit(target, fit.features) if 1 < len(fit.features) < len(order) else fit


def _extended(target: GaussianTarget, fit: _Fit, more: Tensor) -> _Fit:
    """Return the best fit on the features of `fit` and `more`, or `fit` if that is no likelier."""
    order = list(dict.fromkeys(fit.features.tolist() + more.tolist()))[: target.residual_dof - 1]
    if len(order) <= len(fit.features):
        return fit
    found = _best_fit(target, fit.features.new_tensor(order))
    return found if found.log_mass > fit.log_mass + 1e-6 else fit


def _best_prefix(target: GaussianTarget, order: Tensor) -> tuple[_Fit, Tensor]:
    """Return the likeliest fit on a prefix of `order`, and `order` sorted by falling significance.

    One QR decomposition gives the fits on all the prefixes, the empty one among them. Significance
    is |t| in the fit on the whole order. Columns that the earlier ones span are dropped first.
    """
    risk, columns = target.risk, target.risk.select(order[: len(target.risk.y)])
    orthogonal, triangle = torch.linalg.qr(columns.T)
    steps, pivots = risk.y @ orthogonal, triangle.diagonal().square() / columns.square().sum(1)
    is_new, is_faint = pivots > target.finest_pivot, pivots < _FAINT_PIVOT
    # Exponential weights have no prior against the huge coefficients of a faint difference, so
    # they would take in by chance the rounding that sets two copies apart. Only they know σ². For
    # the Gibbs posterior it is 0 here, and every faint difference passes.
    if not (steps[is_new & is_faint].square() >= _SIGNIFICANT**2 * target.known_noise).any():
        is_new &= ~is_faint
    if len(is_new) < len(order) or not is_new.all():
        return _best_prefix(target, order[: len(is_new)][is_new])
    identity = torch.eye(len(order), dtype=triangle.dtype, device=order.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)

    def running(values: Tensor) -> Tensor:
        """Return the sums of the first 0, 1, … K of `values` (K, ...)."""
        return torch.cat([values.new_zeros(1, *values.shape[1:]), values.cumsum(0)])

    fits, sizes = running((inverse * steps).T), running(torch.ones_like(steps))
    # Summed from the far end, since ‖y‖² less the explained part would lose a tiny error.
    errors = running(steps.square().flip(0)).flip(0)
    errors += (risk.y - orthogonal @ steps).square().sum()
    masses = target.log_prior(sizes, fits.abs().sum(1)) + target.log_likelihood(errors)
    masses += target.log_volume(sizes, errors, running(triangle.diagonal().abs().log()))
    masses += running(target.prior.tilt(torch.zeros_like(steps), order))  # the prior weights
    mass, size = masses.nan_to_num(-math.inf).max(0)
    coefficients = fits[size, :size]
    fit = _Fit(order[:size], coefficients, risk.y - coefficients @ columns[:size], float(mass))
    return fit, order[(fits[-1].abs() / inverse.norm(dim=1)).argsort(descending=True)]


def _forward_selection(target: GaussianTarget) -> Tensor:
    """Order features (K,) greedily: each most lowers the squared error left so far.

    A few at a time are picked from a pool of the most promising, so that they share one product
    with all the columns. The pivots are kept up by subtraction. A pivot that has lost its digits
    that way is computed afresh. The order ends early once no feature lowers the error.
    """
    risk = target.risk
    basis = risk.y.new_zeros(min(_path_length(target), _LONGEST_PATH), len(risk.y))  # orthonormal
    correlations, pivots = risk.columns @ risk.y, risk.curvatures[0].clone()
    # A pivot under its floor has lost its digits. A column that is picked or spanned gets ∞.
    floors = LEAST_PIVOT * pivots
    order: list[int] = []
    while (start := len(order)) < len(basis):
        lost = ((pivots <= floors) & floors.isfinite()).nonzero()[:, 0]
        for part in (lost[each] for each in chunks(len(lost), len(risk.y))):
            left = _remainders(risk.columns[part], basis[:start])
            correlations[part], pivots[part] = left @ risk.y, left.square().sum(1)
            is_spanned = pivots[part] <= target.finest_pivot * risk.curvatures[0, part]
            floors[part] = (LEAST_PIVOT * pivots[part]).masked_fill_(is_spanned, math.inf)
        pool = _gains(correlations, pivots, floors).topk(min(_POOL, len(pivots))).indices
        columns = risk.columns[pool]
        pool_correlations, pool_pivots = correlations[pool], pivots[pool]
        for count in range(start, min(start + _PICKS, len(basis))):
            gain, best = _gains(pool_correlations, pool_pivots, floors[pool]).max(0)
            if gain <= target.error_floor:
                break
            column = _remainders(columns[best], basis[:count])
            basis[count] = column / column.norm()
            _project_out(basis[count : count + 1], columns, risk.y, pool_correlations, pool_pivots)
            order.append(int(pool[best]))
            floors[order[-1]] = math.inf
        if len(order) == start:
            break
        _project_out(basis[start : len(order)], risk.columns, risk.y, correlations, pivots)
    return torch.tensor(order, dtype=torch.long, device=basis.device)


def _path_length(target: GaussianTarget) -> int:
    """Return how many features to order: all of them if p < n′, and else a share of n′.

    Any n′ features would fit y exactly. The more features there are to choose from, the fewer it
    takes to fit y by chance, so the share falls as p grows.
    """
    residual_dof, num_features = target.residual_dof, target.risk.num_features
    if num_features < residual_dof:
        return num_features
    return int(residual_dof * min(2 / 3, 1.5 / (1 + math.log(num_features / residual_dof))))


def _remainders(columns: Tensor, basis: Tensor) -> Tensor:
    """Return what the orthonormal `basis` (k, m) leaves of `columns` (..., m)."""
    for _ in range(2):  # the second pass takes out the rounding of the first
        columns = columns - columns @ basis.T @ basis
    return columns


def _gains(correlations: Tensor, pivots: Tensor, floors: Tensor) -> Tensor:
    """Return what each column would take off the squared error, or 0 if its pivot is too small."""
    return (correlations.square() / pivots).masked_fill_(pivots <= floors, 0)


def _project_out(
    directions: Tensor, columns: Tensor, y: Tensor, correlations: Tensor, pivots: Tensor
) -> None:
    """Take orthonormal `directions` (k, m) out of the columns' correlations and pivots in place."""
    overlaps = directions @ columns.T
    correlations -= (directions @ y) @ overlaps
    pivots -= overlaps.square_().sum(0)


def _close_pairs(risk: Risk) -> tuple[Tensor, Tensor]:
    """Find nearly all pairs of strongly correlated columns, in a time that is linear in p.

    Close columns lie on the same side of most random planes. So the columns are sorted by their
    sides, and each is compared with its neighbours alone. That is done for a few such orders. A
    column takes only its closest partner in an order, so that the pairs stay few.

    Returns the pairs' features (N, 2) and correlation coefficients (N,). A pair may be repeated.
    """
    num_orders = _NUM_ORDERS if risk.num_features > _NEIGHBOURS else 1
    generator = torch.Generator(risk.y.device).manual_seed(0)
    places = 2 ** torch.arange(_NUM_PLANES, device=risk.y.device)
    planes = normal(generator, risk.fast_columns, num_orders, _NUM_PLANES, len(risk.y))
    sides = risk.fast_products(planes)[:, :, :-1] > 0
    # Sides are taken relative to the first, so that a column and its negative sort together.
    orders = places[:, None].where(sides ^ sides[:, :1], 0).sum(1).argsort(stable=True)
    orders = pad(orders, (0, -risk.num_features % _NEIGHBOURS), value=risk.num_features)
    runs, pairs, correlations = orders.view(-1, _NEIGHBOURS), [], []
    for part in chunks(len(runs), 8 * _NEIGHBOURS * len(risk.y)):  # each stays in the cache
        features = runs[part]
        columns = torch.embedding(risk.fast_columns, features)
        columns /= risk.fast_column_norms[0, features, None]
        products = columns @ columns.mT
        products.diagonal(dim1=1, dim2=2).zero_()
        run, member = (products.abs().amax(2) > _CLOSE).nonzero().T
        partner = products[run, member].abs().argmax(1)
        pairs.append(torch.stack([features[run, member], features[run, partner]], dim=1))
        correlations.append(products[run, member, partner])
    return torch.cat(pairs), torch.cat(correlations)


def _best_pairs(risk: Risk, pairs: Tensor, correlations: Tensor, residual: Tensor) -> Tensor:
    """Return the features of the few `pairs` (N, 2) that best explain `residual` (m,), in 1-D.

    With z the unit columns' products with the residual, and ρ the pair's correlation coefficient,
    a pair takes (z₁² + z₂² − 2ρz₁z₂)/(1 − ρ²) off the squared error.
    """
    if not len(pairs):  # spares a product with all the columns
        return pairs.flatten()
    first, second = (risk.columns @ residual / risk.fast_column_norms[0])[pairs].T
    rho = correlations.double()
    # The correlations are in float32, so 1 − ρ² is not known more finely than this.
    gains = first.square() + (second - rho * first).square() / (1 - rho.square()).clamp_min(1e-6)
    return pairs[gains.topk(min(_PAIRS_TRIED, len(gains))).indices].flatten()


def _hidden_effects(target: GaussianTarget, fit: _Fit) -> Tensor:
    """Return the features that likeliest explain the residual of `fit`, the best first.

    They number half of the degrees of freedom that the fit leaves. The method is vector approximate
    message passing (Rangan, Schniter and Fletcher, 2019). Two estimates of θ take turns, and each
    passes on only what it adds to the other's. One is a ridge fit, which is cheap because the
    compressed rows are orthogonal. The other knows that most coefficients are 0 and the rest near
    ±μ. That prior is a guess, made for the case that forward selection finds hardest, and it serves
    only to rank the features. Of several tries, the one that ends with the least variance counts.
    """
    risk, num_features = target.risk, target.risk.num_features
    residual_dof = target.residual_dof - len(fit.features)
    spectrum = risk.fast_columns.square().sum(0)  # (m,) each row's squared norm, D_i²
    # In these units a coefficient has the mean square 1.
    error = float(fit.residual.square().sum())
    residual = (fit.residual * (spectrum.sum() / error).sqrt()).float()
    share = _EFFECTS_A_ROW * residual_dof / num_features
    tries = min(_MOST_TRIES, max(1, _ENTRIES_OF_ALL_TRIES // risk.columns.numel()))
    generator = torch.Generator(residual.device).manual_seed(0)
    log_odds = _TILT * normal(generator, residual, tries, num_features)
    log_odds[0] = 0
    log_odds += math.log(share / (1 - share) / 2)  # of an effect with a given sign

    sparse = _Message(torch.zeros_like(log_odds), residual.new_ones(tries, 1))
    ridge = _from_rows(risk, spectrum, residual, sparse)
    for _ in range(_NUM_ROUNDS):
        sparse = _from_prior(ridge, log_odds, 1 / share, fit.features)
        new = _from_rows(risk, spectrum, residual, sparse)
        spread = ridge.variance.sqrt().lerp(new.variance.sqrt(), _DAMPING)
        ridge = _Message(ridge.mean.lerp(new.mean, _DAMPING), spread.square())
    surest = ridge.mean[ridge.variance.nan_to_num(math.inf).argmin()]
    return surest.abs().nan_to_num(0.0).topk(residual_dof // 2).indices


def _from_rows(risk: Risk, spectrum: Tensor, y: Tensor, prior: _Message) -> _Message:
    """Return what the rows, with the response `y` (m,), add to the message `prior` (r, v).

    That is r + Φᵀ(g ⊙ (y − Φr))/a, with the variance v(1 − a)/a. Here g_i = v/(vD_i² + σ²), where
    D² is the `spectrum` (m,), and a = Σ g_i·D_i²/p is the share of θ that the rows determine.
    """
    columns = risk.fast_columns[:-1]
    gains = prior.variance / (prior.variance * spectrum + _NOISE_SHARE * spectrum.mean())
    share = (gains @ spectrum)[:, None] / len(columns)
    mean = prior.mean + (gains / share * (y - prior.mean @ columns)) @ columns.T
    return _Message(mean, prior.variance * (1 - share) / share)


def _from_prior(seen: _Message, log_odds: Tensor, mean_square: float, known: Tensor) -> _Message:
    """Return what the sparse prior adds to the message `seen` (r, v).

    That is (x − ar)/(1 − a), with the variance va/(1 − a). Here x is each coefficient's posterior
    mean, and a is their mean posterior variance over v. A feature has an effect by its `log_odds`
    (tries, p). An effect has this `mean_square`, and takes the sign of its r. The `known` features
    (k,) are in the fit already, and may have any value.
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
    return _Message((mean - ratio * seen.mean) / (1 - ratio), variance * ratio / (1 - ratio))
