"""The temperature of a classifier on a wide table, by a cross-validation inside one short run.

With more features than rows, many different fits separate the classes, and their average is unsure
even where nearly all of them agree. If rows that are held out show that clearly, the probabilities
are sharpened.
"""

from dataclasses import replace

import torch

from .._design.design import Design
from .._model.target import Target
from .._posterior.probabilities import best_temperature, class_logits
from ..samplers._langevin import ProjectedLangevin
from .sampling import run_sampler
from .settings import Settings

_NUM_FOLDS, _NUM_CHAINS, _NUM_STEPS, _NUM_WARMUP = 4, 16, 30, 20
_LEAST_GAIN = 2.5  # in the held-out rows' log likelihood, which chance alone seldom gives


def cross_validated_temperature(design: Design, target: Target, settings: Settings) -> float:
    """A temperature under 1 that the rows clearly call for, or else 1."""
    entropy = target.cross_entropy
    assert entropy is not None and design.classes is not None
    own, weights = class_logits(entropy.y.T).argmax(1), design.classes.weights
    folds = own.argsort(stable=True).argsort() % _NUM_FOLDS  # each with its share of every class
    is_held_out = folds == torch.arange(_NUM_CHAINS, device=own.device)[:, None] % _NUM_FOLDS
    blinded = replace(entropy, counts=entropy.counts * ~is_held_out[:, None])
    backend = settings.sampler._backend
    sampler = ProjectedLangevin(_NUM_CHAINS, _NUM_STEPS, _NUM_WARMUP, backend=backend)
    pilot = {0: replace(target, cross_entropy=blinded)}
    samples = run_sampler(design, pilot, replace(settings, sampler=sampler)).samples.values()

    logits = torch.stack([each.chains.coordinates() @ entropy.basis for each in samples], dim=3)
    chances = class_logits(logits).softmax(3).mean(1)  # (free chains, n, classes)
    chances = (chances * is_held_out[-len(chances) :, :, None]).sum(0)
    temperature, gain = best_temperature(chances, own, weights)
    return temperature if temperature < 1 and gain > _LEAST_GAIN else 1.0
