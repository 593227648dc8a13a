"""A fitted model's results as tables, their names and labels, and CSV files.

The report and the files that the `train` command writes share these tables. A *response* is a
column of y, or one logit of a classifier. A `Summary` is the record of a fit's results, with one
of its `estimates` for each response. A *group* is features that are reported on together, and the
*inclusion* of a feature or a group is its posterior probability of having a nonzero coefficient.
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
"""The probability of the intervals that `train` measures, and that a report shows."""

# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Tables:
    """A model's results, which the report, the CSV files and the printed summary share.

    `coefficients` is the posterior's `summary` as a data frame, with a row for each feature, and
    `groups` is its `group_summary`, with a row for each group of features. Both hold the rows of
    one response after another. `sets` lists the credible sets of all the responses: sets of
    correlated features, of which at least one probably has an effect.
    """

    def __init__(self, model: Aggregator) -> None:
        self.model, self.summary = model, checked_fit(model).summary
        self.coefficients = pd.DataFrame(model.posterior.summary(LEVEL))
        self.groups = pd.DataFrame(model.posterior.group_summary(LEVEL))
        self.sets = model.posterior.credible_sets()

    def of_response(self, table: pd.DataFrame, response: int) -> pd.DataFrame:
        """Return one response's rows of `coefficients` or `groups`, with a new index from 0."""
        count = len(table) // len(self.summary.estimates)
        return table.iloc[response * count : (response + 1) * count].reset_index(drop=True)


def response_name(summary: Summary, response: int) -> str:
    """Return a response's class or column name, or for want of one "y", or "y0", "y1" and so on."""
    if summary.classes:
        return str(summary.response_labels[response])
    if summary.response_names:
        return summary.response_names[response]
    return "y" if len(summary.estimates) == 1 else f"y{response}"


def predicted_name(summary: Summary, response: int) -> str:
    """Return words for what a response's coefficients predict, such as "the log odds of yes"."""
    name = shortened(response_name(summary, response))
    if summary.classes:
        return f"the {'logit' if len(summary.estimates) > 1 else 'log odds'} of {name}"
    return f"log {name}" if summary.takes_log else name


def watched_draws(summary: Summary) -> str:
    """Return the key in `Summary.draws` of the quantity whose trace stands for the whole fit."""
    return "intercept" if summary.classes else "noise_variance"


def leading_rows(table: pd.DataFrame, size: pd.Series, fewest: int, most: int) -> pd.DataFrame:
    """Return the rows of `table` that are worth showing, in the order of falling `size`.

    The `most` largest rows are taken, and cut off after the last one whose "inclusion" is 0.5 or
    more. The cut leaves at least `fewest`, if that many were taken.
    """
    ranked = table.loc[size.sort_values(ascending=False, kind="stable").index].head(most)
    likely = np.flatnonzero(ranked["inclusion"] >= 0.5)
    return ranked.head(max(fewest, likely.max(initial=-1) + 1))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` to `path` as `csv_bytes` gives it. A failed write leaves an old file whole."""
    with replacing(path) as file:
        file.write(csv_bytes(table))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return `table` as UTF-8 CSV with no index, which is safe to open in a spreadsheet."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False).encode()


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. Leave other cells alone."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
