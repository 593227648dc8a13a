"""The work of `collect`: gather the jobs of a sweep in one table, and draw one figure of them.

A *sweep* is a run of `train -m`, which makes a *job* for each combination of its `key=value`
overrides. The table has a row for each job, with its status, its overrides, and its `outcome`: its
metrics, or its error message if it failed.

The figure shows one metric. It has a panel for each key that was swept, with the metric against
that key's values. The seed gets no panel unless nothing else varies: it gives the spread instead.
"""

import io
import math
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig

from .._report.drawing import plain_text
from .._report.tables import write_csv
from .._support.files import replacing
from .._support.messages import listed, suggestions
from .folder import FINDINGS, MENDED, FoundJob, error_name, find_jobs

_MOST_LINES = 8  # in a panel. More could not be told apart, and are pooled
_MOST_TICKS = 10  # the most numeric values that get a tick each
_MOST_COLUMNS = 3  # of panels
_LOG_RATIO = 30  # of the largest value to the smallest, from which an axis is logarithmic


def collect(config: DictConfig) -> None:
    """Write the table and the figure of the jobs under `sweep_dir`, and say what was written."""
    root, output = Path(str(config.sweep_dir)), Path(str(config.output_path))
    figure = Path(str(config.figure_path)) if config.figure_path else output.with_suffix(".svg")
    if figure.resolve() == output.resolve():
        raise ValueError(f"The table and the figure would both be {output}. Set figure_path.")
    jobs, left_out = find_jobs(root)
    if not jobs:
        raise ValueError(f"There is no job in {root}. Set sweep_dir to the folder of a sweep.")
    finished = [job for job in jobs if job.status == "finished"]
    # By default the metric is the test error: a classifier's log loss, or else the MSE.
    metric = str(config.metric or error_name({name for job in finished for name in job.outcome}))
    # Drawn first, so that a wrong metric or format is refused before any file is replaced.
    picture = _draw(finished, metric, figure.suffix.removeprefix(".") or "svg")

    names = [{"job": job.name, "status": job.status} for job in jobs]
    parts = names, [job.overrides for job in jobs], [job.outcome for job in jobs]
    write_csv(pd.concat([pd.DataFrame(part, dtype=object) for part in parts], axis=1), output)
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
    """Draw `metric` over the finished `jobs`, and return the contents of the figure's file.

    Returns None if no override varies among the jobs that have a value of the metric.
    """
    names = dict.fromkeys(name for job in jobs for name in job.outcome)
    known = [name for name in names if name not in (FINDINGS, MENDED)]
    if known and metric not in known:
        raise ValueError(
            f"No job has the metric {metric!r}. Set metric to one such as "
            f"{suggestions(metric, known)}."
        )
    measured = [job for job in jobs if job.outcome.get(metric) is not None]
    overrides = pd.DataFrame([job.overrides for job in measured], dtype=object).fillna("(default)")
    values = pd.Series([job.outcome[metric] for job in measured], name=metric, dtype=float)
    swept = [str(key) for key in overrides if overrides[key].nunique() > 1]
    if not swept:
        return None
    keys = [key for key in swept if key != "seed"] or ["seed"]
    num_columns = min(len(keys), _MOST_COLUMNS)
    num_rows = math.ceil(len(keys) / num_columns)
    with plain_text(file_format):
        figure = Figure((6 * num_columns, 4 * num_rows), layout="constrained")
        for position, key in enumerate(keys, start=1):
            axes = figure.add_subplot(num_rows, num_columns, position)
            _draw_panel(axes, key, overrides[keys], values)
        figure.savefig(buffer := io.BytesIO(), format=file_format)
    return buffer.getvalue()


def _draw_panel(axes: Axes, key: str, settings: pd.DataFrame, metric: pd.Series) -> None:
    """Draw `metric` against `key`: a dot for each job, and the mean and range at each value.

    `settings` has a row for each job, and a column for each key that has a panel. Each combination
    of the other keys has its own colour, unless there are so many that they are pooled. A line
    joins its means if `key` is a number other than the seed.
    """
    places, is_numeric = _set_up_axis(axes, settings[key])
    others = settings.drop(columns=key)
    labels = pd.Series([", ".join(row) for row in others.to_numpy()])
    is_pooled = labels.nunique() > _MOST_LINES
    lines = list(metric.groupby(np.zeros(len(metric)) if is_pooled else labels, sort=False))
    handles = []
    for number, (_, values) in enumerate(lines):
        # On an axis of categories, the lines' dots stand side by side, within half a unit.
        shift = 0.0 if is_numeric else 0.5 * (number - (len(lines) - 1) / 2) / len(lines)
        x, color = places[values.index] + shift, f"C{number}"
        spread = values.groupby(x).agg(["mean", "min", "max"])
        axes.plot(x, values, ".", color=color, alpha=0.4)
        axes.vlines(spread.index, spread["min"], spread["max"], color=color, alpha=0.6)
        style = "o-" if is_numeric and not is_pooled and key != "seed" else "o"
        handles += axes.plot(spread["mean"], style, color=color)
    if len(lines) > 1:
        names = [_wrapped(str(label)) for label, _ in lines]
        legend = axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
        legend.set_title(_wrapped(", ".join(others.columns)))
        legend.get_title().set_fontsize(8)
    if _spans_decades(metric):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    if key != "seed":
        over = "the other keys" if is_pooled else "the seeds"
        axes.set_title(f"Each job, and the mean and range over {over}", fontsize=9)
    axes.set(xlabel=key, ylabel=str(metric.name))
    axes.spines[["top", "right"]].set_visible(False)


def _set_up_axis(axes: Axes, choices: pd.Series) -> tuple[pd.Series, bool]:
    """Scale and label the x axis for `choices`, which are each job's value of one key, as text.

    Returns each job's place on the axis, and whether the axis is numeric. It is if each text is a
    finite number, and no two texts are the same number. Otherwise the places are 0, 1, 2 and so on.
    """
    numbers = pd.to_numeric(choices, errors="coerce").astype(float)
    distinct = choices.drop_duplicates()
    is_numeric = bool(np.isfinite(numbers).all()) and numbers.nunique() == len(distinct)
    places = numbers if is_numeric else pd.Series(pd.factorize(choices)[0], dtype=float)
    if not is_numeric:
        axes.set_xlim(-0.5, len(distinct) - 0.5)
    elif _spans_decades(numbers):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")  # the default would write a formula, as raw text
        axes.minorticks_off()
    if not is_numeric or len(distinct) <= _MOST_TICKS:
        texts = [_wrapped(text) if not is_numeric else f"{float(text):.6g}" for text in distinct]
        axes.set_xticks(places[distinct.index], texts)
        if sum(map(len, texts)) > 45:  # characters, which is about a panel's width
            axes.tick_params(axis="x", labelrotation=45)
    return places, is_numeric


def _spans_decades(values: pd.Series) -> bool:
    """Say whether `values` are all positive, and spread widely enough for a logarithmic axis."""
    return bool(0 < _LOG_RATIO * values.min() <= values.max())


def _wrapped(text: str) -> str:
    """Break a label into lines, so that a long path does not squeeze its panel."""
    return textwrap.fill(text, 36)
