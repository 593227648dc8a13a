"""A fitted model's results as tables, which its report and a job's files share.

CSV files that are safe to open in a spreadsheet.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from .._modules.aggregator import Aggregator, checked_fit
from .._posterior.summary import Summary
from .._support.files import replacing
from .._support.messages import shortened

LEVEL = 0.9
"""The level of the intervals that a job measures, and that a report shows."""


class Tables:
    """The posterior's `summary`, `group_summary` and credible sets."""

    def __init__(self, model: Aggregator) -> None:
        self.model, self.summary = model, checked_fit(model).summary
        self.coefficients = pd.DataFrame(model.posterior.summary(LEVEL))
        self.groups = pd.DataFrame(model.posterior.group_summary(LEVEL))
        self.sets = model.posterior.credible_sets()

    def of_response(self, table: pd.DataFrame, response: int) -> pd.DataFrame:
        """One response's rows of `table`, numbered from 0."""
        count = len(table) // len(self.summary.estimates)
        return table.iloc[response * count : (response + 1) * count].reset_index(drop=True)


def response_name(summary: Summary, response: int) -> str:
    if summary.classes:
        return str(summary.response_labels[response])
    if summary.response_names:
        return summary.response_names[response]
    return "y" if len(summary.estimates) == 1 else f"y{response}"


def predicted_name(summary: Summary, response: int) -> str:
    """What the coefficients of one response add up to."""
    name = shortened(response_name(summary, response))
    if summary.classes:
        return f"the {'logit' if len(summary.estimates) > 1 else 'log odds'} of {name}"
    return f"log {name}" if summary.takes_log else name


def watched_draws(summary: Summary) -> str:
    """The key of the draws whose trace stands for a whole fit."""
    return "intercept" if summary.classes else "noise_variance"


def feature_spreads(summary: Summary) -> np.ndarray:
    """Each feature's standard deviation (p,) over the training rows."""
    return summary.groups.spreads.numpy(force=True)


def leading_rows(table: pd.DataFrame, size: pd.Series, fewest: int, most: int) -> pd.DataFrame:
    """The rows of largest `size`, down to the last whose inclusion is 0.5 or more."""
    ranked = table.loc[size.sort_values(ascending=False, kind="stable").index].head(most)
    likely = np.flatnonzero(ranked["inclusion"] >= 0.5)
    return ranked.head(max(fewest, likely.max(initial=-1) + 1))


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
