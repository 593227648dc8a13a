"""Dictionaries: modules that map inputs (n, d) to the features (n, p) of a linear model.

Any module will do as a dictionary, and so will a list or dict of modules. The built-in ones also
name their features, and `load` rebuilds them without being given their code. `Frozen` is apart from
those: it turns a trained model of yours into features.
"""

from ._blocks import Frozen
from ._fixed import Fourier, Polynomial, Spline, Wavelet
from ._hinges import Hinges
from ._learned import MLP, RBF

__all__ = ["MLP", "RBF", "Fourier", "Frozen", "Hinges", "Polynomial", "Spline", "Wavelet"]
