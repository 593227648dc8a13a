"""Reduce any number of rows to a few that give the same squared error for every θ.

Keep every row beside the compression, for a likelihood that changes y between steps.

The training rows for a sampler that draws batches of them, in place of their compression.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.batches import Batch
from .._support.hardware import Ranks
from .._support.tensors import working_dtype
from .choices import Choices
from .rows import FeatureRows, NumberedRows, weighted, weights_of
from .statistics import Preparation, Statistics, Tally

# Rows are folded in once this many are waiting, or twice the column count if that is more.
_MIN_FOLD_ROWS = 4096


@dataclass(frozen=True)
class Compressed:
    """The standardized [Φ, y] on m ≤ p + t + 1 orthogonal rows that have the same Gram matrix."""

    columns: Tensor  # (p + 1, m) as in `Risk`
    y: Tensor  # (t, m)
    spectrum: Tensor  # (m,) D², each row's squared norm


class RowCompressor:
    """A streaming QR of [1, Φ, y] in float64. Its memory stops growing once n > p."""

    def __init__(self, *, center: bool) -> None:
        self._center = center
        self._origin: Tensor | None = None
        self._blocks: list[Tensor] = []
        self._num_waiting = 0

    def add(self, batch: Batch) -> None:
        """Take in a batch of features (m, p) and y (m, t), with each row times √weight."""
        features, responses, weights = batch
        ones = features.new_ones(len(features), 1, dtype=torch.float64)
        block = torch.cat([ones, features, responses], dim=1)
        if self._center:
            # Any origin near the data keeps a large mean from costing digits.
            if self._origin is None:
                self._origin = block[:, 1:].mean(0)
            block[:, 1:] -= self._origin
        self._blocks.append(weighted(block, weights))
        self._num_waiting += len(block)
        if self._num_waiting >= max(_MIN_FOLD_ROWS, 2 * block.shape[1]):
            self._fold()

    def finish(self, ranks: Ranks) -> Tensor:
        """Return at most p + t + 1 rows with the Gram matrix of [Φ, y], centred if asked.

        They stand for the rows of all ranks, and the compressor is left empty.
        """
        self._fold()
        shares = [each for each in ranks.gather((self._origin, *self._blocks)) if len(each) > 1]
        self._blocks, common = [], shares[0][0]
        while shares:
            origin, block = shares.pop(0)
            assert block is not None
            if origin is not None and origin is not common and common is not None:
                block[:, 1:].addr_(block[:, 0].clone(), origin - common)
            self._blocks.append(block)
        self._fold()
        ones, rows = self._blocks.pop().tensor_split([1], dim=1)
        if self._center:
            unit = ones[:, 0] / ones.norm()
            rows.addr_(unit, unit @ rows, alpha=-1)
        return rows

    def _fold(self) -> None:
        if len(self._blocks) > 1:
            self._blocks = [torch.cat(self._blocks)]
        if self._blocks and len(rows := self._blocks[0]) > rows.shape[1]:
            self._blocks = [torch.linalg.qr(rows, mode="r").R]
        self._num_waiting = 0


def compression_bytes(num_rows: float, num_columns: int) -> float:
    """Estimate the most memory that compressing and rotating so many rows holds at once."""
    held = min(num_rows, num_columns + max(_MIN_FOLD_ROWS, 2 * num_columns))
    kept = min(num_rows, num_columns)
    return 8 * max(3 * held * num_columns, 3 * kept * num_columns + 4 * kept**2)


def orthogonal_rows(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make the rows orthogonal: with ΦΦᵀ = UD²Uᵀ, return ΦᵀU over a row of zeros, U and D².

    They are shaped (p + 1, m), (m, m) and (m,). The spike then only discounts each row.
    """
    spectrum, basis = torch.linalg.eigh(features @ features.T)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * spectrum[-1]
    columns = features.new_empty(features.shape[1] + 1, len(features))
    columns[-1] = 0
    torch.mm(features.T, basis, out=columns[:-1])
    return columns, basis, spectrum.masked_fill(spectrum < rounding, 0.0)


@dataclass(frozen=True)
class Gathered:
    """The n standardized rows, each times √weight, and the bases that compress any y on them."""

    columns: Tensor  # (p + 1, n) Φᵀ with the flat part projected out, and a column of zeros
    y: Tensor  # (t, n) less the working response's fit on the flat part
    basis: Tensor  # (n, m − 1) U, with ΦΦᵀ = UD²Uᵀ
    flat: Tensor  # (n, 1 + r) orthonormal: the intercept or zeros, and the always-included part
    numbers: Tensor  # (n,) as in `NumberedRows`

    def compress(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each of `y` (C, n) on the m compressed rows, and its fit (C, 1 + r) on the flat part.

        The last row holds the norm of what no feature can reach.
        """
        fits = y @ self.flat
        y = torch.addmm(y, fits, self.flat.T, alpha=-1)
        rotated = y @ self.basis
        rest = y.addmm_(rotated, self.basis.T, alpha=-1).norm(dim=1, keepdim=True)
        return torch.cat([rotated, rest], dim=1), fits


def gathering_bytes(num_rows: float, num_columns: int) -> float:
    """Estimate the most memory that gathering so many rows and sampling on them holds at once."""
    return 8 * (num_rows * (6 * num_columns + 200) + 4 * min(num_rows, num_columns) ** 2)


def gather(
    rows: NumberedRows, preparation: Preparation, choices: Choices
) -> tuple[Statistics, Compressed, Gathered]:
    """Measure and compress all the `rows`, with the working response in place of y."""
    assert preparation.working_response is not None
    x, y, weights = rows.batch
    working, tally = preparation.working_response(y), Tally(preparation, choices)
    tally.add(rows.batch._replace(y=working))
    statistics = tally.statistics()
    scaling = replace(statistics.responses, low=y.amin(0).double(), high=y.amax(0).double())
    both = weighted(torch.cat([statistics.features.apply(x), scaling.apply(working)], 1), weights)
    statistics = replace(statistics, responses=scaling).with_groups(both)
    statistics = statistics.project_out(choices.always_include, [both].__iter__)

    forced, projected_out = statistics.always_included, both[:, statistics.always_included.index]
    features = both[:, statistics.features.kept].addmm_(projected_out, forced.slopes, alpha=-1)
    intercept = (weights_of(rows.batch) * statistics.intercept_share).sqrt()
    is_tall = len(features) > features.shape[1] > 0
    span, triangle = torch.linalg.qr(features) if is_tall else (None, features)
    columns, basis, spectrum = orthogonal_rows(triangle)
    gathered = Gathered(
        columns=pad(features.T, (0, 0, 0, 1)).contiguous(),
        y=(weighted(scaling.apply(y), weights) - projected_out @ forced.fits).T.contiguous(),
        basis=basis if span is None else span @ basis,
        flat=torch.cat([intercept[:, None], projected_out @ forced.root], dim=1),
        numbers=rows.numbers,
    )
    rotated, _ = gathered.compress(both[:, x.shape[1] :].T)
    return statistics, Compressed(pad(columns, (0, 1)), rotated, pad(spectrum, (0, 1))), gathered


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
