"""Train a dictionary with Lightning, for `AggregatorModule` and for the `train` command."""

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

# Training stops once the validation loss has gone this long without a new best, by both counts.
_PATIENCE_CHECKS, _PATIENCE_STEPS = 20, 1500
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


class DictionaryTraining(pl.LightningModule):
    """A Lightning module that trains through `aggregator.loss`, and keeps the best parameters."""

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
        self._num_data = 1
        self._best: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_added_attributes(self, state))

    def forward(self, x: Data) -> Tensor:
        """The aggregator's prediction."""
        return self.aggregator(x)

    def setup(self, stage: str) -> None:
        if stage == "fit":  # now, and not once the training is over
            require_float64(self.trainer.strategy.root_device)

    def configure_optimizers(self) -> Any:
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
        """Show the dictionary the range of the rows, and count them."""
        dictionary, loader = self.aggregator.dictionary, self._whole(self.trainer.train_dataloader)
        with evaluating(self.aggregator, self.device):
            labels = Labels() if is_classifier(self.aggregator.likelihood) else None
            source = make_source(loader, None, has_body=has_body(dictionary), labels=labels)
            source.require_passes("training takes many")
            with adapted(dictionary, source.for_adapting(self.device)):
                self._num_data = FeatureRows(source, dictionary, self.device).count()
                if labels and self.automatic_optimization:  # now, and not after the training
                    labels.require_numbers()
        if self.global_step == 0:
            # They copied the module before it had seen data, when lazy parameters had no shape.
            for callback in self._callbacks(*_AVERAGING):
                callback.setup(self.trainer, self, "fit")

    def training_step(self, batch: Any) -> Tensor | None:
        if not self.automatic_optimization:
            self.trainer.should_stop = True
            return None
        return self._logged_loss("train_loss", batch)

    def validation_step(self, batch: Any) -> None:
        # A classifier that is only fitted takes any labels, and `loss` would not.
        is_only_fitted = self.trainer.state.fn == "fit" and not self.automatic_optimization
        if not (is_only_fitted and is_classifier(self.aggregator.likelihood)):
            self._logged_loss("val_loss", batch)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._logged_loss("test_loss", batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(inputs_of(batch))

    def on_validation_end(self) -> None:
        if self.trainer.sanity_checking or self.trainer.state.fn != "fit":
            return
        if not self.automatic_optimization:
            return
        if self._callbacks(*_AVERAGING):  # the weights to keep are then the callback's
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
        if self._best is not None and not self._callbacks(*_AVERAGING):
            self.aggregator.load_state_dict(self._best["state"])
        self._best = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_aggregator"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint.get("best_aggregator")

    def _callbacks(self, *kinds: str) -> list[Any]:
        """The trainer's callbacks of these classes, by name, since each package has its own."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return [c for c in callbacks if any(base.__name__ in kinds for base in type(c).__mro__)]

    def _whole(self, loader: Any) -> Any:
        """A loader of every row once. A rank's own has a share, padded with repeats."""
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
