"""Sparse regression with exponential weights (Alquier and Lounici, 2011), as PyTorch modules."""

from . import _aliases, datasets, dictionaries, functional, samplers, theory
from ._modules.exponential_weights import ExponentialWeightsAggregator
from ._modules.gibbs import GibbsAggregator
from ._modules.linear import GibbsLinear
from ._modules.saving import load, save
from ._posterior.posterior import Posterior
from ._support.messages import ConvergenceWarning

__all__ = [
    "ConvergenceWarning",
    "ExponentialWeightsAggregator",
    "GibbsAggregator",
    "GibbsLinear",
    "Posterior",
    "datasets",
    "dictionaries",
    "functional",
    "load",
    "samplers",
    "save",
    "theory",
]

_aliases.register()
