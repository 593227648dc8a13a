"""Sparse regression with exponential weights (Alquier and Lounici, 2011), as PyTorch modules."""

from . import dictionaries, functional, samplers, theory
from ._core.draws import ConvergenceWarning
from ._core.posterior import Posterior
from ._modules.exponential_weights import ExponentialWeightsAggregator
from ._modules.gibbs import GibbsAggregator
from ._modules.linear import GibbsLinear
from ._modules.saving import load, save

__all__ = [
    "ConvergenceWarning",
    "ExponentialWeightsAggregator",
    "GibbsAggregator",
    "GibbsLinear",
    "Posterior",
    "dictionaries",
    "functional",
    "load",
    "samplers",
    "save",
    "theory",
]
