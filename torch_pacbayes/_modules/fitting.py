"""From batches of features to a fit: compress the rows, then run the sampler on each target."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core.compression import RowCompressor, rotate
from .._core.draws import ConvergenceWarning
from .._core.estimate import Estimate, empty_estimate, summarize
from .._core.posterior import Fit
from .._core.scaling import ColumnSummary, Scaling
from .._core.target import GibbsSettings, Target
from ..samplers._base import Run, Sampler

_SECONDS_BEFORE_PROGRESS = 2.0
# The noise that a constant y is given, relative to its size, so that intervals have a width.
_CONSTANT_NOISE = 1e-6


@dataclass(frozen=True)
class Table:
    """The training rows, standardized, compressed to m rows and rotated."""

    columns: Tensor  # (kept + 1, m), as in `Risk`
    targets: Tensor  # (t, m)
    spectrum: Tensor  # (m,) D²
    feature_scaling: Scaling
    target_scaling: Scaling
    num_samples: int
    is_centered: bool
    is_double: bool

    @property
    def num_rows(self) -> int:
        """n′: the rows, less the one that the intercept uses up."""
        return self.num_samples - self.is_centered


def compress(batches: Iterable[tuple[Tensor, Tensor]], *, center: bool, standardize: bool) -> Table:
    """One pass over batches of features (m, p) and targets (m, t)."""
    compressor = RowCompressor(center=center)
    summaries: list[ColumnSummary] = []
    for batch in batches:
        summaries = summaries or [ColumnSummary(part) for part in batch]
        for summary, part in zip(summaries, batch, strict=True):
            summary.add(part)
        compressor.add(*batch)
        is_double = batch[0].dtype == torch.float64
    num_samples = summaries[0].count if summaries else 0
    if num_samples < 1 + center:
        raise ValueError(
            f"The data has {num_samples} row(s), and a fit needs at least {1 + center}. "
            "Check that it was read and filtered as you meant."
        )
    features, targets = (each.scaling(center=center, standardize=standardize) for each in summaries)
    rows, values = compressor.finish().tensor_split([len(features.scale)], dim=1)
    rows = rows[:, features.kept].div_(features.scale[features.kept])
    rows, values, spectrum = rotate(rows, values / targets.scale)
    columns = torch.cat([rows.T, rows.new_zeros(1, len(rows))])
    return Table(
        columns, values.T.contiguous(), spectrum, features, targets, num_samples, center, is_double
    )


class Fitting:
    """A fit in progress. `complete` runs it; Lightning calls `advance` itself, then `result`."""

    def __init__(
        self,
        table: Table,
        settings: GibbsSettings,
        sampler: Sampler,
        seed: int,
        feature_names: Sequence[str],
    ) -> None:
        self._table, self._feature_names = table, tuple(feature_names)
        self.device = table.columns.device
        generator = torch.Generator(self.device).manual_seed(seed)
        self._runs: dict[int, tuple[Target, Run]] = {}
        if len(table.feature_scaling.kept):
            for column in table.target_scaling.kept.tolist():
                target = settings.target(
                    table.columns,
                    table.targets[column],
                    table.spectrum,
                    table.num_samples,
                    table.num_rows,
                )
                self._runs[column] = target, sampler._start(target, generator)

    @property
    def done(self) -> bool:
        return all(run.done for _, run in self._runs.values())

    def advance(self) -> dict[str, float]:
        """One block of the first unfinished target's run. Returns its figures."""
        return next(run for _, run in self._runs.values() if not run.done).advance()

    def complete(self) -> None:
        """Run to the end. A long run shows its progress on a terminal."""
        with tqdm(
            desc="Sampling",
            unit=" blocks",
            delay=_SECONDS_BEFORE_PROGRESS,
            disable=None,
            leave=False,
        ) as progress:
            while not self.done:
                progress.set_postfix(self.advance(), refresh=False)
                progress.update()

    def result(self) -> Fit:
        table = self._table
        return Fit(
            estimates=tuple(map(self._estimate, range(len(table.targets)))),
            features=table.feature_scaling,
            targets=table.target_scaling,
            intercept_share=table.is_centered / table.num_samples,
            feature_names=self._feature_names,
            is_double=table.is_double,
        )

    def _estimate(self, column: int) -> Estimate:
        table = self._table
        label = f"Target {column}: " if len(table.targets) > 1 else ""
        if column in self._runs:
            target, run = self._runs[column]
            sample = run.result()
            if sample.warning:
                _warn(label + sample.warning, ConvergenceWarning)
            return summarize(target, sample)
        if column in table.target_scaling.kept:
            _warn(f"{label}Every feature is constant, so only the intercept is fitted.")
            noise_variance = table.targets[column].square().sum() / table.num_rows
        else:
            _warn(f"{label}y is constant, so only the intercept is fitted.")
            size = abs(float(table.target_scaling.center[column])) or 1.0
            noise_variance = table.targets.new_tensor((_CONSTANT_NOISE * size) ** 2)
        return empty_estimate(len(table.feature_scaling.kept), noise_variance)


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    # Past this function, `_estimate`, `result`, and the aggregator's `_finish_fit` and `fit`.
    warnings.warn(message, category, stacklevel=6)
