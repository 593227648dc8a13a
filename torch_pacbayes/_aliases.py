"""The module paths that pickles of release 1 name, for what has moved or been renamed since."""

import sys
from dataclasses import dataclass
from types import ModuleType

from ._posterior.credible_sets import CredibleSet
from ._posterior.posterior import Posterior
from ._support.messages import ConvergenceWarning
from .dictionaries import Fourier, Polynomial, Spline, Wavelet
from .samplers._diagnostics import Diagnostics


@dataclass
class _OldRecord:
    """Any private record of format 1. Its owner reads its fields through `upgrade`."""


_RESULTS = ConvergenceWarning, CredibleSet, Diagnostics, Posterior
_DICTIONARIES = Fourier, Polynomial, Spline, Wavelet
_OLD_MODULES = {
    "_core": "",
    "_core.draws": "ConvergenceWarning Diagnostics Draws",
    "_core.estimate": "Estimate",
    "_core.fit": "Fit",
    "_core.forced": "Forced",
    "_core.posterior": "Posterior",
    "_core.risk": "Risk",
    "_core.scaling": "Scaling",
    "_core.selection": "CredibleSet Selection",
    "_modules.readout": "Readout",
    "_modules.source": "Layout",
    "dictionaries._bases": "Fourier Polynomial Spline Wavelet",
}


def register() -> None:
    """Make each old path importable, with the names that a pickle may ask of it."""
    public = {kind.__name__: kind for kind in _RESULTS + _DICTIONARIES}
    for path, names in _OLD_MODULES.items():
        module = ModuleType(f"{__package__}.{path}")
        vars(module).update({name: public.get(name, _OldRecord) for name in names.split()})
        sys.modules[module.__name__] = module
