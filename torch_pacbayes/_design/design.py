"""The first step of a fit: from the training rows to what a sampler needs of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.batches import Batch
from .._support.hardware import require_memory
from .._support.messages import warn
from .choices import Choices, resolve_choices
from .compression import (
    Compressed,
    Gathered,
    RowCompressor,
    compression_bytes,
    gather,
    gathering_bytes,
    orthogonal_rows,
)
from .rows import (
    Background,
    BackgroundKeeper,
    FeatureRows,
    NumberedRows,
    Witnesses,
    WitnessKeeper,
    weighted,
)
from .statistics import Classes, Preparation, Statistics, Tally, sketch


@dataclass(frozen=True)
class Design:
    """The training rows, their statistics, and their compression if the sampler takes one."""

    rows: FeatureRows
    feature_names: tuple[str, ...]
    statistics: Statistics
    compressed: Compressed | None
    gathered: Gathered | None  # if the likelihood needs every row
    classes: Classes | None  # if y holds classes
    witnesses: Witnesses
    prior_weights: Tensor | None  # of the kept features, all above zero
    background: Background | None


def prepare_design(rows: FeatureRows, preparation: Preparation) -> Design:
    """Name the features and measure their scales, and compress the rows if that is asked for."""
    source, names = rows.source, rows.feature_names()
    given = preparation.always_include, preparation.groups, preparation.prior_weights
    choices = resolve_choices(*given, names, rows.group_names(names))
    keeper, background = WitnessKeeper(rows), BackgroundKeeper(rows)
    parts, compressed, gathered = rows.share(preparation.ranks, background.add), None, None
    classes = None
    if preparation.working_response:
        whole = _all_rows(rows, parts)
        if source.labels and preparation.outputs:
            classes = Classes.of(whole, source.labels, preparation.outputs)
            whole = whole._replace(batch=Batch(whole.batch.x, classes.y.T, classes.weights))
        statistics, compressed, gathered = gather(whole, preparation, choices)
    elif preparation.compress:
        require_memory(
            compression_bytes(source.expected_rows, len(names)),
            rows.device,
            f"Compressing {source.expected_rows} rows of {len(names)} features",
            "Use sampler=sgld, which leaves the rows in place, or fewer features.",
        )
        statistics, compressed = _compress(parts, preparation, choices, keeper)
    else:
        rows.require_indexing()
        statistics = _measure(rows, parts, preparation, choices, keeper)
    if statistics.always_included.rank < len(set(choices.always_include)):
        warn(
            "Some always_include columns are constant, or sums of the others, so their "
            "coefficients cannot be told apart. Those given are of least norm."
        )
    witnesses = Witnesses([whole].__iter__) if gathered else keeper.finish(preparation.ranks)
    return Design(
        rows=rows,
        feature_names=tuple(names),
        statistics=statistics,
        compressed=compressed,
        gathered=gathered,
        classes=classes,
        witnesses=witnesses,
        prior_weights=_kept_prior_weights(choices, statistics),
        background=background.finish(rows.inputs),
    )


def _kept_prior_weights(choices: Choices, statistics: Statistics) -> Tensor | None:
    features, groups = statistics.features, statistics.groups
    if not statistics.num_features:
        return None
    if choices.shares_weight:  # among the features that can be chosen
        index = groups.index[features.kept]
        return 1 / index.bincount()[index].double()
    weights = choices.prior_weights
    return None if weights is None else features.scale.new_tensor(weights)[features.kept]


def _all_rows(rows: FeatureRows, batches: Iterable[NumberedRows]) -> NumberedRows:
    """Every row at once. A loader of unknown length is refused as soon as it proves too long."""
    parts: list[NumberedRows] = []
    count = allowed = 0
    for part in batches:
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
    parts: Iterable[NumberedRows], preparation: Preparation, choices: Choices, keeper: WitnessKeeper
) -> tuple[Statistics, Compressed]:
    """Measure and compress the rows in one pass. Every rank ends with the same result."""
    ranks, tally = preparation.ranks, Tally(preparation, choices)
    compressor = RowCompressor(center=preparation.center)
    for part in parts:
        tally.add(part.batch)
        compressor.add(part.batch)
        keeper.add(part)
    statistics, both = tally.statistics(), compressor.finish(ranks)
    both /= torch.cat([statistics.features.scale, statistics.responses.scale])
    statistics = statistics.with_groups(both).project_out(choices.always_include, [both].__iter__)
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
    parts: Iterable[NumberedRows],
    preparation: Preparation,
    choices: Choices,
    keeper: WitnessKeeper,
) -> Statistics:
    """Measure rows that stay in place. Groups and always-included features take more passes."""
    tally = Tally(preparation, choices)
    for part in parts:
        tally.add(part.batch)
        keeper.add(part)
    statistics = tally.statistics()

    def standardized() -> Iterator[Tensor]:
        for x, y, weights in rows:
            both = torch.cat([statistics.features.apply(x), statistics.responses.apply(y)], dim=1)
            yield weighted(both, weights)

    if statistics.groups.sizes.max() > 1:
        statistics = statistics.with_groups(sketch(standardized()))
    return statistics.project_out(choices.always_include, standardized)
