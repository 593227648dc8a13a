"""Whether a few held-out rows have decided the noise variance that a calibration found."""

from collections.abc import Iterator

import numpy as np

from .._posterior.findings import HELD_OUT_OUTLIERS, Finding
from .noise import MOST_ROWS_KEPT, NORMAL_QUARTILE, farthest_by_chance
from .remedies import CONFORMAL

_LEAST_WIDENING = 1.5


def held_out_outliers(sizes: np.ndarray, numbers: np.ndarray) -> Iterator[Finding]:
    """Look at the `sizes` (m,) of one response's errors in the rows with these `numbers`."""
    spread = float(np.quantile(sizes, 0.75, method="lower")) / NORMAL_QUARTILE
    is_outlying = sizes > spread * farthest_by_chance(len(sizes), max(3.0, len(sizes) / 2))
    if not (spread and is_outlying.any()):
        return
    widening = np.sqrt(np.mean(sizes**2) / np.mean(sizes[~is_outlying] ** 2))
    if widening > _LEAST_WIDENING:
        count = int(is_outlying.sum())
        subject = "One held-out row makes" if count == 1 else f"{count} held-out rows make"
        yield Finding(
            HELD_OUT_OUTLIERS,
            f"{subject} the calibrated intervals up to {widening:.2g} times as wide.",
            tuple(numbers[np.argsort(-sizes)[: min(count, MOST_ROWS_KEPT)]].tolist()),
            f"Correct any mistake there. {CONFORMAL}",
        )
