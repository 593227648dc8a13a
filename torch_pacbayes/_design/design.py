"""The training rows as a sampler needs them: compressed, or left in place to be drawn from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._inputs.arrays import check_finite
from .._inputs.batches import Batch, Source
from .._model.minibatch import MinibatchRisk
from .._model.target import GibbsSettings, Target
from .._support.hardware import require_memory
from .._support.ranks import ALONE, Ranks
from ..dictionaries._evaluation import evaluate_rows
from ..samplers._base import Sampler
from .compression import RowCompressor, compression_bytes, rotate
from .statistics import Preparation, survey


@dataclass(frozen=True)
class FeatureRows:
    """A source as seen through a dictionary, on one device. Each rank sees its share."""

    source: Source
    dictionary: nn.Module | None
    device: torch.device
    ranks: Ranks = ALONE

    def __iter__(self) -> Iterator[Batch]:
        start = 0
        for batch in map(self._evaluate, self._share()):
            if self.dictionary is not None:
                check_finite(batch.x, "The dictionary's output", first_row=start)
            yield batch
            start += len(batch.x)

    def take(self, rows: Tensor) -> Batch:
        return self._evaluate(self.source.take(rows))

    def _share(self) -> Iterator[Batch]:
        (rank, size), seen = (self.ranks.rank, self.ranks.size), 0
        for batch in self.source:
            rows = torch.arange(len(batch.x))[(rank - seen) % size :: size]
            seen += len(batch.x)
            if len(rows):
                yield batch if size == 1 else batch.select(rows)

    def _evaluate(self, batch: Batch) -> Batch:
        features = evaluate_rows(self.dictionary, batch.x.to(self.device))
        weights = None if batch.weights is None else batch.weights.to(self.device)
        return Batch(features, batch.y.to(self.device), weights)


class CompressedTable:
    """The rows standardized, reduced to about min(n, p) and rotated, in one pass."""

    def __init__(
        self, batches: Iterable[Batch], preparation: Preparation, ranks: Ranks = ALONE
    ) -> None:
        """`batches` are this rank's share of the rows. Every rank ends with the same table."""
        compressor = RowCompressor(center=preparation.center)
        found = survey(batches, preparation, compressor.add, ranks)
        rows = compressor.finish(ranks)
        rows /= torch.cat([found.features.scale, found.targets.scale])
        found = found.including(preparation.always_include, [rows].__iter__)
        rows, values = rows.tensor_split([len(found.features.scale)], dim=1)
        forced = rows[:, found.forced.index]
        if len(found.features.kept) < rows.shape[1]:
            rows = rows[:, found.features.kept].addmm_(forced, found.forced.slopes, alpha=-1)
        rotated = rotate(rows, values - forced @ found.forced.fits)
        # As in `Risk`: (p + 1, m), (t, m) and (m,).
        self.survey, self.columns, self.targets, self.spectrum = ranks.first((found, *rotated))

    def target(self, settings: GibbsSettings, column: int) -> Target:
        sizes = self.survey.sizes(column)
        return settings.compressed_target(self.columns, self.targets[column], self.spectrum, sizes)


class StreamedTable:
    """The rows where they are. Only their scales are kept."""

    def __init__(self, rows: FeatureRows, preparation: Preparation) -> None:
        rows.source.require_indexing()
        found = survey(rows, preparation)

        def standardized() -> Iterator[Tensor]:
            for x, y, weights in rows:
                both = torch.cat([found.features.apply(x), found.targets.apply(y)], dim=1)
                yield _weighted(both, weights)

        self.rows, self.survey = rows, found.including(preparation.always_include, standardized)

    def target(self, settings: GibbsSettings, column: int) -> Target:
        features, sizes = self.survey.features, self.survey.sizes(column)
        squared_norms = sizes.num_samples * features.mean_square[features.kept]
        risk = MinibatchRisk.before_first_batch(_Stream(self, column), squared_norms)
        return settings.streamed_target(risk, sizes)


Table = CompressedTable | StreamedTable


def make_table(
    rows: FeatureRows, num_features: int, preparation: Preparation, sampler: Sampler
) -> Table:
    """The kind of table that `sampler` needs, unless that cannot be done here."""
    sampler._check_processes(rows.ranks.size)
    if sampler._draws_rows:
        return StreamedTable(rows, preparation)
    num_rows = rows.source.expected_rows
    require_memory(
        compression_bytes(num_rows, num_features),
        rows.device,
        f"Compressing {num_rows} rows of {num_features} features",
        "Use sampler=sgld, which leaves the rows in place, or fewer features.",
    )
    return CompressedTable(rows, preparation, rows.ranks)


class _Stream:
    """One target of a `StreamedTable`, as the `Rows` of a `MinibatchRisk`."""

    def __init__(self, table: StreamedTable, column: int) -> None:
        self._rows, self._survey, self._column = table.rows, table.survey, column
        self.num_samples = table.survey.num_samples

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        fits = self._survey.forced.fits
        for batch in self._rows:
            values = self._survey.targets.apply(batch.y) - self._forced(batch.x) @ fits
            yield self._features(batch), _weighted(values, batch.weights)[:, self._column]

    def take(self, rows: Tensor) -> Tensor:
        return self._features(self._rows.take(rows))

    def _forced(self, features: Tensor) -> Tensor:
        scaling, index = self._survey.features, self._survey.forced.index
        return (features[:, index] - scaling.center[index]) / scaling.scale[index]

    def _features(self, batch: Batch) -> Tensor:
        """Float32 (m, kept + 1), made in two passes over the batch, since that is a step's cost."""
        scaling, slopes = self._survey.features, self._survey.forced.slopes
        features = batch.x[:, scaling.kept] if len(scaling.kept) < len(scaling.scale) else batch.x
        dtype = torch.promote_types(features.dtype, torch.float32)
        center, scale = scaling.center[scaling.kept], scaling.scale[scaling.kept]
        rounded = center.to(dtype)
        result = features.new_empty(len(features), len(center) + 1, dtype=torch.float32)
        result[:, -1] = 0
        values = torch.sub(features, rounded, out=result[:, :-1])
        torch.addcmul(((rounded - center) / scale).float(), values, (1 / scale).float(), out=values)
        if len(slopes):
            values -= self._forced(batch.x) @ slopes
        return _weighted(result, batch.weights)


def _weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Each row times √weight, in place."""
    return rows if weights is None else rows.mul_(weights.sqrt().to(rows.dtype)[:, None])
