"""The strength that several responses lend one another, where the same features drive them.

Each *response*, or column of y, has first been fitted alone. A feature's inclusion probability
there, over its prior odds, is the Bayes factor B for that feature in that response. The model of
sharing is that a share ρ of the features are *common*: each response then has such a feature with
the probability a, and any other at its usual odds. Both numbers are those on a grid that make the
Bayes factors likeliest. Unless they are clearly likelier than with no sharing, nothing changes.

A response's new prior odds of a feature follow from the chance that it is common, judged by the
*other* responses alone. Responses whose noise is correlated repeat one another's chance findings,
and so count for less.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._design.design import Design, emphasized
from .._model.prior import SubsetPrior
from .._posterior.summary import Finding, Outcome
from .evidence import lost_inclusion
from .runs import FINAL_RUN, Driver, Runs, run_sampler
from .settings import Settings

_CHANCES = 0.1, 0.3, 0.6, 0.9  # the grid of a
_NUM_SHARES = 12  # in the grid of ρ, from 1/p to ½
_LEAST_EVIDENCE = 5.0  # the log likelihood that sharing must gain
_SUREST = 1e-3  # inclusion is taken no nearer to 1 than this, which its draws could not show
_LEAST_CHANGE = 0.3  # in a response's inclusions, summed, that is worth a second run


def lend_strength(design: Design, runs: Runs, settings: Settings, driver: Driver) -> Runs:
    """Return the `runs`, with a second one for each response that gains by the others' findings."""
    outcomes = {each.response: each for each in runs.outcomes}
    if not settings.learns_noise or len(outcomes) < 2 or design.compressed is None:
        return runs
    inclusion = torch.stack([each.estimate.inclusion for each in runs.outcomes])
    usual = _usual_log_odds(SubsetPrior.of(design, settings.size_ratio), inclusion)
    # Every process takes the first one's result, so that rounding cannot set them apart.
    lent = settings.ranks.first(_lent_chances(inclusion, usual, _credits(design, runs.outcomes)))
    if lent is None:
        return runs
    boosts = (usual.sigmoid() + lent).logit() - usual
    changes = settings.ranks.first(lost_inclusion(inclusion, boosts).abs().sum(1).tolist())
    designs, targets = {}, {}
    for t, chances, logs, change in zip(outcomes, lent, boosts, changes, strict=True):
        if change > _LEAST_CHANGE:
            # Prior weights leave the law of the support's size alone. So a shared feature is also
            # spared the factor α < 1, by which that law charges for each feature.
            own = replace(design, log_discounts=-math.log(settings.size_ratio) * chances)
            designs[t] = emphasized(own, (logs - logs.max()).exp(), of_spike=False)
            prior = SubsetPrior.of(designs[t], settings.size_ratio)
            targets[t] = replace(runs.targets[t], prior=prior, start=outcomes[t].supports)
    if not targets:
        return runs
    sampling = run_sampler(f"{FINAL_RUN}_shared", design, targets, settings, driver)
    outcomes |= {each.response: each for each in sampling.outcomes}
    text = f"The fit favoured features that the targets share, in {len(targets)} of them."
    notes = (Finding("shared_features", text),)
    return Runs(
        {**runs.targets, **targets}, tuple(outcomes.values()), runs.samples, 1.0, notes, designs
    )


def _usual_log_odds(prior: SubsetPrior, inclusion: Tensor) -> Tensor:
    """Return about each feature's log prior odds (t, p), beside a support of the usual size."""
    sizes = inclusion.sum(1, keepdim=True).round().clamp_max(prior.max_size - 1)
    logs = (prior.birth_ratio(sizes) / (sizes + 1)).log()
    return prior.tilt(logs.repeat(1, prior.num_features + 1))[:, :-1]


def _credits(design: Design, outcomes: Sequence[Outcome]) -> Tensor:
    """Return how much the evidence of each response (column) counts for each other one (row).

    Squared z-scores correlate by the square r² of the noises' correlation. So a response counts for
    1 − r², over the number of responses that say the same as it does.
    """
    assert design.compressed is not None
    rows, responses = design.compressed, [each.response for each in outcomes]
    means = torch.stack([each.estimate.mean for each in outcomes])
    errors = rows.y[responses] - means @ rows.columns[:-1]
    if rows.unexplained is not None:  # which the last of those rows only sums up
        errors = torch.cat([errors[:, :-1], rows.unexplained[responses]], dim=1)
    errors = normalize(errors, dim=1)
    squares = ((errors @ errors.T).square() - 1 / design.statistics.residual_dof).relu_()
    return (1 - squares.fill_diagonal_(1)) / squares.sum(0)


def _lent_chances(inclusion: Tensor, usual: Tensor, credits: Tensor) -> Tensor | None:
    """Return what the other responses add to each feature's prior probability (t, p), if anything.

    `usual` are the log odds that it has without them.
    """
    evidence = inclusion.clamp(1e-12, 1 - _SUREST).logit() - usual  # log B
    alone = usual.sigmoid()
    steps = torch.arange(_NUM_SHARES, device=usual.device)[:, None].double() / (_NUM_SHARES - 1)
    shares = 0.5 * min(1, 2 / usual.shape[1]) ** steps

    chances = alone.clamp_min(usual.new_tensor([0.0, *_CHANCES])[:, None, None])  # (a, t, p)
    # Each response's log likelihood if a feature is common, against that if it is not.
    ratios = (chances * evidence.expm1()).log1p() - (alone * evidence.expm1()).log1p()
    weights = credits.amax(0)
    totals = (weights @ ratios)[:, None]
    fits = torch.logaddexp(shares.log() + totals, (-shares).log1p()).sum(2)  # (a, ρ)
    # The same grid fits well too if each response merely has more features than its odds suggest.
    apart = torch.stack([(share * ratios.expm1()).log1p().sum(2) @ weights for share in shares])
    if not fits.max() - apart.max() > _LEAST_EVIDENCE:
        return None
    best, share = divmod(int(fits.argmax()), _NUM_SHARES)
    is_common = (shares[share].logit() + credits @ ratios[best]).sigmoid()
    # A response may share less than the others do, so each has its own a.
    own = (is_common * ratios.expm1()).log1p().sum(2).softmax(0)[..., None]
    return is_common * ((own * chances).sum(0) - alone)
