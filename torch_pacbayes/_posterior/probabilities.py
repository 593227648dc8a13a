"""A classifier's predictions: each class's probability, its interval, and sets of classes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.numerics import chunks
from .conformal import conformal_quantile
from .readout import Readout
from .summary import Summary

_MOST_DRAWS = 1024
_LOG_TEMPERATURE_STEP, _NUM_STEPS = 0.025, 120  # each way from a temperature of 1
_LEAST_PROBABILITY = 1e-300


def class_logits(outputs: Tensor) -> Tensor:
    """A logit for each class (..., classes). One output alone is that of the second of two."""
    return pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs


def logit_draws(
    summary: Summary, readout: Readout, features: Tensor, margin: float | None
) -> Iterator[Tensor]:
    """Yield draws (draws, rows, classes) of the logits at `features` (r, p), for chunks of rows."""
    num_chains, length = summary.estimates[0].noise_draws.shape
    stride = -(-length // max(1, _MOST_DRAWS // num_chains))
    estimates = [each.thinned(stride) for each in summary.estimates]
    # The same for every row, so that no prediction depends on the rest of its batch.
    shape = len(estimates), estimates[0].noise_draws.numel(), 1
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    noise = noise.to(features.device)
    for part in chunks(max(1, len(features)), noise.numel() // 4):
        outputs = []
        for k, view in enumerate(readout.views(features[part], margin)):
            points, bases = summary.reduce(view)
            offsets = bases[:, k] + summary.responses.center[k]
            outputs.append(estimates[k].draws_at(points, noise[k]) + offsets)
        yield class_logits(torch.stack(outputs, dim=2))


def mean_probabilities(draws: Iterable[Tensor], temperature: float) -> Tensor:
    """The mean probabilities (r, classes), to the power 1/`temperature` and summing to 1."""
    return _tempered(torch.cat([_mean_of(each) for each in draws]), temperature).exp()


def _mean_of(draws: Tensor) -> Tensor:
    """The mean softmax of N `draws`, and of one more that stands for their tails.

    Far from the training rows each draw is all but certain, and a class that none of them picks
    would get far less than the 1/N that they can resolve. The further draw is the mean of the
    logits, softened by their variance v as a normal law's would be: divided by √(1 + πv/8).
    """
    count, _, num_classes = draws.shape
    centered = draws - draws.mean(2, keepdim=True)
    mean = centered.mean(0)
    # That of the difference between two classes.
    variance = 2 * (centered - mean).square().mean(0).sum(1, keepdim=True) / (num_classes - 1)
    softened = (mean / (1 + math.pi / 8 * variance).sqrt()).softmax(1)
    return (draws.softmax(2).sum(0) + softened) / (count + 1)


def probability_intervals(draws: Iterable[Tensor], temperature: float, level: float) -> Tensor:
    """The central intervals (2, r, classes) of the probabilities."""
    parts = []
    for each in draws:
        ordered = (each / temperature).softmax(2).sort(0).values
        tail = int(len(ordered) * (1 - level) / 2)
        parts.append(ordered[[tail, -1 - tail]])
    return torch.cat(parts, dim=1)


def class_sets(probabilities: Tensor, scores: Tensor | None, level: float) -> Tensor:
    """Which classes (..., classes) make a set that holds a row's own with probability `level`.

    Conformal `scores` (1, n) are held-out rows' −P(own class), and the set has each class that
    scores no higher than their quantile. Without them it is the fewest that sum to `level`.
    """
    if scores is not None:
        return -probabilities <= conformal_quantile(scores[0], level)
    ordered, order = probabilities.sort(dim=-1, descending=True, stable=True)
    is_needed = ordered.cumsum(-1) - ordered < level
    return torch.zeros_like(is_needed).scatter_(-1, order, is_needed)


def calibrated_classes(
    summary: Summary, probabilities: Tensor, own: Tensor, counts: Tensor, method: str
) -> Summary:
    """A copy of `summary` that suits held-out rows of these classes `own` (n,) and `counts`.

    Their `probabilities` (n, classes) are those at a temperature of 1.
    """
    if method == "conformal":
        if counts.min() < counts.max():
            raise ValueError(
                "Conformal sets take no sample_weight, since their guarantee is for rows that "
                "count alike. Leave it out."
            )
        chances = _tempered(probabilities, summary.temperature).exp().gather(1, own[:, None])
        return replace(summary, scores=(-chances.T).sort(1).values)
    return replace(
        summary, temperature=best_temperature(probabilities, own, counts)[0], scores=None
    )


def best_temperature(probabilities: Tensor, own: Tensor, counts: Tensor) -> tuple[float, float]:
    """The likeliest temperature of held-out rows, and the log density that it gains over 1.

    Its log has a standard normal prior, without which rows that are all right would give 0.
    """
    steps = torch.arange(-_NUM_STEPS, _NUM_STEPS + 1, dtype=counts.dtype, device=own.device)
    logs = steps * _LOG_TEMPERATURE_STEP
    fits = [
        _tempered(probabilities, each).gather(1, own[:, None]).T @ counts for each in logs.exp()
    ]
    densities = torch.cat(fits) - logs.square() / 2
    return float(logs[densities.argmax()].exp()), float(densities.max() - densities[_NUM_STEPS])


def _tempered(probabilities: Tensor, temperature: Tensor | float) -> Tensor:
    """The log probabilities at a `temperature`."""
    return (probabilities.clamp_min(_LEAST_PROBABILITY).log() / temperature).log_softmax(1)
