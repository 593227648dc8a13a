"""The module paths that pickles of release 1 name, for what has moved or been renamed since."""

import sys
from dataclasses import dataclass
from functools import partial
from types import ModuleType


@dataclass
class _OldRecord:
    """Any private record of format 1. Its owner reads its fields through `upgrade`."""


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
    "dictionaries._frozen": "Frozen",
    "dictionaries._bases": "Fourier Polynomial Spline Wavelet",
}


def register() -> None:
    """Make each old path importable, with the names that a pickle may ask of it."""
    for path, names in _OLD_MODULES.items():
        module = ModuleType(f"torch_pacbayes.{path}")
        vars(module)["__getattr__"] = partial(_find, names.split())
        sys.modules[module.__name__] = module


def _find(known: list[str], name: str) -> type:
    if name not in known:
        raise AttributeError(name)
    # Not at the top, since importing the package must not import torch.
    import importlib

    homes = map(importlib.import_module, ("torch_pacbayes", "torch_pacbayes.dictionaries"))
    return next((getattr(home, name) for home in homes if name in home.__all__), _OldRecord)
