"""The likelihoods by name, and what each cannot be combined with."""

from collections.abc import Sequence

import torch

from .._inputs.labels import Label
from ..samplers._base import Sampler
from .base import Likelihood
from .classes import BERNOULLI, CATEGORICAL
from .robust import ROBUST

_LIKELIHOODS = {
    "gaussian": Likelihood(),
    "robust": ROBUST,
    "bernoulli": BERNOULLI,
    "categorical": CATEGORICAL,
}


def likelihood_named(name: object) -> Likelihood:
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        names = " or ".join(f'"{each}"' for each in _LIKELIHOODS)
        raise ValueError(f"likelihood must be {names}, but got {name!r}.")
    return _LIKELIHOODS[name]


def is_classifier(name: object) -> bool:
    return likelihood_named(name).outputs is not None


def check_classes(name: str, classes: Sequence[Label]) -> None:
    """Refuse `classes` that the likelihood cannot take."""
    if outputs := likelihood_named(name).outputs:
        outputs(classes, torch.zeros(1, dtype=torch.long, device="cpu"))


def check_served(
    name: str, sampler: Sampler, num_processes: int, *, is_exponential_weights: bool = False
) -> None:
    """Refuse a likelihood where it cannot be sampled. `functional` and `theory` take none."""
    if likelihood_named(name).working_response is None:
        return
    if is_exponential_weights:
        cause = "exponential weights, which average least-squares fits"
        remedy = "GibbsAggregator (model=gibbs)"
    elif not sampler._serves_latents:
        cause, remedy = type(sampler).__name__, 'sampler="langevin"'
    elif is_classifier(name) and not getattr(sampler, "metropolis", True):
        cause, remedy = "metropolis=False", "metropolis=True"
    elif num_processes > 1:
        cause, remedy = f"rows split over {num_processes} processes", "one device"
    else:
        return
    raise ValueError(
        f'likelihood="{name}" does not work with {cause}. Use {remedy}, or likelihood="gaussian".'
    )
