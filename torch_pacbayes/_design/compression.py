"""The three forms in which a sampler gets the training rows: compressed, gathered or streamed.

Φ (n, p) is the features and y (n, t) the responses. In all three forms the columns are standardized
and each row is multiplied by √weight. The *unpenalized terms*, which are the intercept and the
always-included features, are projected out. Only the features that a sampler can select remain, and
p counts those. They are followed by one feature of zeros, at the index p. Samplers store sparse
vectors at a fixed length, and point the unused entries at that feature.

- `compress` reduces any number of rows to about p + t, in one pass. These *compressed rows* have
  the Gram matrix of the original ones, and so give the same squared error ‖y − Φθ‖² for every θ.
- `gather` keeps every row beside the compression, for a likelihood that changes y between steps.
- `StreamedRows` leaves the rows in place, and standardizes the batches that a sampler asks for.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.batches import Batch
from .._support.hardware import Ranks, require_memory
from .._support.tensors import working_dtype
from .choices import Choices
from .rows import FeatureRows, NumberedRows, weighted, weights_of
from .statistics import Preparation, Statistics, measure

# The streaming QR runs once this many new rows are waiting, or twice the number of columns if that
# is more. Each run also redoes the rows kept so far, so shorter waits would waste time.
_MIN_FOLD_ROWS = 4096


# Compressed rows.


@dataclass(frozen=True)
class Compressed:
    """The standardized [Φ, y], reduced to m rows that have the same Gram matrix as all n.

    The rows are also rotated, so that those of Φ are orthogonal to one another.
    """

    columns: Tensor  # (p + 1, m) Φᵀ, and then a last row for the feature of zeros
    y: Tensor  # (t, m)
    spectrum: Tensor  # (m,) the squared norm of each row of Φ, which are the eigenvalues of ΦΦᵀ
    # (t, ·) What no feature can fit of several responses, on further rows. One response needs only
    # the norm of its part, which is then in the last of the m rows.
    unexplained: Tensor | None = None


def compress(
    rows: FeatureRows, batches: Iterable[Batch], preparation: Preparation, choices: Choices
) -> tuple[Statistics, Compressed]:
    """Measure and compress the `rows` in one pass over `batches`, this process's share of them.

    Every process ends with the same result. A job that would not fit in memory is refused first.
    """
    num_rows, width, ranks = rows.source.expected_rows, rows.widths[0], preparation.ranks
    # The peak is either in a QR of the rows that have piled up, or in making the result orthogonal.
    total = sum(rows.widths)
    piled_up, reduced = min(num_rows, total + max(_MIN_FOLD_ROWS, 2 * total)), min(num_rows, total)
    several = f" and {total - width} targets" * (total > width + 1)
    require_memory(
        8 * max(3 * piled_up * total, 3 * reduced * total + 4 * min(reduced, width) ** 2),
        rows.device,
        f"Compressing {num_rows} rows of {width} features{several}",
        "Use sampler=sgld, which leaves the rows in place, or fewer features"
        + (" or targets." if several else "."),
    )
    compressor = _RowCompressor(preparation.center)
    statistics = measure(compressor.watch(batches), preparation, choices)
    both = compressor.finish(ranks)
    both /= torch.cat([statistics.features.scale, statistics.responses.scale])
    statistics, is_first = statistics.with_groups(both), preparation.earlier is None
    statistics = statistics.project_out(choices.always_include, lambda: [both], is_first)

    kept, included = statistics.features.kept, statistics.always_included
    features, y = both.tensor_split([width], dim=1)
    projected_out = features[:, included.index]
    if len(kept) < width:  # otherwise nothing is always included, and a large copy is saved
        features = features[:, kept].addmm_(projected_out, included.slopes, alpha=-1)
    y, rest = y - projected_out @ included.fits, None
    if preparation.sums_rest and y.shape[1] > 1 and len(features) > features.shape[1] + 2 > 2:
        span, features = torch.linalg.qr(features)
        rest, y = (y - span @ (span.T @ y)).T, span.T @ y
    columns, basis, spectrum = _orthogonal_rows(features)
    compressed = Compressed(columns, y.T @ basis, spectrum)
    if rest is not None:
        rotated = torch.cat([compressed.y, rest.norm(dim=1, keepdim=True)], dim=1)
        compressed = Compressed(pad(columns, (0, 1)), rotated, pad(spectrum, (0, 1)), rest)
    # Every process takes the first one's result, so that rounding cannot set them apart.
    return ranks.first((statistics, compressed))


class _RowCompressor:
    """A streaming QR decomposition of [1, Φ, y] in float64, before the columns are standardized.

    Rows pile up in blocks, and from time to time are *folded*: replaced by the triangle R of their
    QR, which has the same Gram matrix. So the memory stops growing once n > p. The column of ones
    lets the rows be centred at the end, when their mean is known.
    """

    def __init__(self, center: bool) -> None:
        self._center = center
        self._origin: Any = None  # if centring, the tensor (p + t,) that is taken off every row
        self._blocks: list[Tensor] = []
        self._num_waiting = 0

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Take in each of the `batches` and yield it unchanged, so that the pass can be shared."""
        for batch in batches:
            self._add(batch)
            yield batch

    def finish(self, ranks: Ranks) -> Tensor:
        """Return at most p + t + 1 rows with the Gram matrix of [Φ, y], centred if that was asked.

        The result stands for the rows of all processes. The compressor is left empty.
        """
        self._fold()
        # A process that was dealt no rows sends no block.
        shares = [each for each in ranks.gather((self._origin, *self._blocks)) if len(each) > 1]
        if self._center:
            # Move all rows to the first process's origin, by a multiple of the column of ones.
            for origin, block in shares[1:]:
                block[:, 1:].addr_(block[:, 0].clone(), origin - shares[0][0])
        self._blocks = [block for _, block in shares]
        del shares  # so that the fold can free the blocks
        self._fold()
        ones, rows = self._blocks.pop().tensor_split([1], dim=1)
        if self._center:  # to centre is to project out the column of ones
            unit = ones[:, 0] / ones.norm()
            rows.addr_(unit, unit @ rows, alpha=-1)
        return rows

    def _add(self, batch: Batch) -> None:
        """Put a batch on the pile as rows of [1, Φ, y] times √weight, and fold if it is time."""
        ones = batch.x.new_ones(len(batch.x), 1, dtype=torch.float64)
        block = torch.cat([ones, batch.x, batch.y], dim=1)
        if self._center:
            # Any origin near the data keeps a large mean from costing digits.
            if self._origin is None:
                shares = None if batch.weights is None else batch.weights / batch.weights.sum()
                self._origin = block[:, 1:].mean(0) if shares is None else shares @ block[:, 1:]
            block[:, 1:] -= self._origin
        self._blocks.append(weighted(block, batch.weights))
        self._num_waiting += len(block)
        if self._num_waiting >= max(_MIN_FOLD_ROWS, 2 * block.shape[1]):
            self._fold()

    def _fold(self) -> None:
        """Join the blocks into one, and replace that by its R if it has more rows than columns."""
        if len(self._blocks) > 1:
            self._blocks = [torch.cat(self._blocks)]
        if self._blocks and len(rows := self._blocks[0]) > rows.shape[1]:
            self._blocks = [torch.linalg.qr(rows, mode="r").R]
        self._num_waiting = 0


def _orthogonal_rows(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rotate the rows of Φ = `features` (m, p) so that they are orthogonal.

    With ΦΦᵀ = UD²Uᵀ, returns ΦᵀU over a row of zeros (p + 1, m), U (m, m) and D² (m,). Eigenvalues
    within rounding of zero are set to zero.

    The rotation is for the *spike*, a narrow Gaussian part that the prior gives every coefficient.
    If the rows are orthogonal, integrating the spike out just multiplies each row's squared error
    by a factor.
    """
    spectrum, basis = torch.linalg.eigh(features @ features.T)
    rounding = len(spectrum) * torch.finfo(spectrum.dtype).eps * spectrum[-1]
    columns = features.new_empty(features.shape[1] + 1, len(features))
    columns[-1] = 0
    torch.mm(features.T, basis, out=columns[:-1])
    return columns, basis, spectrum.masked_fill(spectrum < rounding, 0.0)


# Gathered rows.


@dataclass(frozen=True)
class Gathered:
    """All n standardized rows, and the bases that take any new y on them to the compressed rows.

    A likelihood's *working response* is a stand-in for y, such as y with its outliers clipped. It
    sets the scale of y, and is the y of the `Compressed` rows from which the chains start.
    """

    columns: Tensor  # (p + 1, n) Φᵀ, and then a last row for the feature of zeros
    y: Tensor  # (t, n) the true y, less the working response's fit on the unpenalized terms
    basis: Tensor  # (n, m − 1) U, with ΦΦᵀ = UD²Uᵀ. The m-th compressed row has no features
    # (n, 1 + r) an orthonormal basis of the unpenalized terms: the intercept, or zeros without one,
    # and then the r directions that the always-included features span.
    unpenalized: Tensor
    numbers: Tensor  # (n,) each row's place among all that the user gave, on the CPU

    def compress(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Take each of C responses `y` (C, n) to the compressed rows.

        Returns each response's values (C, m) on those rows, and its coordinates (C, 1 + r) on the
        unpenalized terms. The last of the m values is the norm of the part that no feature can fit.
        """
        fits = y @ self.unpenalized
        y = torch.addmm(y, fits, self.unpenalized.T, alpha=-1)
        rotated = y @ self.basis
        rest = y.addmm_(rotated, self.basis.T, alpha=-1).norm(dim=1, keepdim=True)
        return torch.cat([rotated, rest], dim=1), fits


def all_rows(rows: FeatureRows, batches: Iterable[NumberedRows]) -> NumberedRows:
    """Join `batches`, a pass over `rows`, into one batch. Refuse rows too many for the memory.

    A loader may not know its length. So the memory is checked again whenever the rows outgrow the
    count that was last checked, and each new check is for a quarter more rows than have been read.
    """
    parts: list[NumberedRows] = []
    width = rows.widths[0]
    count = allowed = 0
    for part in batches:
        count += len(part.numbers)
        if count > allowed:
            allowed = max(rows.source.expected_rows, count + count // 4 if parts else count)
            # An estimate in float64 of the copies of the rows, the chains' values for each row,
            # and the decomposition.
            require_memory(
                8 * (allowed * (6 * width + 200) + 4 * min(allowed, width) ** 2),
                rows.device,
                f"Keeping {allowed} rows of {width} features for this likelihood",
                'Fit a sample of the rows, or use likelihood="auto".',
            )
        parts.append(NumberedRows.joined([part]))  # a copy, since a loader may reuse its memory
    return NumberedRows.joined(parts)


def gather(
    rows: NumberedRows, preparation: Preparation, choices: Choices
) -> tuple[Statistics, Compressed, Gathered]:
    """Measure and compress `rows`, which are all the training rows, and also keep them whole.

    The statistics and the compression have the working response in place of y, except that the
    recorded range is that of the true y.
    """
    assert preparation.working_response is not None
    x, y, weights = rows.batch
    working = Batch(x, preparation.working_response(y), weights)
    statistics = measure([working], preparation, choices)
    both = statistics.standardized(working)
    scaling = replace(statistics.responses, low=y.amin(0).double(), high=y.amax(0).double())
    statistics = replace(statistics, responses=scaling).with_groups(both)
    statistics = statistics.project_out(choices.always_include, lambda: [both])

    included = statistics.always_included
    projected_out = both[:, included.index]
    features = both[:, statistics.features.kept].addmm_(projected_out, included.slopes, alpha=-1)
    intercept = (weights_of(rows.batch) * statistics.intercept_share).sqrt()
    # With more rows than features, a QR first keeps the eigenproblem at (p, p).
    is_tall = len(features) > features.shape[1] > 0
    span, triangle = torch.linalg.qr(features) if is_tall else (None, features)
    columns, basis, spectrum = _orthogonal_rows(triangle)
    gathered = Gathered(
        columns=pad(features.T, (0, 0, 0, 1)).contiguous(),
        y=(weighted(scaling.apply(y), weights) - projected_out @ included.fits).T.contiguous(),
        basis=basis if span is None else span @ basis,
        unpenalized=torch.cat([intercept[:, None], projected_out @ included.root], dim=1),
        numbers=rows.numbers,
    )
    rotated, _ = gathered.compress(both[:, x.shape[1] :].T)
    # The features are zero in the added last row, which has the part of y that they cannot fit.
    return statistics, Compressed(pad(columns, (0, 1)), rotated, pad(spectrum, (0, 1))), gathered


# Streamed rows.


class StreamedRows:
    """The standardized rows for the column `response` of y, made from the data on demand."""

    def __init__(self, rows: FeatureRows, statistics: Statistics, response: int) -> None:
        self._rows, self._statistics, self._response = rows, statistics, response
        self.num_samples = statistics.num_samples
        self.device = rows.source.device
        """Where the data lies, and so where the indices that are given to `take` should."""

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield every row once, in batches of b rows: features (b, p + 1) and y (b,)."""
        scaling, fits = self._statistics.responses, self._statistics.always_included.fits
        for batch in self._rows:
            y = scaling.apply(batch.y) - self._always_included(batch.x) @ fits
            yield self._features(batch), weighted(y, batch.weights)[:, self._response]

    def take(self, rows: Tensor) -> Tensor:
        """Return the features (b, p + 1) of the `rows` with these b indices, counted from 0."""
        return self._features(self._rows.take(rows))

    def _always_included(self, features: Tensor) -> Tensor:
        """Pick the always-included columns of a batch's raw `features`, and standardize them."""
        return self._statistics.features.apply_to(features, self._statistics.always_included.index)

    def _features(self, batch: Batch) -> Tensor:
        """Return a batch's features as the sampler takes them, (b, p + 1) in float32.

        This is much of a sampling step's cost, so standardizing takes only two passes over the
        batch, and writes straight into the result.
        """
        scaling, slopes = self._statistics.features, self._statistics.always_included.slopes
        features = batch.x[:, scaling.kept] if len(scaling.kept) < len(scaling.scale) else batch.x
        center, scale = scaling.center[scaling.kept], scaling.scale[scaling.kept]
        # Subtract the centre as rounded to the features' dtype, and mend that while scaling.
        rounded = center.to(working_dtype(features))
        result = features.new_empty(len(features), len(center) + 1, dtype=torch.float32)
        result[:, -1] = 0
        values = torch.sub(features, rounded, out=result[:, :-1])
        torch.addcmul(((rounded - center) / scale).float(), values, (1 / scale).float(), out=values)
        if len(slopes):
            values -= self._always_included(batch.x) @ slopes
        return weighted(result, batch.weights)
