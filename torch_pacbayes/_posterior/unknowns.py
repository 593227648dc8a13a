"""What is not known about a new row, and how far that could move its prediction.

The encoder fills a gap with the median, and takes a new category as the average one. A curve from
a dictionary stays level past its training range. Each is a guess, of which the posterior knows
nothing. So the row is predicted again under other guesses, and the mean square of the changes is
its *doubt*, a variance that widens its interval.

The other guesses come from the *deviations* (M, d), which a fit keeps: M draws of how far each of
the d encoded columns may lie from the encoder's guess. Shapes also count r rows, and t responses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._design.rows import Background, FeatureRows
from .._inputs.arrays import as_float
from .._inputs.batches import Inputs, first_tensor
from .._inputs.encoding import FEWEST_GAPS
from .._inputs.sources import Source, batch_slices
from .._support.tensors import chunks, spaced
from ..dictionaries._base import Observer
from ..dictionaries._blocks import evaluate_examples, evaluate_rows, has_body
from .calibration import predictive_intervals
from .readout import Readout, forecasts
from .summary import Summary

Unknown = dict[str, np.ndarray]
"""How unknown each row is in some encoded columns, as `Encoded` has it."""

_NUM_DRAWS = 64
_WIDTH = 3.29  # of a normal law's 90% interval, in standard deviations
_MOST_ROWS = 2048  # of the training rows, that the deviations are taken from
# The shares of its range over which a curve's end slope is taken.
_SLOPE_SPANS = 1 / 16, 1 / 4, 1 / 2
_FEW_GAPS = 4  # in training: fewer say less of their rows' errors than the model does
_WILDEST = 9.0  # the most that a squared error counts for, over its expected size


@dataclass(frozen=True)
class Doubts:
    """The parts of a fitted model that give the doubts of new rows."""

    dictionary: nn.Module | None
    readout: Readout
    margin: float | None  # of the readout's clamp
    names: Sequence[str] = ()  # of the encoded columns
    deviations: Tensor | None = None  # None for a model whose intervals widen for nothing unknown
    background: Background | None = None  # which has the columns' training range

    def at(self, x: Inputs | None, unknown: Unknown, rows: Any, count: int) -> Tensor:
        """Return the doubts (`count`, t) of `x`, which is these `rows` of a table.

        `unknown` is that of the whole table. The doubts are zero if x is no table.
        """
        doubts = self.readout.coefficients.new_zeros(count, len(self.readout.coefficients))
        if self.deviations is None or not isinstance(x, Tensor) or x.shape[:-1] != (count,):
            return doubts
        if unknown:
            sizes = self._sizes(unknown, rows, x)
            chosen = sizes.any(1).nonzero()[:, 0]
            for part in (chosen[each] for each in chunks(len(chosen), 8 * self.deviations.numel())):
                others = (x[part] + sizes[part] * self.deviations[:, None]).to(x.dtype)
                guesses = self._predict(others.flatten(0, 1)).unflatten(0, (-1, len(part)))
                doubts[part] = (guesses - self._predict(x[part])).square().mean(0)
        if self.background and not has_body(self.dictionary):
            x, low, high = as_float(x), self.background.low, self.background.high
            ends = x.clamp(low.to(x), high.to(x)).where(high > low, x)
            distances = ((x - ends) / (high - low).clamp_min(1e-300)).abs().amax(1, keepdim=True)
            if len(part := distances[:, 0].nonzero()[:, 0]):
                doubts[part] += self._past_the_ends(x[part], ends[part], distances[part])
        return doubts

    def of_rows(self, rows: FeatureRows, numbers: Tensor) -> Tensor:
        """Return the doubts of those `rows` that have these `numbers`. A loader's are zero."""
        table = rows.source.table_at(numbers)
        x = None if table is None else table.x.to(rows.device)
        return self.at(x, rows.source.unknown, numbers.numpy(), len(numbers))

    def borne_out(self, rows: FeatureRows, summary: Summary) -> Tensor:
        """Return the deviations, scaled to what the training `rows` with gaps bear out.

        The noise may have taken in those rows' larger errors already, or a gap may say all that
        matters of its row. So a column's share of its doubt is the slope, on the doubt, of what its
        rows' squared errors have beyond their intervals' variance. An indicator's coefficient has
        been fitted to those m rows, which adds 1/m to that.
        """
        assert self.deviations is not None
        source = rows.source
        gaps = {k: v for k, v in source.unknown.items() if k in (source.encoder or {})["fills"]}
        if summary.classes or not source.is_arrays or not gaps:
            return self.deviations
        is_used = (
            torch.from_numpy(sum(gaps.values(), np.zeros(1)) > 0)
            & source.checked_arrays().counted().cpu()
        )
        numbers = is_used.nonzero()[:: 1 + int(is_used.sum()) // _MOST_ROWS, 0]
        if not len(numbers) or (table := source.table_at(numbers)) is None:
            return self.deviations
        (features, y, weights), _ = evaluate_examples(self.dictionary, table.to(rows.device))
        doubts = self.of_rows(rows, numbers)
        found = forecasts(summary, self.readout, features, weights, 0 * doubts, self.margin, None)
        lower, upper = predictive_intervals(
            replace(summary, takes_log=False), found, 0.9, torch.double
        )
        variances = ((upper - lower) / _WIDTH).square()
        totals = (variances + doubts).clamp_min(1e-300)
        squares = (y - self.readout.predict(features, self.margin)).square() / totals
        parts, excess = doubts / totals, squares.clamp_max(_WILDEST) - variances / totals
        has_gap = self._sizes(gaps, numbers.numpy(), first_tensor(table.x)).to(rows.device)
        counts = has_gap.sum(0).clamp_min(1)
        prior = _FEW_GAPS**2 / counts
        slopes = ((parts * excess).sum(1) @ has_gap + prior) / (
            parts.square().sum(1) @ has_gap + prior
        )
        return (
            self.deviations * (slopes.clamp(0, 1) * (1 + (counts >= FEWEST_GAPS) / counts)).sqrt()
        )

    def _past_the_ends(self, x: Tensor, ends: Tensor, distances: Tensor) -> Tensor:
        """Return the doubt of rows `x`, which are `distances` (r, 1) ranges past their `ends`.

        The curve might as well go on with the slope that it had toward its end. The doubt is the
        square of the most by which such a line would differ from the prediction.
        """
        here, at_ends, misses = self._predict(x), self._predict(ends), []
        for span in _SLOPE_SPANS:
            inside = self._predict((ends - (x - ends) * (span / distances)).to(x.dtype))
            misses.append((at_ends + (at_ends - inside) * (distances / span) - here).square())
        return torch.stack(misses).amax(0)

    def _predict(self, x: Tensor) -> Tensor:
        """Predict (r, t) from encoded rows `x` (r, d), in float64 and before any log is undone."""
        features = (evaluate_rows(self.dictionary, x[part]) for part in batch_slices(x))
        return torch.cat([self.readout.predict(each, self.margin) for each in features]).double()

    def _sizes(self, unknown: Unknown, rows: Any, x: Tensor) -> Tensor:
        """Lay out how `unknown` each cell is, in the `rows` that `x` (r, d) holds."""
        sizes = np.zeros(x.shape)
        for j, name in enumerate(self.names):
            if name in unknown:
                sizes[:, j] = unknown[name][rows]
        return torch.from_numpy(sizes).to(x.device)


def deviations_of(source: Source) -> Tensor:
    """Draw the deviations (M, d) of the columns that the encoder of `source` makes, on the CPU.

    - A gap's are the column's quantiles less its median. They are paired with other columns' by
      random mixtures of the rows, which keeps the columns' correlations, and gives no row away.
    - A new category is each of the known ones in turn.
    - The effect of a level has normal quantiles.
    """
    options: Any = {"dtype": torch.float64, "device": "cpu"}
    if source.encoder is None:
        return torch.zeros(_NUM_DRAWS, 0, **options)
    from .._inputs.frame_encoder import Encoder

    encoder, generator = Encoder(**source.encoder), torch.Generator().manual_seed(0)
    places, shares = encoder.places, (torch.arange(_NUM_DRAWS, **options) + 0.5) / _NUM_DRAWS
    ranks = torch.rand(_NUM_DRAWS, source.num_inputs, generator=generator, **options).argsort(0)
    deviations = torch.special.ndtri(shares)[ranks]
    for name in encoder.shares.keys() - encoder.effects.keys():
        means, place = shares.new_tensor([*encoder.shares[name].values()]), places[name]
        seen = torch.eye(len(means), **options)[means > 0] - means
        picks = spaced(len(seen), _NUM_DRAWS, seen.device)[ranks[:, place.start]]
        deviations[:, place] = seen[picks, place.start - place.stop :]
    if encoder.fills:
        columns, fills = [places[name].start for name in encoder.fills], [*encoder.fills.values()]
        observer = Observer(_MOST_ROWS)
        for x, *_ in [source.examples] if source.is_one_pass else source:
            assert isinstance(x, Tensor)
            observer.add(x.cpu())
        rows = observer.sample[:, columns] - shares.new_tensor(fills)
        known = rows.clone()
        for name, j in encoder.gap_places.items():
            known[observer.sample[:, j] > 0, columns.index(places[name].start)] = torch.nan
        mixtures = torch.randn(_NUM_DRAWS, len(rows), generator=generator, **options)
        ranks = (mixtures @ (rows - rows.mean(0))).argsort(0).argsort(0)
        deviations[:, columns] = known.nanquantile(shares, 0).nan_to_num().gather(0, ranks)
    return deviations
