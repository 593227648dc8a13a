"""Train an aggregator's dictionary with Lightning, and then fit and calibrate the aggregator.

The aggregator is the sparse linear model, and its dictionary is the module that maps the inputs to
its features. `DictionaryTraining` has the training loop, and `AggregatorModule` adds the fit at its
end. The base class turns `automatic_optimization` off if the dictionary has nothing to train.

Lightning is published twice, as `pytorch_lightning` and as `lightning`. The two packages are copies
of one another, and the `Trainer` of each refuses the other's modules. So this file first builds a
base class that both accept.
"""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl
from torch import nn

from ._modules.aggregator import run_fit, settings_of
from ._support.hardware import Ranks
from ._support.messages import warn
from ._training import DictionaryTraining

__all__ = ["AggregatorModule"]


class _TrainersOwn:
    """A descriptor that takes the method `name` from the package of the module's trainer.

    A trainer tells whether a hook is overridden by comparing it with that of its own package, so
    the other package's empty hooks would all count as overridden. `unified` is `lightning.pytorch`.
    Without a trainer, the method is that of `pytorch_lightning`.
    """

    def __init__(self, name: str, unified: Any) -> None:
        self._name, self._unified = name, unified

    def __get__(self, module: Any, owner: type) -> Any:
        trainer = None if module is None else vars(module).get("_trainer")
        package = self._unified if isinstance(trainer, self._unified.Trainer) else pl
        return getattr(package.LightningModule, self._name).__get__(module, owner)


def _base_class() -> type:
    """Return a `LightningModule` class that the trainers of all installed packages accept.

    If both are installed, it derives from both, and each of Lightning's own methods is looked up in
    the package of the trainer in use.
    """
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


if TYPE_CHECKING:  # a type checker cannot follow a class that is built at run time
    ForBothTrainers = pl.LightningModule
else:
    ForBothTrainers = _base_class()


class AggregatorModule(DictionaryTraining, ForBothTrainers):
    """A Lightning module that trains the dictionary, then fits and calibrates the aggregator.

    Give `Trainer.fit` a training and a validation loader of (x, y) or (x, y, weight) batches,
    or of dicts that hold y under "labels", "label", "targets", "target" or "y". The trainer may be
    that of `pytorch_lightning` or of `lightning`.

    Training stops early when `val_loss` no longer falls, unless the trainer has an
    `EarlyStopping` of its own. The best state is then restored, the posterior is sampled on
    the training rows, and `calibrate` is called on the validation rows. A dictionary with
    nothing to train is only fitted. Under a callback that averages weights, training does not stop
    by itself, and the average is what is fitted.

    Args:
        aggregator: The model. It is changed in place.
        optimizer: A function from parameters to an optimizer, such as
            `partial(torch.optim.SGD, lr=0.1)`. The default is AdamW at a rate of 0.003.
        lr_scheduler: A function from that optimizer to a scheduler, which steps once an epoch and
            may watch `val_loss`. It can also return one of Lightning's scheduler configurations,
            such as `{"scheduler": ..., "interval": "step"}`.
    """

    def setup(self, stage: str) -> None:
        """Refuse any setting that the final fit would, before time is spent on training."""
        super().setup(stage)
        if stage == "fit":
            settings_of(self.aggregator, Ranks(size=self.trainer.world_size))

    def on_train_end(self) -> None:
        """Restore the best state, fit on the training rows, and calibrate on held-out ones."""
        super().on_train_end()
        # On several devices a loader gives only a share of the rows, and `_whole` undoes that.
        model, loader = self.aggregator, self._whole(self.trainer.train_dataloader)
        ranks = Ranks(self.global_rank, self.trainer.world_size, self.device)
        run_fit(model, loader, ranks=ranks)  # `model.fit`, shared between the processes
        held_out = self.trainer.val_dataloaders
        if held_out is not None:
            # A list is one of loaders, of which the first is used, unless its items are batches.
            if isinstance(held_out, list) and not isinstance(held_out[0], list | tuple | Mapping):
                held_out = held_out[0]
            model.calibrate(self._whole(held_out))
        elif self.automatic_optimization:  # the dictionary was trained on the rows of the fit
            warn(
                "There was no validation loader, so the intervals are too narrow. "
                "Call aggregator.calibrate(x, y) on rows that the dictionary has not seen."
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Warn if a checkpoint without a fit is about to discard the aggregator's present fit.

        This applies to `Trainer.validate`, `test` and `predict`. Resumed training fits anew.
        """
        super().on_load_checkpoint(checkpoint)
        has_fit, stores_fit = (
            any(key.startswith("aggregator.fitted.") for key in state)
            for state in (self.state_dict(), checkpoint["state_dict"])
        )
        is_evaluating = self._trainer is not None and self.trainer.state.fn != "fit"
        if has_fit and not stores_fit and is_evaluating:
            warn(
                "This checkpoint was written during training, and loading it discards the "
                "aggregator's fit. To keep that, pass the module and no ckpt_path, as in "
                "trainer.test(module, loader). To get it back, call aggregator.fit and calibrate."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the posterior in a checkpoint written after training with averaged weights."""
        super().on_save_checkpoint(checkpoint)
        if self.trainer.state.finished and "current_model_state" in checkpoint:
            # The averaging callback has put in its own copy, which lacks the posterior.
            checkpoint["state_dict"] = checkpoint["current_model_state"]
