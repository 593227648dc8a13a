"""Dictionaries: modules from inputs (n, d) to named features (n, p).

Any module will do as a dictionary, and so will a list or dict of modules. The ones here also
name their features, and `load` rebuilds them without being given their code.
"""

from ._blocks import Frozen
from ._fixed import Fourier, Polynomial, Spline, Wavelet
from ._hinges import Hinges
from ._learned import MLP, RBF

__all__ = ["MLP", "RBF", "Fourier", "Frozen", "Hinges", "Polynomial", "Spline", "Wavelet"]
