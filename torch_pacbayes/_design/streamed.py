"""The training rows for a sampler that draws batches of them, in place of their compression."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._support.numerics import working_dtype
from .rows import FeatureRows, weighted
from .statistics import Statistics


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

    @property
    def device(self) -> torch.device:
        """Where the data lies, and so where the `rows` that pick from it should."""
        return self._rows.source.device

    def take(self, rows: Tensor) -> Tensor:
        """The features of any `rows`, counted from 0."""
        return self._features(self._rows.take(rows))

    def _always_included(self, features: Tensor) -> Tensor:
        return self._statistics.features.apply_to(features, self._statistics.always_included.index)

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
