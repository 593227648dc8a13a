"""Train an aggregator's dictionary, the module that maps its inputs to features, with Lightning.

Each training step calls `aggregator.loss`, which moves the aggregator's coefficients itself, and
leaves the dictionary's parameters to the optimizer. Training stops early once the validation loss
no longer falls, and the best state is then restored. Sampling the posterior afterwards is left to
the two users of this class, `AggregatorModule` and the `train` command.

Lightning's flag `automatic_optimization` also records whether there is anything to train. If the
dictionary has no trainable parameter, the flag is off and training stops at its first batch.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

from ._design.rows import FeatureRows
from ._fitting.settings import is_classifier
from ._inputs.arrays import Data
from ._inputs.batches import inputs_of, split_batch
from ._inputs.labels import Labels
from ._inputs.sources import make_source
from ._modules.gibbs import GibbsAggregator
from ._storage.migrations import with_added_attributes
from ._support.hardware import require_float64
from .dictionaries._blocks import evaluating, has_body
from .dictionaries._structure import adapted, is_learned

# Training stops once the validation loss has had no new best for this many validations and also
# this many steps. Counting validations alone would stop too soon on a small data set.
_PATIENCE_CHECKS, _PATIENCE_STEPS = 20, 1500
# The names of Lightning's callbacks that average weights. Under one, the average is what is kept.
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


class DictionaryTraining(pl.LightningModule):
    """A Lightning module that trains through `aggregator.loss`, and keeps the best parameters.

    `optimizer` is a function from parameters to an optimizer, by default AdamW. `lr_scheduler` is a
    function from that optimizer to a scheduler, or to one of Lightning's scheduler configurations.
    """

    def __init__(
        self,
        aggregator: GibbsAggregator,
        *,
        optimizer: Callable[[Iterable[nn.Parameter]], Any] | None = None,
        lr_scheduler: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(aggregator, GibbsAggregator):
            raise ValueError(
                f"AggregatorModule trains a GibbsAggregator, not a {type(aggregator).__name__}. "
                "Train the dictionary inside one, and then pass it on."
            )
        if optimizer is not None and not callable(optimizer):
            raise ValueError(
                "optimizer must be a function from parameters to an optimizer, such as "
                "functools.partial(torch.optim.Adam, lr=0.001)."
            )
        if lr_scheduler is not None and not callable(lr_scheduler):
            raise ValueError(
                "lr_scheduler must be a function from an optimizer to a scheduler, such as "
                "functools.partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=100)."
            )
        self.aggregator, self._make_scheduler = aggregator, lr_scheduler
        self._make_optimizer = optimizer or partial(torch.optim.AdamW, lr=3e-3)
        self._num_data = 1  # the training rows, once they are counted. No evaluation needs them.
        # The best validation so far: its "loss", "state" and "step", and the "checks" since then.
        self._best: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_added_attributes(self, state))

    def forward(self, x: Data) -> Tensor:
        """Return the aggregator's prediction."""
        return self.aggregator(x)

    def setup(self, stage: str) -> None:
        """Refuse a device without float64, which the posterior will need after the training."""
        if stage == "fit":
            require_float64(self.trainer.strategy.root_device)

    def configure_optimizers(self) -> Any:
        """Make the optimizer and any scheduler, or neither if there is nothing to train.

        By default a scheduler watches `val_loss`, and one that waits for a plateau steps only in
        the epochs that validate.
        """
        self.automatic_optimization = is_learned(self.aggregator)
        parameters = [p for p in self.aggregator.parameters() if p.requires_grad]
        if not parameters:
            return []  # Lightning warns of None
        optimizer = self._make_optimizer(parameters)
        if self._make_scheduler is None:
            return optimizer
        made = self._make_scheduler(optimizer)
        settings = made if isinstance(made, Mapping) else {"scheduler": made}
        defaults: dict[str, Any] = {"monitor": "val_loss"}
        if isinstance(settings.get("scheduler"), torch.optim.lr_scheduler.ReduceLROnPlateau):
            defaults["frequency"] = self.trainer.check_val_every_n_epoch or 1
        return {"optimizer": optimizer, "lr_scheduler": {**defaults, **settings}}

    def on_train_start(self) -> None:
        """Adapt the dictionary to the range of the training inputs, and count the rows.

        A classifier that is to be trained has its labels checked here, before any time is spent.
        """
        dictionary, loader = self.aggregator.dictionary, self._whole(self.trainer.train_dataloader)
        with evaluating(self.aggregator, self.device):
            labels = Labels() if is_classifier(self.aggregator.likelihood) else None
            source = make_source(loader, None, has_body=has_body(dictionary), labels=labels)
            source.require_passes("training takes many")  # refuses an iterator that is read once
            with adapted(dictionary, source.for_adapting(self.device)):
                self._num_data = FeatureRows(source, dictionary, self.device).count()
                if labels and self.automatic_optimization:
                    labels.require_numbers()  # `loss` takes only the classes 0, 1, 2, …
        if self.global_step == 0:
            # An averaging callback copied the module before it had seen data, when lazy parameters
            # had no shape, so it must copy it again.
            for callback in self._callbacks(*_AVERAGING):
                callback.setup(self.trainer, self, "fit")

    def training_step(self, batch: Any) -> Tensor | None:
        """Return the batch's loss, or stop the training if there is nothing to train."""
        if not self.automatic_optimization:
            self.trainer.should_stop = True
            return None
        return self._logged_loss("train_loss", batch)

    def validation_step(self, batch: Any) -> None:
        """Log `val_loss`, except while fitting a classifier that has nothing to train."""
        # Such a classifier takes labels of any kind, and `loss` takes only numbered classes.
        is_only_fitted = self.trainer.state.fn == "fit" and not self.automatic_optimization
        if not (is_only_fitted and is_classifier(self.aggregator.likelihood)):
            self._logged_loss("val_loss", batch)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._logged_loss("test_loss", batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(inputs_of(batch))

    def on_validation_end(self) -> None:
        """Remember the state if `val_loss` is the best yet, or else stop once patience runs out.

        A trainer with an `EarlyStopping` of its own decides for itself when to stop. Under a
        callback that averages weights, nothing is remembered and nothing stops.
        """
        is_fitting = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        if not (is_fitting and self.automatic_optimization) or self._callbacks(*_AVERAGING):
            return
        loss, best = float(self.trainer.callback_metrics["val_loss"]), self._best
        if best is None or loss < best["loss"]:
            state = copy.deepcopy(self.aggregator.state_dict())
            self._best = {"loss": loss, "state": state, "step": self.global_step, "checks": 0}
            return
        best["checks"] += 1
        is_stale = self.global_step - best["step"] >= _PATIENCE_STEPS
        if not self._callbacks("EarlyStopping"):
            self.trainer.should_stop |= is_stale and best["checks"] >= _PATIENCE_CHECKS

    def on_train_end(self) -> None:
        """Restore the best state, unless a callback has put in its average of the weights."""
        if self._best is not None and not self._callbacks(*_AVERAGING):
            self.aggregator.load_state_dict(self._best["state"])
        self._best = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the best state too, so that a resumed run can still go back to it."""
        checkpoint["best_aggregator"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint.get("best_aggregator")

    def _callbacks(self, *kinds: str) -> list[Any]:
        """Return the trainer's callbacks that derive from a class with one of these names.

        Names are compared, since `pytorch_lightning` and `lightning` each have their own classes.
        """
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return [c for c in callbacks if any(base.__name__ in kinds for base in type(c).__mro__)]

    def _whole(self, loader: Any) -> Any:
        """Return a loader that gives all of the data in this process.

        On one device that is `loader` itself. On several, Lightning gives each process only a
        share, padded with repeats, so a new loader goes once through the dataset, in order.
        """
        if self.trainer.world_size == 1:
            return loader
        if type(getattr(loader, "sampler", None)) is not DistributedSampler:
            raise ValueError(
                "On several devices AggregatorModule needs plain DataLoaders over all the rows, "
                "which Lightning then splits. Drop their own sampler, and leave "
                "use_distributed_sampler on."
            )
        return DataLoader(
            loader.dataset,
            loader.batch_size,
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
        )

    def _logged_loss(self, name: str, batch: Any) -> Tensor:
        """Return the batch's loss, and log its mean over the epoch and all devices as `name`."""
        x, y, weights = split_batch(batch)
        loss = self.aggregator.loss(x, y, self._num_data, weights)
        self.log(
            name,
            loss,
            on_step=False,
            on_epoch=True,
            prog_bar=True,
            batch_size=len(y),
            sync_dist=True,
        )
        return loss
