"""A failure on which all chains can agree: they hold near copies together, though one would do.

A plain jump drops a feature only when its value is near zero, with the others' values fixed. Copies
that have shared out a strong effect seldom come so near. Jumps that integrate the coefficients out
drop them at once, but `SGLD` has none, and they fail on a nearly exact fit.
"""

import torch

from .._model.target import Target
from .._support.tensors import LEAST_PIVOT
from ._sampler import Failure
from ._state import State, is_nearly_exact

_LEAST_SHARE = 0.1  # of the chains
_NEEDED = 4  # standard errors from zero
_EXACT_COPY = 1e-3 / LEAST_PIVOT  # how far the others inflate a feature's variance


def misled_by_copies(target: Target, state: State) -> Failure | None:
    """Find the failure, if any, of jumps that integrate the coefficients out."""
    if not is_nearly_exact(target, state):
        return None
    return stuck_copies(target, state, "Drop the columns that others repeat.")


def stuck_copies(target: Target, state: State, remedy: str) -> Failure | None:
    """Look for a feature that chains hold but do not need, and have had no chance to drop.

    It is not needed if |s_j| is within a few times √((βG_JJ)⁻¹_jj). It comes near zero about once
    in |s_j|·√(βg_j) steps.
    """
    likely = (state.tuning.inclusion_rates.mean(0) > _LEAST_SHARE).nonzero()[:, 0]
    slabs = state.draws.select(likely, target.risk.num_features)
    gram = target.risk.whole_gram(likely)
    gram += torch.diag(LEAST_PIVOT * gram.diagonal() + 1e-100)
    stuck, partners = torch.zeros_like(gram.diagonal()), torch.zeros_like(gram)
    for slab, precision in zip(slabs, state.precision, strict=True):
        held = slab.nonzero()[:, 0]
        inverse = torch.linalg.inv(gram[held][:, held])
        strength = precision * slab[held].square()
        # Under the ridge, an exact copy seems to have a variance of 1/(2βr_j) and no more.
        is_copy = inverse.diagonal() * gram.diagonal()[held] > _EXACT_COPY
        is_spare = is_copy | (strength < _NEEDED**2 * inverse.diagonal())
        stuck[held[is_spare & (strength * gram.diagonal()[held] > state.num_steps**2)]] += 1
        partners[held[:, None], held] += inverse.abs()
    if not (stuck > _LEAST_SHARE * len(slabs)).any():
        return None
    one = stuck.argmax()
    other = partners.fill_diagonal_(0)[one].argmax()
    return Failure(
        "The chains hold features together that nearly copy one another, and seldom drop one, so "
        f"their inclusion may be too high. {remedy}",
        [(int(likely[one]), int(likely[other]))],
        spares_predictions=True,
    )


def tied_subsets(target: Target, state: State) -> Failure | None:
    """Look for dependent columns in a nearly exact fit under exponential weights.

    Subsets that span the same space then tie, but the jumps' faint ridge tells them apart.
    """
    if not is_nearly_exact(target, state):
        return None
    risk = target.risk
    for index in state.index.sort(1).values.unique(dim=0):
        held = index[index != risk.num_features]
        if not len(held):
            continue
        columns = risk.select(held)
        basis = torch.linalg.qr(columns.T).Q
        left = risk.curvatures[0] - (risk.columns @ basis).square().sum(1)
        if int((left < LEAST_PIVOT * risk.curvatures[0]).sum()) > torch.linalg.matrix_rank(columns):
            return Failure(
                "y is fitted almost exactly by columns of which some are sums of others, and the "
                "chains cannot weigh those fairly, so their inclusion may be wrong. Drop the "
                'columns that others repeat, or use sampler="exact".',
                spares_predictions=True,
            )
    return None
