"""The loss of a batch: its mean squared error, or its mean cross-entropy."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from .._inputs.batches import Batch


def batch_loss(predictions: Tensor, batch: Batch, classifies: bool) -> Tensor:
    """The mean over the rows of w times the loss of `predictions` (m, t). With no rows it is 0.

    A classifier's are logits, and its `batch.y` (m, 1) holds each row's class.
    """
    loss: Callable[..., Tensor]
    if not classifies:
        loss, y = mse_loss, batch.y
    elif predictions.shape[1] == 1:
        loss, y = binary_cross_entropy_with_logits, batch.y.to(predictions.dtype)
    else:
        loss, y = cross_entropy, batch.y[:, 0].long()
    if batch.weights is None and len(y):
        return loss(predictions, y)  # quicker, as one operation
    losses = loss(predictions, y, reduction="none")
    if batch.weights is not None:
        losses = losses.movedim(0, -1) * batch.weights.to(losses)
    return losses.sum() / max(1, losses.numel())
