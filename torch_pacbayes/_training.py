"""Train a dictionary with Lightning, for `AggregatorModule` and for the `train` command."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

from ._inputs.batches import make_source, split_batch
from ._modules.gibbs import GibbsAggregator
from .dictionaries._adapting import adapted, is_learned
from .dictionaries._evaluation import evaluating

# Training stops once the validation loss has gone this long without a new best, by both counts.
_PATIENCE_CHECKS, _PATIENCE_STEPS = 20, 1500


class DictionaryTraining(pl.LightningModule):
    """A Lightning module that trains through `aggregator.loss`, and keeps the best parameters."""

    def __init__(
        self,
        aggregator: GibbsAggregator,
        *,
        optimizer: Callable[[Iterable[nn.Parameter]], Any] | None = None,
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
        self.aggregator = aggregator
        self._make_optimizer = optimizer or partial(torch.optim.AdamW, lr=3e-3)
        self._num_data = 1
        self._best: dict[str, Any] | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self.aggregator(x)

    def configure_optimizers(self) -> Any:
        self.automatic_optimization = is_learned(self.aggregator)
        parameters = [p for p in self.aggregator.parameters() if p.requires_grad]
        return self._make_optimizer(parameters) if parameters else None

    def on_train_start(self) -> None:
        """Count the rows, and show the dictionary their range."""
        with evaluating(self.aggregator, self.device):
            source = make_source(self._whole(self.trainer.train_dataloader), None)
            source.require_passes("training takes many")
            self._num_data = sum(len(batch.x) for batch in source)
            with adapted(self.aggregator.dictionary, (batch.x.to(self.device) for batch in source)):
                pass

    def training_step(self, batch: Any) -> Tensor | None:
        if not self.automatic_optimization:
            self.trainer.should_stop = True
            return None
        return self._logged_loss("train_loss", batch)

    def validation_step(self, batch: Any) -> None:
        self._logged_loss("val_loss", batch)

    def on_validation_end(self) -> None:
        if self.trainer.sanity_checking or self.trainer.state.fn != "fit":
            return
        loss, best = float(self.trainer.callback_metrics["val_loss"]), self._best
        if best is None or loss < best["loss"]:
            state = copy.deepcopy(self.aggregator.state_dict())
            self._best = {"loss": loss, "state": state, "step": self.global_step, "checks": 0}
            return
        best["checks"] += 1
        is_stale = self.global_step - best["step"] >= _PATIENCE_STEPS
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if not any(isinstance(callback, EarlyStopping) for callback in callbacks):
            self.trainer.should_stop |= is_stale and best["checks"] >= _PATIENCE_CHECKS

    def on_train_end(self) -> None:
        if self._best is not None:
            self.aggregator.load_state_dict(self._best["state"])
        self._best = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best_aggregator"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint.get("best_aggregator")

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
