"""Credible sets: groups of similar features, of which at least one is very likely active.

When several columns are near copies, the posterior spreads their effect's *inclusion*, or
probability of being active, over them all, and none looks likely alone. A set is grown greedily
around each of the likeliest features, and is kept if enough draws of the *support* (the set of
active features) hold one of its members.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._design.design import Design
from ..samplers._sampler import correlations_of
from .summary import Summary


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


def find_sets(summary: Summary, level: float, min_correlation: float) -> Iterator[CredibleSet]:
    """Yield the sets that hold an active feature with probability `level`, for each column of y.

    Every two members correlate by `min_correlation` or more in size, and no feature is in two sets
    of one column. Only the c *candidates*, the likeliest features in falling order, can be members.
    """
    for label, estimate in zip(summary.response_labels, summary.estimates, strict=True):
        candidates, supports = estimate.selection.candidates, estimate.selection.supports.cpu()
        indices = summary.features.kept[candidates].cpu()  # among all of the model's features
        chances, count = estimate.inclusion[candidates].cpu(), len(candidates)
        # `supports` (draws, entries) lists each draw's active features by their positions among the
        # candidates. Any other feature, and any unused entry, is c, whose column is dropped.
        active = torch.zeros(len(supports), count + 1, device="cpu")
        active = active.scatter_(1, supports.long(), 1.0)[:, :-1]
        correlations = estimate.selection.correlations.cpu()
        similar = correlations >= min_correlation
        unused = similar.new_ones(count)
        for seed in range(count):
            if not unused[seed]:
                continue
            members, probability = _grow(seed, active, chances.where(unused, 0.0), similar, level)
            if probability >= level:
                unused[members] = False
                purity = float(correlations[members][:, members].min())
                features = indices[members].tolist()
                names = [summary.feature_names[each] for each in features]
                yield CredibleSet(features, probability, purity, names, label)


def with_correlations_once(design: Design, summary: Summary) -> Summary:
    """Give all the responses of a regression one table of correlations, if that is smaller."""
    selections = [each.selection for each in summary.estimates]
    features = torch.cat([each.candidates for each in selections]).unique()
    is_smaller = len(features) ** 2 < sum(each.table.numel() for each in selections)
    if summary.classes or design.compressed is None or not is_smaller:
        return summary
    columns = design.compressed.columns[features]
    table = correlations_of(columns @ columns.T)
    shared = (
        replace(s, table=table, places=torch.searchsorted(features, s.candidates))
        for s in selections
    )
    pairs = zip(summary.estimates, shared, strict=True)
    return replace(summary, estimates=tuple(replace(e, selection=each) for e, each in pairs))


def _grow(
    seed: int, active: Tensor, chances: Tensor, similar: Tensor, level: float
) -> tuple[list[int], float]:
    """Grow a set from the candidate `seed`, until the share `level` of the draws hold a member.

    It stops early if the candidates that may still join cannot bring the share that high. `active`
    (draws, c) is 1 where a draw holds a candidate. `chances` (c,), which is overwritten, has the
    inclusions, and 0 for a candidate that may not join. `similar` (c, c) says which two may share a
    set. Returns the sorted members, and the share of the draws that hold one.

    The next member is the candidate most likely to stand in for the others: the one with the
    highest inclusion times the share of its draws that hold no member. Inclusion alone would merge
    the sets of two separate effects on similar features.
    """
    members, feature = [], seed
    missing, visits = active.new_ones(len(active)), active.sum(0)
    while True:
        members.append(feature)
        missing *= 1 - active[:, feature]
        chances.masked_fill_(~similar[feature], 0.0)
        chances[feature] = 0
        probability = 1 - float(missing.mean())
        within_reach = float(visits[chances > 0].sum()) / len(active)
        if probability >= level or probability + within_reach < level:
            return sorted(members), probability
        feature = int((chances * (missing @ active + 1) / (visits + 1)).argmax())
