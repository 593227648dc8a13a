"""The choice of a classifier's inverse temperature λ, where its classes nearly separate.

Many different fits then separate the training rows, and the ordinary posterior, at λ = n, spreads
over them all. Its average can be unsure even where nearly all of them agree, and predicts worse
than one central fit. Two things help, and a cross-validation chooses between them:

- a *temperature* T under 1, which sharpens the mean probabilities;
- a *cold* posterior, at a λ several times as large, which `ClassTarget.cooled` describes.

One short *pilot* run serves all the folds: each chain gives the rows of one fold a weight of zero,
and then predicts them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._design.design import Design
from .._model.class_target import NUM_FOLDS, ClassTarget
from .._model.target import Target
from .._posterior.calibration import best_temperature, class_logits, mean_softmax
from .._posterior.summary import Finding, Outcome
from .._support.tensors import normal
from ..samplers._langevin import ProjectedLangevin
from ..samplers._sampler import Sampler

Pilot = Callable[[Target, Sampler], Sequence[Outcome]]
"""A function that samples a target in a pilot run, and gives each logit's outcome."""

_COLDNESSES = 4.0, 16.0, 64.0  # values of λ/n
_NUM_DRAWS = 8  # of pairs, by which a cold posterior is judged
# What a further step from ordinary Bayes must add to the held-out rows' log likelihood. Chance
# seldom gives so much.
_LEAST_GAIN = 2.5
# A pilot's chains, steps and warm-up, if a chain's logits take under so much work, and otherwise.
_SMALL_WORK, _SMALL_PILOT, _LARGE_PILOT = 2e5, (4 * NUM_FOLDS, 30, 20), (NUM_FOLDS, 8, 14)


def validated(
    target: ClassTarget, design: Design, pilot: Pilot
) -> tuple[Target, float, tuple[Finding, ...]]:
    """Return a classifier's `target` at the λ that validation chooses, its temperature and a note.

    The choice is the nearest to ordinary Bayes of those that are about as good as the best.
    """
    assert design.classes is not None
    entropy, weights = target.cross_entropy, design.classes.weights
    own = class_logits(entropy.y.T).argmax(1)
    if not _nearly_separates(target, own):
        return target, 1.0, ()
    folds = _folds(design, own)
    # Features that were trained on these rows flatter every fold, which would sharpen them too far.
    module = design.rows.dictionary
    is_trained = design.rows.is_layer or (module is not None and bool(list(module.parameters())))
    may_sharpen = target.is_wide or not is_trained
    blinded = replace(target, folds=folds)
    sampler = ProjectedLangevin(*(_SMALL_PILOT if target.work < _SMALL_WORK else _LARGE_PILOT))

    def scores(draws: Tensor) -> tuple[float, float, float]:
        """Return the held-out log likelihood as it is and at the best temperature, and that.

        `draws` (chains, draws, K, M) are coordinates, and chain c did not see fold c mod 4.
        """
        chances = weights.new_empty(len(own), max(2, target.num_outputs))
        for fold in range(NUM_FOLDS):
            logits = draws[fold::NUM_FOLDS].flatten(0, 1) @ entropy.basis[:, folds == fold]
            chances[folds == fold] = mean_softmax(class_logits(logits.mT).permute(1, 2, 0))
        temperature, gain = best_temperature(chances, own, weights) if may_sharpen else (1.0, 0.0)
        plain = float(chances.gather(1, own[:, None])[:, 0].clamp_min(1e-300).log() @ weights)
        return plain, plain + gain, temperature

    points = (o.estimate.draws.logit_coordinates(target.columns) for o in pilot(blinded, sampler))
    plain, sharp, temperature = scores(torch.stack(list(points), dim=2))
    options = [(plain, target, 1.0), *[(sharp, target, temperature)] * (temperature < 1)]
    if target.learns_spike and target.learns_radius:  # or else the user has chosen the prior
        # A cold posterior is nearly normal, so it needs no chains here.
        mode, variances = blinded.cold_mode()
        noise = normal(torch.Generator(mode.device).manual_seed(0), mode, _NUM_DRAWS, *mode.shape)
        noise = (torch.cat([noise, -noise]) * variances.sqrt()).transpose(0, 1)
        for coldness in _COLDNESSES:
            _, sharp, temperature = scores(mode[:, None] + noise / coldness**0.5)
            options.append((sharp, target.cooled(coldness), temperature))
    best = max(score for score, _, _ in options)
    _, chosen, temperature = next(each for each in options if not each[0] < best - _LEAST_GAIN)
    text = (
        f"The classes nearly separate, and validation chose an inverse temperature of "
        f"{chosen.coldness:g} times the number of rows, on all the features. The intervals are "
        "narrower for that. The inclusion is still that of ordinary Bayes."
    )
    return chosen, temperature, (Finding("cold_posterior", text),) * (chosen.coldness > 1)


def _folds(design: Design, own: Tensor) -> Tensor:
    """Deal the rows into folds (n,): whole groups, periods, or else a share of every class."""
    assert design.gathered is not None
    kinship = design.rows.source.kinship.take(design.gathered.numbers)
    for labels in (kinship.groups, kinship.times):
        if labels is not None and len(distinct := labels.unique()) >= NUM_FOLDS:
            ranks = torch.searchsorted(distinct, labels).to(own.device)
            return (
                ranks % NUM_FOLDS
                if labels is kinship.groups
                else ranks * NUM_FOLDS // len(distinct)
            )
    return own.argsort(stable=True).argsort() % NUM_FOLDS


def _nearly_separates(target: ClassTarget, own: Tensor) -> bool:
    """Say whether linear discriminant analysis puts few rows in a class that is not their `own`.

    Few is under an eighth of the rows, and under one for every two coefficients.
    """
    basis, counts = target.cross_entropy.basis, target.counts
    members = torch.nn.functional.one_hot(own).T * counts
    means = members @ basis.T / members.sum(1, keepdim=True)
    scatter = basis * counts @ basis.T - means.T * members.sum(1) @ means
    scatter.diagonal().add_(1e-6 * counts.mean())
    slopes = torch.linalg.solve(scatter / counts.sum(), means.T).T
    scores = slopes @ basis + (members.sum(1).log() - (slopes * means).sum(1) / 2)[:, None]
    errors = int((scores.argmax(0) != own).sum())
    return errors < min(len(own) / 8, len(target.spectrum) * target.dimension / 2)
