"""Which features share an effect, though none of them is likely on its own."""

import torch
from torch import Tensor

from .._model.risk import Risk
from .._support.numerics import chunks
from ..samplers._base import Selection

SIMILAR = 0.7
"""The correlation from which two features may carry the same effect."""
# A feature that the posterior seldom holds has no part in its neighbours' effect unless it is
# nearly their copy. Its correlation may rest on a few rows, and in a new one it may go its own way.
_LEAST_PART, _NEAR_COPY = 0.05, 0.95
_MOST_COMPARED = 128


def shared_inclusion(risk: Risk, selection: Selection, inclusion: Tensor) -> Tensor:
    """The total inclusion (p,) of the features whose effect each shares, itself among them.

    A `risk` that has rows is that of a spike, which gives a part of an effect even to a column that
    no support holds. So then every column is compared with the likeliest.
    """
    candidates, totals = selection.candidates, inclusion.clone()
    least = torch.where(inclusion >= _LEAST_PART, SIMILAR, _NEAR_COPY)[:, None]
    is_similar = selection.correlations >= least[candidates]
    totals[candidates] = is_similar.to(totals) @ inclusion[candidates]
    if not len(risk.y):
        return totals
    likeliest = candidates[:_MOST_COMPARED]
    units = torch.nn.functional.normalize(risk.select(likeliest).float(), dim=1)
    for part in chunks(len(totals), len(risk.y) + len(likeliest)):
        columns = torch.nn.functional.normalize(risk.columns[:-1][part].float(), dim=1)
        is_similar = (columns @ units.T).abs_() >= least[part]
        totals[part] = totals[part].maximum(is_similar.float() @ inclusion[likeliest].float())
    return totals
