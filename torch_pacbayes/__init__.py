"""Sparse regression and classification by the exponential weights of Alquier and Lounici (2011)."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._storage.migrations import register_old_modules as _register_old_modules

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "CredibleSet",
    "Diagnostics",
    "ExponentialWeightsAggregator",
    "GibbsAggregator",
    "GibbsLinear",
    "ModelWarning",
    "Posterior",
    "datasets",
    "dictionaries",
    "functional",
    "load",
    "plots",
    "samplers",
    "save",
    "theory",
    "write_report",
]

# Each name is imported at its first use, so that a command can answer before torch has loaded.
_MODULE_OF = {
    "ConvergenceWarning": "._support.messages",
    "CredibleSet": "._posterior.credible_sets",
    "Diagnostics": ".samplers._diagnostics",
    "ExponentialWeightsAggregator": "._modules.exponential_weights",
    "GibbsAggregator": "._modules.gibbs",
    "GibbsLinear": "._modules.linear",
    "ModelWarning": "._support.messages",
    "Posterior": "._posterior.posterior",
    "load": "._modules.saving",
    "save": "._modules.saving",
    "write_report": "._report.page",
}

if TYPE_CHECKING:
    from . import datasets, dictionaries, functional, plots, samplers, theory
    from ._modules.exponential_weights import ExponentialWeightsAggregator
    from ._modules.gibbs import GibbsAggregator
    from ._modules.linear import GibbsLinear
    from ._modules.saving import load, save
    from ._posterior.credible_sets import CredibleSet
    from ._posterior.posterior import Posterior
    from ._report.page import write_report
    from ._support.messages import ConvergenceWarning, ModelWarning
    from .samplers._diagnostics import Diagnostics
else:

    def __getattr__(name: str) -> Any:
        """Import a public name or submodule at its first use."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name not in _MODULE_OF:
            return _import_module(f".{name}", __name__)
        globals()[name] = getattr(_import_module(_MODULE_OF[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, *(name for name in globals() if name.startswith("__"))]


_register_old_modules()
