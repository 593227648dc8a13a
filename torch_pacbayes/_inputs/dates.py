"""Read a column of dates or times, and turn it into a trend and the parts of the calendar.

pandas parses the cells. It would also take "May" or "12" for a date, so only text in one of the
usual forms is given to it. A `Calendar` is chosen from the training dates, and says which columns
are made of them: "day[trend]", in days from the first, and those parts, such as "day[weekday]",
that recur in the dates' span. The encoder then treats these like any other numbers and categories.
"""

import re
from collections.abc import Sequence
from datetime import date, time
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from .._support.messages import quoted
from .cells import clean_name, distinct, holds_numbers, is_categorical, is_gap

_YEAR = r"(?:1[6-9]|2[01])\d\d"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?"
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?=\d\d)")  # in either order
_DAYS = (
    rf"{_YEAR}(?:[-/.]\d\d?[-/.]\d\d?|[-/](?:0\d|1[0-2])|[- ]?q[1-4]|[- ]{_MONTH})",  # 2024-01-31
    rf"\d\d?[-/.]\d\d?[-/.]{_YEAR}|\d\d?/{_YEAR}",  # 31.1.2024, 01/2024
    r"\d\d?/\d\d?/\d\d|[0-3]\d[-.][0-3]\d[-.]\d\d",  # 1/31/24, 31.01.24, but no version 1.2.10
    rf"(?:\d\d?\w?\w?[-. ]+{_MONTH}|{_MONTH} \d\d?\w?\w?),?[- ](?:{_YEAR}|\d\d)",  # 31 Jan 2024
    rf"{_MONTH}[- ]{_YEAR}",  # January 2024
)
_WEEKDAY = r"(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_DATE = re.compile(rf"(?i)(?:{_WEEKDAY})?(?:{'|'.join(_DAYS)})(?:,?[ t]{_CLOCK})?|{_CLOCK}")
_YEARS_AHEAD = 15  # beyond which a year of two digits may as well be in the last century
_SAMPLE = 200  # the distinct cells by which a column is judged

# Each part of the calendar: the span of dates that it needs, in days.
_PARTS = {"hour": 0.0, "weekday": 13.0, "month": 330.0, "year": 700.0}
# The periods, in days, of the waves that join a part whose dates are finer than it.
_WAVES = {"hour": 1.0, "month": 365.2425}
_MONTHLY = 4  # the days of the month on which monthly dates fall, if each is its month's last
_FEW_DATES = 12  # up to so many, such as the waves of a survey, each has an indicator instead
_ROWS_A_VALUE, _MOST_VALUES = 2, 100  # of a part


class Calendar(TypedDict):
    """How one column of dates becomes several. It is plain data, which a model stores."""

    origin: float  # the first training date, in days from 1970
    parts: list[str]  # the names of the columns to make, as they stand in brackets
    day_first: bool | None  # whether 01/02/2024 is in February, if that is known
    zone: str | None  # the time zone in which the parts are taken, and in which naive dates are


def holds_dates(column: pd.Series, missing: Sequence[str] = ()) -> bool:
    """Say whether most of a column is dates or times, and it is not declared as categories.

    Among a few values, one that recurs and is no date makes them all labels: 08:00, 18:00, night.
    """
    if is_categorical(column.dtype) or column.dtype.kind in "biufm":
        return False
    codes, cells = distinct(column)
    counts = zip(cells[:_SAMPLE], np.bincount(codes + 1)[1:], strict=False)
    found = [(_looks_like_date(c), count) for c, count in counts if not is_gap(str(c), missing)]
    has_label = len(found) <= _FEW_DATES and any(n > 1 and not is_date for is_date, n in found)
    return not has_label and sum(is_date for is_date, _ in found) > len(found) / 2


def read_dates(
    column: pd.Series, day_first: bool | None, missing: Sequence[str] = (), zone: str | None = None
) -> tuple[pd.Series, bool | None]:
    """Parse a column as timestamps, with NaT at its gaps, and say whether the day comes first.

    Text with offsets from UTC becomes instants in UTC. Dates with no time zone are taken to be in
    `zone`. A time of day alone falls on 1 January 1970. A cell that is no date is refused by its
    row, and so is one such as 01/02/2024 unless `day_first` or another cell settles its order.
    """
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column, day_first
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M" and isinstance(column.dtype, np.dtype):
        return _in_zone(column, zone), day_first
    codes, cells = distinct(column)
    texts = pd.Series([clean_name(getattr(each, "start_time", each)) for each in cells], dtype=str)
    texts = texts.str.replace(f"^{_WEEKDAY}", "", regex=True)
    is_present = ~np.array([is_gap(each, missing) for each in texts], dtype=bool)

    def refuse(is_wrong: Any, advice: str) -> None:
        """Raise an error that quotes the first row whose distinct cell `is_wrong`, if any."""
        if np.any(is_wrong):
            row = int(np.append(is_wrong, False)[codes].argmax())
            raise ValueError(
                f"The column {quoted(column.name)} has {quoted(str(column.iloc[row]))} in row "
                f"{column.index[row]}, {advice}"
            )

    first, _, second = (texts.str.extract(rf"^{_DAY_AND_MONTH.pattern}")[j] for j in range(3))
    first, second = first.astype(float), second.astype(float)
    if day_first is None and ((first > 12) | (second > 12)).any():
        day_first = bool((first > 12).sum() > (second > 12).sum())
    refuse(
        (day_first is None) & (abs(first - second) > 0),
        "and no cell says which is the day and which the month. Set data.day_first=true or false, "
        "or in Python convert the column with pandas.to_datetime(..., dayfirst=...).",
    )
    is_date = texts.map(_looks_like_date).astype(bool) & ~((second if day_first else first) > 12)
    if day_first:  # pandas' own `dayfirst` would also swap those that start with the year
        texts = texts.str.replace(rf"^{_DAY_AND_MONTH.pattern}", r"\3/\1/", regex=True)
    texts = texts.str.replace(r"^(?=\d\d?:)", "1970-01-01 ", regex=True).where(is_date)
    for quarter in range(1, 5):
        texts = texts.str.replace(rf"[- ]?[qQ]{quarter}$", f"-{3 * quarter - 2:02}", regex=True)
    stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    rest = pd.to_datetime(texts.where(stamps.isna()), format="mixed", errors="coerce", utc=True)
    stamps = stamps.dt.as_unit("us").fillna(rest.dt.as_unit("us"))
    refuse(
        is_present & stamps.isna(),
        "which is not a date like the others. Mend or empty it. For categories, use "
        'astype("category") or data.categorical.',
    )
    has_century = texts.str.contains(r"\d{4}", na=False)
    is_late = (stamps.dt.year > date.today().year + _YEARS_AHEAD) & ~has_century
    refuse(is_late, "whose century is in doubt. Write the years with four digits.")
    if not texts.str.contains(r":\d\d.*[-+zZ]|(?i:utc|gmt)").any():
        stamps = _in_zone(stamps.dt.tz_localize(None), zone)
    return stamps.reindex(codes).set_axis(column.index), day_first


def calendar_of(stamps: pd.Series, day_first: bool | None) -> Calendar:
    """Choose the columns to make of the training `stamps`: a trend, and the parts that recur."""
    name = re.search(r"[A-Z][a-zA-Z]+/[A-Z][\w/+-]*|UTC[+-][\d:]+", str(stamps.dt.tz))
    zone, days = stamps.dt.tz and (name[0] if name else "UTC"), _days(stamps)
    calendar = Calendar(
        origin=float(np.nanmin(days)), parts=["trend"], day_first=day_first, zone=zone
    )
    count, span = stamps.nunique(), np.nanmax(days) - calendar["origin"]
    most = min(_MOST_VALUES, stamps.count() / _ROWS_A_VALUE)
    if count <= min(_FEW_DATES, most):
        calendar["parts"] += ["date"] * (count > 2)
        return calendar
    shows = {"hour": _recurs(days, span), "weekday": stamps.dt.day.nunique() > _MONTHLY}
    for part, least_span in _PARTS.items():
        values = getattr(stamps.dt, part.replace("weekday", "day_of_week")).nunique()
        if span >= least_span and 1 < values <= most and shows.get(part, True):
            calendar["parts"].append(part)
            finer = stamps.dt.minute if part == "hour" else stamps.dt.day
            if part in _WAVES and finer.nunique() > _MONTHLY:
                calendar["parts"] += [f"sin {part}", f"cos {part}"]
    return calendar


def calendar_columns(name: str, stamps: pd.Series, calendar: Calendar) -> dict[str, Any]:
    """Return the columns that `calendar` makes of `stamps`, by name, as numbers or categories."""
    if stamps.dt.tz is not None:
        stamps = stamps.dt.tz_convert(calendar["zone"] or "UTC")
    columns, local = {}, stamps.dt.tz_localize(None)
    for part in calendar["parts"]:
        wave, _, whole = part.partition(" ")
        if part == "trend":
            values: Any = _days(stamps) - calendar["origin"]
        elif whole:
            values = getattr(np, wave)(2 * np.pi * _days(local) / _WAVES[whole])
        elif part == "weekday":
            values = pd.Categorical(local.dt.day_name())
        else:
            values = pd.Categorical(local if part == "date" else getattr(local.dt, part))
        columns[f"{name}[{part}]"] = values
    return columns


def numbered(labels: Any, name: str, is_time: bool) -> np.ndarray:
    """Number the rows' `labels`, which are groups or times, from 0. Times keep their order.

    `name` is the argument that gave them, for errors to quote.
    """
    labels = labels.to_flat_index() if isinstance(labels, pd.MultiIndex) else labels
    if np.ndim(labels) == 0 or np.shape(labels)[1:] not in ((), (1,)):
        raise ValueError(f"{name} must hold one label for each row, such as a column of the table.")
    column = pd.Series(labels) if np.ndim(labels) == 1 else pd.DataFrame(labels).iloc[:, 0]
    if is_time and column.dtype.kind not in "iufmM" and not getattr(column.dtype, "ordered", False):
        column = column.astype(object).infer_objects()
        column = column if holds_numbers(column) else read_dates(column.rename(name), None)[0]
    numbers, values = pd.factorize(column, sort=is_time)
    if (numbers < 0).any():
        raise ValueError(
            f"{name} has a gap in row {column.index[int(numbers.argmin())]}. Fill it, or drop it."
        )
    if len(values) < 2:
        raise ValueError(
            f"{name} has a single value, so nothing tells what those rows share from the "
            "intercept. Leave it out, or give rows of more."
        )
    return numbers


def _looks_like_date(cell: Any) -> bool:
    """Say whether a cell is typed as a date or a time, or is text in the usual form of one."""
    is_typed = isinstance(cell, date | time | pd.Period | np.datetime64)
    return is_typed or bool(_DATE.fullmatch(clean_name(cell)))


def _recurs(days: np.ndarray, span: float) -> bool:
    """Say whether times of day can be told from a trend: they span two days, or have no date."""
    return span >= 1.9 or bool(np.nanmin(days) >= 0 and np.nanmax(days) < 1)


def _in_zone(stamps: pd.Series, zone: str | None) -> pd.Series:
    """Take naive `stamps` as the clock times of a `zone`, if there is one."""
    return stamps.dt.tz_localize(zone, np.zeros(len(stamps), bool), "shift_forward")


def _days(stamps: pd.Series) -> np.ndarray:
    """Return the days from 1970 to each instant, with NaN at a gap. Naive ones count as UTC."""
    naive = stamps if stamps.dt.tz is None else stamps.dt.tz_convert(None)
    return (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
