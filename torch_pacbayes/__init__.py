"""Sparse regression with exponential weights (Alquier and Lounici, 2011), as PyTorch modules."""

from . import functional, samplers
from ._core.draws import ConvergenceWarning
from ._core.posterior import Posterior
from ._modules.gibbs import GibbsAggregator
from ._modules.saving import load, save

__all__ = [
    "ConvergenceWarning",
    "GibbsAggregator",
    "Posterior",
    "functional",
    "load",
    "samplers",
    "save",
]
