"""The first step of a fit: from the training rows to what a sampler needs of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import find_features
from .._support.hardware import require_memory
from .._support.messages import warn
from .compression import RowCompressor, compression_bytes, rotate
from .rows import FeatureRows, weighted
from .statistics import Preparation, Statistics, Tally


@dataclass(frozen=True)
class Compressed:
    """The standardized [Φ, y] on m ≤ p + t + 1 orthogonal rows that have the same Gram matrix."""

    columns: Tensor  # (p + 1, m) as in `Risk`
    y: Tensor  # (t, m)
    spectrum: Tensor  # (m,) D², each row's squared norm


@dataclass(frozen=True)
class Design:
    """The training rows, their statistics, and their compression if the sampler takes one."""

    rows: FeatureRows
    feature_names: tuple[str, ...]
    statistics: Statistics
    compressed: Compressed | None


def prepare_design(rows: FeatureRows, preparation: Preparation) -> Design:
    """Name the features and measure their scales, and compress the rows if that is asked for."""
    source, names = rows.source, rows.feature_names()
    wanted = find_features(preparation.always_include, names, "always_include")
    if preparation.compress:
        require_memory(
            compression_bytes(source.expected_rows, len(names)),
            rows.device,
            f"Compressing {source.expected_rows} rows of {len(names)} features",
            "Use sampler=sgld, which leaves the rows in place, or fewer features.",
        )
        statistics, compressed = _compress(rows, preparation, wanted)
    else:
        rows.require_indexing()
        statistics, compressed = _measure(rows, preparation, wanted), None
    if statistics.always_included.rank < len(set(wanted)):
        warn(
            "Some always_include columns are constant, or sums of the others, so their "
            "coefficients cannot be told apart. Those given are of least norm."
        )
    return Design(rows, tuple(names), statistics, compressed)


def _compress(
    rows: FeatureRows, preparation: Preparation, always_include: Sequence[int]
) -> tuple[Statistics, Compressed]:
    """Measure and compress the rows in one pass. Every rank ends with the same result."""
    ranks, tally = preparation.ranks, Tally(preparation)
    compressor = RowCompressor(center=preparation.center)
    for batch in rows.share(ranks):
        tally.add(batch)
        compressor.add(batch)
    statistics, both = tally.statistics(), compressor.finish(ranks)
    both /= torch.cat([statistics.features.scale, statistics.responses.scale])
    statistics = statistics.project_out(always_include, [both].__iter__)
    kept, forced = statistics.features.kept, statistics.always_included
    features, y = both.tensor_split([len(statistics.features.scale)], dim=1)
    projected_out = features[:, forced.index]
    if len(kept) < features.shape[1]:
        features = features[:, kept].addmm_(projected_out, forced.slopes, alpha=-1)
    return ranks.first((statistics, Compressed(*rotate(features, y - projected_out @ forced.fits))))


def _measure(
    rows: FeatureRows, preparation: Preparation, always_include: Sequence[int]
) -> Statistics:
    """Measure rows that stay where they are. Always-included features take more passes."""
    tally = Tally(preparation)
    for batch in rows:
        tally.add(batch)
    statistics = tally.statistics()

    def standardized() -> Iterator[Tensor]:
        for x, y, weights in rows:
            both = torch.cat([statistics.features.apply(x), statistics.responses.apply(y)], dim=1)
            yield weighted(both, weights)

    return statistics.project_out(always_include, standardized)
