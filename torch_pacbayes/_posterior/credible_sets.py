"""Credible sets: groups of similar features, of which at least one is very likely active."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..samplers._sampler import Selection


@dataclass(frozen=True)
class CredibleSet:
    """Features that the data cannot tell apart, and that together very likely hold an effect."""

    features: list[int]
    """Their indices, the likeliest first."""
    probability: float
    """The probability that at least one of them is active."""
    purity: float
    """The smallest absolute correlation between two of them, and 1 for a single feature."""
    names: list[str]
    """Their names."""
    target: int | str
    """The column of y, by its name if it has one. For a classifier, the class."""


def find_sets(
    selection: Selection, inclusion: Tensor, level: float, min_correlation: float
) -> Iterator[tuple[Tensor, float, float]]:
    """The features, probability and purity of each set. No feature is in two."""
    candidates, correlations = selection.candidates.cpu(), selection.correlations.cpu()
    chances, count = inclusion.cpu()[candidates], len(candidates)
    active = torch.zeros(len(selection.supports), count + 1, device="cpu")
    active = active.scatter_(1, selection.supports.cpu().long(), 1.0)[:, :-1]
    similar = correlations >= min_correlation
    unused = similar.new_ones(count)
    for seed in range(count):
        if not unused[seed]:
            continue
        members, probability = _grow(seed, active, chances.where(unused, 0.0), similar, level)
        if probability >= level:
            members = members.sort().values
            unused[members] = False
            purity = float(correlations[members][:, members].min())
            yield candidates[members], probability, purity


def _grow(
    seed: int, active: Tensor, chances: Tensor, similar: Tensor, level: float
) -> tuple[Tensor, float]:
    """Add features that resemble every member, until `level` of the draws hold a member.

    Next comes the one most likely to stand in for the members: its inclusion, times the share of
    its draws that hold none of them. Inclusion alone would merge the sets of similar effects.
    """
    members, missing, visits = [], active.new_ones(len(active)), active.sum(0)
    chances, feature = chances.clone(), seed
    while True:
        members.append(feature)
        missing *= 1 - active[:, feature]
        chances.masked_fill_(~similar[feature], 0.0)
        chances[feature] = 0
        probability = 1 - float(missing.mean())
        within_reach = float(visits[chances > 0].sum()) / len(active)
        if probability >= level or probability + within_reach < level:
            return torch.tensor(members, device="cpu"), probability
        feature = int((chances * (missing @ active + 1) / (visits + 1)).argmax())
