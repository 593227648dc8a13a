"""Keep every row beside the compression, for a likelihood that changes y between steps."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .choices import Choices
from .compression import Compressed, orthogonal_rows
from .rows import NumberedRows, weighted, weights_of
from .statistics import Preparation, Statistics, Tally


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
