"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path

import pandas as pd

from .._support.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as file:
        file.write(csv_bytes(table))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """A table as UTF-8 CSV. Text that a spreadsheet would run gets an apostrophe in front."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False).encode()


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
