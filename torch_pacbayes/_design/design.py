"""The first step of a fit: from the training rows to what a sampler needs of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import find_features
from .._support.hardware import require_memory
from .._support.messages import warn
from .._support.ranks import ALONE
from .compression import Compressed, RowCompressor, compression_bytes, orthogonal_rows
from .gathered import Gathered, gather, gathering_bytes
from .rows import FeatureRows, NumberedRows, weighted
from .statistics import Preparation, Statistics, Tally
from .witnesses import Witnesses, WitnessKeeper


@dataclass(frozen=True)
class Design:
    """The training rows, their statistics, and their compression if the sampler takes one."""

    rows: FeatureRows
    feature_names: tuple[str, ...]
    statistics: Statistics
    compressed: Compressed | None
    gathered: Gathered | None  # if the likelihood needs every row
    witnesses: Witnesses


def prepare_design(rows: FeatureRows, preparation: Preparation) -> Design:
    """Name the features and measure their scales, and compress the rows if that is asked for."""
    source, names = rows.source, rows.feature_names()
    wanted = find_features(preparation.always_include, names, "always_include")
    keeper, compressed, gathered = WitnessKeeper(rows), None, None
    if preparation.working_response:
        whole = _all_rows(rows)
        statistics, compressed, gathered = gather(whole, preparation, wanted)
    elif preparation.compress:
        require_memory(
            compression_bytes(source.expected_rows, len(names)),
            rows.device,
            f"Compressing {source.expected_rows} rows of {len(names)} features",
            "Use sampler=sgld, which leaves the rows in place, or fewer features.",
        )
        statistics, compressed = _compress(rows, preparation, wanted, keeper)
    else:
        rows.require_indexing()
        statistics = _measure(rows, preparation, wanted, keeper)
    if statistics.always_included.rank < len(set(wanted)):
        warn(
            "Some always_include columns are constant, or sums of the others, so their "
            "coefficients cannot be told apart. Those given are of least norm."
        )
    witnesses = Witnesses([whole].__iter__) if gathered else keeper.finish(preparation.ranks)
    return Design(rows, tuple(names), statistics, compressed, gathered, witnesses)


def _all_rows(rows: FeatureRows) -> NumberedRows:
    """Every row at once. A loader of unknown length is refused as soon as it proves too long."""
    parts: list[NumberedRows] = []
    count = allowed = 0
    for part in rows.share(ALONE):
        count += len(part.numbers)
        if count > allowed:
            allowed = max(rows.source.expected_rows, count + count // 4 if parts else count)
            require_memory(
                gathering_bytes(allowed, rows.widths[0]),
                rows.device,
                f"Keeping {allowed} rows of {rows.widths[0]} features for this likelihood",
                'Fit a sample of the rows, or use likelihood="gaussian".',
            )
        parts.append(NumberedRows.joined([part]))  # a copy, since a loader may reuse its memory
    return NumberedRows.joined(parts)


def _compress(
    rows: FeatureRows,
    preparation: Preparation,
    always_include: Sequence[int],
    keeper: WitnessKeeper,
) -> tuple[Statistics, Compressed]:
    """Measure and compress the rows in one pass. Every rank ends with the same result."""
    ranks, tally = preparation.ranks, Tally(preparation)
    compressor = RowCompressor(center=preparation.center)
    for part in rows.share(ranks):
        tally.add(part.batch)
        compressor.add(part.batch)
        keeper.add(part)
    statistics, both = tally.statistics(), compressor.finish(ranks)
    both /= torch.cat([statistics.features.scale, statistics.responses.scale])
    statistics = statistics.project_out(always_include, [both].__iter__)
    kept, forced = statistics.features.kept, statistics.always_included
    features, y = both.tensor_split([len(statistics.features.scale)], dim=1)
    projected_out = features[:, forced.index]
    if len(kept) < features.shape[1]:
        features = features[:, kept].addmm_(projected_out, forced.slopes, alpha=-1)
    columns, basis, spectrum = orthogonal_rows(features)
    rotated = (y - projected_out @ forced.fits).T @ basis
    return ranks.first((statistics, Compressed(columns, rotated, spectrum)))


def _measure(
    rows: FeatureRows,
    preparation: Preparation,
    always_include: Sequence[int],
    keeper: WitnessKeeper,
) -> Statistics:
    """Measure rows that stay where they are. Always-included features take more passes."""
    tally = Tally(preparation)
    for part in rows.share(ALONE):
        tally.add(part.batch)
        keeper.add(part)
    statistics = tally.statistics()

    def standardized() -> Iterator[Tensor]:
        for x, y, weights in rows:
            both = torch.cat([statistics.features.apply(x), statistics.responses.apply(y)], dim=1)
            yield weighted(both, weights)

    return statistics.project_out(always_include, standardized)
