"""What can be wrong with a classifier's data."""

from collections.abc import Iterator

from .._posterior.findings import Finding
from .._posterior.summary import Summary
from .remedies import GAUSSIAN

_FEW_CLASSES, _FEWEST_ROWS_A_CLASS = 10, 3
_MOST_SCALE_RATIO = 100


def classifier_findings(summary: Summary, num_rows: int) -> Iterator[Finding]:
    """Look for labels that seldom repeat, and for features that no one radius suits."""
    count, features = len(summary.classes or ()), summary.features
    if count > max(_FEW_CLASSES, num_rows / _FEWEST_ROWS_A_CLASS):
        yield Finding(
            "too_many_classes",
            f"y has {count} classes in {num_rows} rows, as a number or a name would.",
            (),
            f"For a number, use {GAUSSIAN}. Or else merge the rare classes.",
        )
    sizes = features.mean_square[features.kept].sqrt()
    sizes, is_scaled = sizes[sizes > 0], bool((features.scale != 1).any())
    if len(sizes) and not is_scaled and (ratio := sizes.max() / sizes.min()) > _MOST_SCALE_RATIO:
        yield Finding(
            "uneven_scales",
            f"Some features are {ratio:,.0f} times the size of others. One prior serves them all, "
            "so the effects of the smallest or the largest may be missed.",
            (),
            "Leave standardize on, or put the columns on a common scale.",
        )
