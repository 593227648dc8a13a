"""The transform of y that `target_transform` names."""

from collections.abc import Sequence

from .._support.numerics import working_dtype
from .arrays import first_wrong
from .batches import Examples

LOG_REMEDY = (
    "Drop that row, or leave target_transform out. For a count, fit log(1 + y) yourself, and "
    "take the predictions back with expm1."
)


def check_transform(name: object) -> None:
    if name not in (None, "log"):
        raise ValueError(f'target_transform must be None or "log", but got {name!r}.')


def with_log_y(
    examples: Examples, names: Sequence[str] | None = None, first_row: int = 0
) -> Examples:
    """The examples with log y in place of y. A row of weight zero may hold anything."""
    y, weights = examples.y, examples.weights
    if weights is not None:
        y = y.index_put((weights.to(y.device) == 0,), y.new_ones(()))
    if (y <= 0).any():
        y = y.reshape(len(y), -1).squeeze(1)  # a lone column needs no name
        value, place = first_wrong(y, y <= 0, names, first_row)
        raise ValueError(
            f'target_transform="log" needs y above 0, but y is {value:g} in {place}. {LOG_REMEDY}'
        )
    return examples._replace(y=y.to(working_dtype(y)).log())
