"""The training rows as a sampler needs them: compressed, or left in place to be drawn from."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._core.compression import RowCompressor, rotate
from .._core.minibatch import MinibatchRisk
from .._core.scaling import ColumnSummary, Scaling
from .._core.target import GibbsSettings, Sizes, Target
from .evaluation import evaluate_rows
from .inputs import check_finite
from .source import Source

Batches = Iterable[tuple[Tensor, Tensor]]
"""Features (m, p) and targets (m, t)."""


@dataclass(frozen=True)
class FeatureRows:
    """A source as seen through a dictionary, on one device."""

    source: Source
    dictionary: nn.Module | None
    device: torch.device

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        start = 0
        for inputs, targets in self.source:
            features = evaluate_rows(self.dictionary, inputs.to(self.device))
            if self.dictionary is not None:
                check_finite(features, "The dictionary's output", first_row=start)
            yield features, targets.to(self.device)
            start += len(inputs)

    def take(self, rows: Tensor) -> Tensor:
        return evaluate_rows(self.dictionary, self.source.take(rows).to(self.device))


@dataclass(frozen=True)
class Survey:
    """What one pass over the rows shows."""

    features: Scaling
    targets: Scaling
    num_samples: int
    is_centered: bool
    is_double: bool

    def sizes(self, column: int) -> Sizes:
        return Sizes(
            num_samples=self.num_samples,
            num_rows=self.num_samples - self.is_centered,
            num_features=len(self.features.kept),
            target_variance=float(self.targets.mean_square[column]) or 1.0,
            feature_variance=float(self.features.mean_square[self.features.kept].mean()) or 1.0,
        )


def survey(
    batches: Batches,
    center: bool,
    standardize: bool,
    visit: Callable[[Tensor, Tensor], None] | None = None,
) -> Survey:
    summaries: list[ColumnSummary] = []
    for batch in batches:
        summaries = summaries or [ColumnSummary(part) for part in batch]
        for summary, part in zip(summaries, batch, strict=True):
            summary.add(part)
        if visit is not None:
            visit(*batch)
        is_double = batch[0].dtype == torch.float64
    num_samples = summaries[0].count
    if center and num_samples < 2:
        raise ValueError("The data has one row, and a fit with an intercept needs at least 2.")
    features, targets = (each.scaling(center=center, standardize=standardize) for each in summaries)
    return Survey(features, targets, num_samples, center, is_double)


class CompressedTable:
    """The rows standardized, reduced to about min(n, p) and rotated, in one pass."""

    def __init__(self, batches: Batches, *, center: bool, standardize: bool) -> None:
        compressor = RowCompressor(center=center)
        self.survey = survey(batches, center, standardize, compressor.add)
        features, targets = self.survey.features, self.survey.targets
        rows, values = compressor.finish().tensor_split([len(features.scale)], dim=1)
        rows = rows[:, features.kept].div_(features.scale[features.kept])
        rows, values, self.spectrum = rotate(rows, values / targets.scale)
        self.columns = torch.cat([rows.T, rows.new_zeros(1, len(rows))])  # as in `Risk`
        self.targets = values.T.contiguous()  # (t, m)

    def target(self, settings: GibbsSettings, column: int) -> Target:
        sizes = self.survey.sizes(column)
        return settings.compressed_target(self.columns, self.targets[column], self.spectrum, sizes)


class StreamedTable:
    """The rows where they are. Only their scales are kept."""

    def __init__(self, rows: FeatureRows, *, center: bool, standardize: bool) -> None:
        rows.source.require_indexing()
        self.rows, self.survey = rows, survey(rows, center, standardize)

    def target(self, settings: GibbsSettings, column: int) -> Target:
        features, sizes = self.survey.features, self.survey.sizes(column)
        squared_norms = sizes.num_samples * features.mean_square[features.kept]
        risk = MinibatchRisk.before_first_batch(_Stream(self, column), squared_norms)
        return settings.streamed_target(risk, sizes)


class _Stream:
    """One target of a `StreamedTable`, as the `Rows` of a `MinibatchRisk`."""

    def __init__(self, table: StreamedTable, column: int) -> None:
        self._rows, self._survey, self._column = table.rows, table.survey, column
        self.num_samples = table.survey.num_samples

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        scaling, column = self._survey.targets, self._column
        for features, targets in self._rows:
            values = (targets[:, column].double() - scaling.center[column]) / scaling.scale[column]
            yield self._standardize(features), values

    def take(self, rows: Tensor) -> Tensor:
        return self._standardize(self._rows.take(rows))

    def _standardize(self, features: Tensor) -> Tensor:
        """Float32 (m, kept + 1), made in two passes over the batch, since that is a step's cost."""
        scaling = self._survey.features
        if len(scaling.kept) < features.shape[1]:
            features = features[:, scaling.kept]
        dtype = torch.promote_types(features.dtype, torch.float32)
        center, scale = scaling.center[scaling.kept], scaling.scale[scaling.kept]
        rounded = center.to(dtype)
        result = features.new_empty(len(features), len(center) + 1, dtype=torch.float32)
        result[:, -1] = 0
        values = torch.sub(features, rounded, out=result[:, :-1])
        torch.addcmul(((rounded - center) / scale).float(), values, (1 / scale).float(), out=values)
        return result
