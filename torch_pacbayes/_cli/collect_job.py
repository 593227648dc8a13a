"""The work of `collect`.

The figure of a sweep: a metric against each swept key, with its spread over the seeds.
"""

import io
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig

from .._report.drawing import plain_text
from .._report.tables import write_csv
from .._support.files import replacing
from .._support.messages import listed, suggestions
from .folder import FINDINGS, FoundJob, error_name, find_jobs


def collect(config: DictConfig) -> None:
    root, output = Path(str(config.sweep_dir)), Path(str(config.output_path))
    figure = Path(str(config.figure_path)) if config.figure_path else output.with_suffix(".svg")
    if figure.resolve() == output.resolve():
        raise ValueError(f"The table and the figure would both be {output}. Set figure_path.")
    jobs, left_out = find_jobs(root)
    if not jobs:
        raise ValueError(f"There is no job in {root}. Set sweep_dir to the folder of a sweep.")
    finished = [job for job in jobs if job.status == "finished"]
    metric = str(config.metric or error_name({name for job in finished for name in job.outcome}))
    picture = _draw(finished, metric, figure.suffix.removeprefix(".") or "svg")

    rows = [({"job": j.name, "status": j.status}, j.overrides, j.outcome) for j in jobs]
    parts = [pd.DataFrame(list(part), dtype=object) for part in zip(*rows, strict=True)]
    write_csv(pd.concat(parts, axis=1), output)
    if left_out:
        print(f"Left out {len(left_out)} job(s) of an earlier sweep: {listed(left_out)}.")
    print(f"Wrote {len(jobs)} jobs, {len(finished)} of them finished, to {output}")
    if picture is None:
        print(f"Nothing was drawn: no two jobs with other overrides have a {metric}.")
        if figure.exists():
            print(f"{figure} is left from before, and does not show this table.")
        return
    with replacing(figure) as file:
        file.write(picture)
    print(f"Drew {metric} in {figure}")


def _draw(jobs: list[FoundJob], metric: str, file_format: str) -> bytes | None:
    known = list(dict.fromkeys(name for job in jobs for name in job.outcome if name != FINDINGS))
    if known and metric not in known:
        raise ValueError(
            f"No job has the metric {metric!r}. Set metric to one such as "
            f"{suggestions(metric, known)}."
        )
    measured = [job for job in jobs if job.outcome.get(metric) is not None]
    overrides = pd.DataFrame([job.overrides for job in measured], dtype=object)
    values = pd.Series([job.outcome[metric] for job in measured], name=metric, dtype=float)
    return sweep_figure(overrides, values, file_format)


_SEED, _NOT_GIVEN = "seed", "(default)"
_MOST_LINES, _MOST_TICKS, _MOST_COLUMNS = 8, 10, 3
_LOG_RATIO = 30  # of the largest value to the smallest, from which an axis is logarithmic


def sweep_figure(overrides: pd.DataFrame, metric: pd.Series, file_format: str) -> bytes | None:
    """A panel for each column of `overrides` that varies, or None if none does. A row is a job."""
    overrides = overrides.fillna(_NOT_GIVEN)
    swept = [key for key in overrides if overrides[key].nunique() > 1]
    if not swept:
        return None
    keys = [str(key) for key in swept if key != _SEED] or [_SEED]
    num_columns = min(len(keys), _MOST_COLUMNS)
    num_rows = -(-len(keys) // num_columns)
    with plain_text(file_format):
        figure = Figure((6 * num_columns, 4 * num_rows), layout="constrained")
        for position, key in enumerate(keys, start=1):
            _panel(
                figure.add_subplot(num_rows, num_columns, position), key, overrides[keys], metric
            )
        figure.savefig(buffer := io.BytesIO(), format=file_format)
    return buffer.getvalue()


def _panel(axes: Axes, key: str, settings: pd.DataFrame, metric: pd.Series) -> None:
    """Draw a line for each setting of the other keys, or pool them if there are too many."""
    places, is_numeric = _place(axes, settings[key])
    others = settings.drop(columns=key)
    labels = pd.Series([", ".join(row) for row in others.to_numpy()])
    is_pooled = labels.nunique() > _MOST_LINES
    lines = list(metric.groupby(np.zeros(len(metric)) if is_pooled else labels, sort=False))
    handles = []
    for number, (_, values) in enumerate(lines):
        shift = 0.0 if is_numeric else 0.5 * (number - (len(lines) - 1) / 2) / len(lines)
        x, color = places[values.index] + shift, f"C{number}"
        spread = values.groupby(x).agg(["mean", "min", "max"])
        axes.plot(x, values, ".", color=color, alpha=0.4)
        axes.vlines(spread.index, spread["min"], spread["max"], color=color, alpha=0.6)
        style = "o-" if is_numeric and not is_pooled and key != _SEED else "o"
        handles += axes.plot(spread["mean"], style, color=color)
    if len(lines) > 1:
        names = [_wrapped(str(label)) for label, _ in lines]
        legend: Any = {
            "title": _wrapped(", ".join(others.columns)),
            "fontsize": 8,
            "title_fontsize": 8,
        }
        axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), **legend)
    if _spans_decades(metric):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    if key != _SEED:
        over = "the other keys" if is_pooled else "the seeds"
        axes.set_title(f"Each job, and the mean and range over {over}", fontsize=9)
    axes.set(xlabel=key, ylabel=str(metric.name))
    axes.spines[["top", "right"]].set_visible(False)


def _place(axes: Axes, choices: pd.Series) -> tuple[pd.Series, bool]:
    """Label the axis, and give each job's place on it and whether that is its value."""
    numbers = pd.to_numeric(choices, errors="coerce").astype(float)
    distinct = choices.drop_duplicates()
    is_numeric = bool(np.isfinite(numbers).all()) and numbers.nunique() == len(distinct)
    places = numbers if is_numeric else pd.Series(pd.factorize(choices)[0], dtype=float)
    if not is_numeric:
        axes.set_xlim(-0.5, len(distinct) - 0.5)
    elif _spans_decades(numbers):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")  # the default writes formulas
        axes.minorticks_off()
    if not is_numeric or len(distinct) <= _MOST_TICKS:
        texts = [_wrapped(text) if not is_numeric else f"{float(text):.6g}" for text in distinct]
        axes.set_xticks(places[distinct.index], texts)
        if sum(map(len, texts)) > 45:
            axes.tick_params(axis="x", labelrotation=45)
    return places, is_numeric


def _spans_decades(values: pd.Series) -> bool:
    return bool(0 < _LOG_RATIO * values.min() <= values.max())


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.wrap(text, 36))
