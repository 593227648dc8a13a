"""Numeric CSV files with a header."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.naming import suggestions
from .._modules.inputs import as_tensor, as_weights, check_finite, check_names
from .split import Rows, Split


def from_table(
    path: str,
    target: str | Sequence[str],
    drop: Sequence[str],
    sample_weight: str | None,
    test_fraction: float,
    seed: int,
) -> Split:
    """Every column but `target` and `drop` is a feature. The test rows are chosen at random."""
    if not isinstance(test_fraction, int | float) or not 0 <= test_fraction < 1:
        raise ValueError(
            f"data.test_fraction must be at least 0 and under 1, but got {test_fraction!r}."
        )
    table = read_table(path)
    targets = _find_columns(table, target, "data.target", path)
    dropped = _find_columns(table, drop, "data.drop", path)
    weighting = _find_columns(
        table, [] if sample_weight is None else sample_weight, "data.sample_weight", path
    )
    rows = Rows(table.drop(columns=targets + dropped + weighting), table[targets])
    if weighting:
        weights = as_weights(table[weighting], len(table))
        assert weights is not None
        if not weights.any():
            raise ValueError(f"{sample_weight!r} is zero in every row. Check data.sample_weight.")
        rows = Rows(rows.x, rows.y, table[weighting[0]]).take(weights.numpy().nonzero()[0])
    if not all(name.strip() for name in rows.x.columns):
        raise ValueError(
            f"A column of {path} has no name. Name it, or remove it if it only numbers the rows."
        )
    if rows.x.columns.empty or not targets:
        raise ValueError(
            f"{path} must have a target and at least one feature column. "
            "Check data.target and data.drop."
        )
    # Checked before the split, so that an error names the row of the file.
    for part in (rows.x, rows.y):
        check_finite(as_tensor(part, str(path)), str(path), list(part.columns))
    train, test = rows.split(test_fraction, seed)
    return Split(train, test, whole=rows if len(test) else None)


def read_table(path: str) -> pd.DataFrame:
    """The file's rows, under distinct column names. It has at least one row."""
    file = Path(str(path))
    if not file.is_file():
        raise FileNotFoundError(f"There is no file at {file}. Check data.path.")
    try:
        with warnings.catch_warnings():
            # pandas only warns when it drops the cells of rows that are longer than the header.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            header = pd.read_csv(file, header=None, nrows=1, dtype=str, keep_default_na=False)
            table = pd.read_csv(file, index_col=False)
    except pd.errors.EmptyDataError:
        raise ValueError(f"{file} is empty. It needs a header and rows of numbers.") from None
    except (pd.errors.ParserError, pd.errors.ParserWarning, UnicodeDecodeError) as error:
        raise ValueError(
            f"{file} is not a readable table ({error}). Save it as a comma-separated UTF-8 file "
            "with as many cells in each row as in the header."
        ) from None
    # pandas renames repeated and missing names, which would hide them.
    names = check_names(list(header.iloc[0]), table.shape[1])
    table.columns = pd.Index(names)
    if table.empty:
        raise ValueError(f"{file} has a header but no rows. It needs rows of numbers.")
    return table


def _find_columns(table: pd.DataFrame, wanted: Any, key: str, path: str) -> list[str]:
    names = [str(name) for name in (wanted if isinstance(wanted, list) else [wanted])]
    present = list(table.columns)
    for name in names:
        if name not in present:
            hint = suggestions(name, present)
            raise ValueError(f"{path} has no column {name!r}. Set {key} to one such as {hint}.")
    return names
