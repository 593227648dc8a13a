"""One Lightning module for the `Trainer` of `pytorch_lightning` and for that of `lightning`.

The two packages are copies of one another, and each refuses the other's modules.
"""

import inspect
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl
from torch import nn


class _TrainersOwn:
    """A method that is taken from the package of the module's trainer.

    A trainer tells whether a hook is overridden by comparing it with that of its own package.
    """

    def __init__(self, name: str, unified: Any) -> None:
        self._name, self._unified = name, unified

    def __get__(self, module: Any, owner: type) -> Any:
        trainer = None if module is None else vars(module).get("_trainer")
        package = self._unified if isinstance(trainer, self._unified.Trainer) else pl
        return getattr(package.LightningModule, self._name).__get__(module, owner)


def _base_class() -> type:
    try:
        from lightning import pytorch as unified
    except ImportError:
        return pl.LightningModule
    bases = pl.LightningModule, unified.LightningModule
    names = [
        name
        for name in dir(pl.LightningModule)
        if not hasattr(nn.Module, name)
        and all(inspect.isfunction(inspect.getattr_static(base, name, None)) for base in bases)
    ]
    methods = {name: _TrainersOwn(name, unified) for name in names}
    return type("ForBothTrainers", bases, {"__module__": __name__, **methods})


if TYPE_CHECKING:
    ForBothTrainers = pl.LightningModule
else:
    ForBothTrainers = _base_class()
