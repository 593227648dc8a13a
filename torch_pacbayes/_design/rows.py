"""The training rows as seen through the dictionary, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Source
from .._support.numerics import working_dtype
from .._support.ranks import ALONE, Ranks
from ..dictionaries._evaluation import evaluate_rows
from .statistics import Statistics


@dataclass(frozen=True)
class FeatureRows:
    """The batches of a source, with the dictionary's features in place of x, on one device."""

    source: Source
    dictionary: nn.Module | None
    device: torch.device

    def __iter__(self) -> Iterator[Batch]:
        return self.share(ALONE)

    def share(self, ranks: Ranks) -> Iterator[Batch]:
        """Yield the rows that fall to this rank, when all are dealt out in turn."""
        seen = start = 0
        for batch in self.source:
            own = torch.arange(len(batch.x))[(ranks.rank - seen) % ranks.size :: ranks.size]
            seen += len(batch.x)
            if len(own):
                batch = self._evaluate(batch if ranks.size == 1 else batch.select(own))
                if self.dictionary is not None:
                    check_finite(batch.x, "The dictionary's output", first_row=start)
                yield batch
                start += len(own)

    def take(self, rows: Tensor) -> Batch:
        return self._evaluate(self.source.take(rows))

    def _evaluate(self, batch: Batch) -> Batch:
        features = evaluate_rows(self.dictionary, batch.x.to(self.device))
        weights = None if batch.weights is None else batch.weights.to(self.device)
        return Batch(features, batch.y.to(self.device), weights)


class StreamedRows:
    """Standardized rows for one response, made on demand. The last of the p + 1 features is 0."""

    def __init__(self, rows: FeatureRows, statistics: Statistics, response: int) -> None:
        self._rows, self._statistics, self._response = rows, statistics, response
        self.num_samples = statistics.num_samples

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield every row once, as batches of features and y (m,)."""
        scaling, fits = self._statistics.responses, self._statistics.always_included.fits
        for batch in self._rows:
            y = scaling.apply(batch.y) - self._always_included(batch.x) @ fits
            yield self._features(batch), weighted(y, batch.weights)[:, self._response]

    def take(self, rows: Tensor) -> Tensor:
        """The features of any `rows`, counted from 0."""
        return self._features(self._rows.take(rows))

    def _always_included(self, features: Tensor) -> Tensor:
        scaling, index = self._statistics.features, self._statistics.always_included.index
        return (features[:, index] - scaling.center[index]) / scaling.scale[index]

    def _features(self, batch: Batch) -> Tensor:
        """Standardize a batch to float32 (m, kept + 1), in two passes: that is a step's cost."""
        scaling, slopes = self._statistics.features, self._statistics.always_included.slopes
        features = batch.x[:, scaling.kept] if len(scaling.kept) < len(scaling.scale) else batch.x
        dtype = working_dtype(features)
        center, scale = scaling.center[scaling.kept], scaling.scale[scaling.kept]
        rounded = center.to(dtype)
        result = features.new_empty(len(features), len(center) + 1, dtype=torch.float32)
        result[:, -1] = 0
        values = torch.sub(features, rounded, out=result[:, :-1])
        torch.addcmul(((rounded - center) / scale).float(), values, (1 / scale).float(), out=values)
        if len(slopes):
            values -= self._always_included(batch.x) @ slopes
        return weighted(result, batch.weights)


def weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Multiply each row by the root of its weight, in place."""
    return rows if weights is None else rows.mul_(weights.sqrt().to(rows.dtype)[:, None])
