"""Fill the report's template from a run's results."""

from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from .._modules.aggregator import fitted_of
from .._runs.results import Results
from .._runs.roles import LEVEL
from . import figures

_MOST_ROWS, _MOST_RESPONSES = 30, 8


def render_report(results: Results, tolerance: float | None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = "{:.3g}".format
    names = list(results.split.train.y.columns)
    return environment.get_template("report.html").render(
        names=names,
        responses=[
            _response(results, position) for position in range(len(names))[:_MOST_RESPONSES]
        ],
        num_rows=len(results.roles.fitting),
        num_held_out=len(results.split.test),
        num_features=len(results.model.posterior.feature_names),
        metrics=results.metrics,
        diagnostics=results.diagnostics,
        fit_is_sound=tolerance is not None and results.diagnostics.fit_error < tolerance,
        findings=results.findings,
        remarks=results.remarks(),
        notes=results.split.notes,
        level=f"{LEVEL:.0%}",
        most_rows=_MOST_ROWS,
    )


def _response(results: Results, position: int) -> dict[str, Any]:
    posterior, test = results.model.posterior, results.split.test
    name, count = test.y.columns[position], len(posterior.feature_names)
    table = results.coefficients.iloc[position * count : (position + 1) * count]
    chosen = results.chosen(table).head(_MOST_ROWS)
    leader = int(table["inclusion"].argmax())
    draws = {
        key: values.reshape(*values.shape[:2], -1)[:, :, position].numpy()
        for key, values in posterior.draws([leader]).items()
    }
    observed, predictions = test.y[name].to_numpy(), results.predictions[:, :, position]
    return {
        "name": name,
        "num_likely": int((table["inclusion"] >= 0.5).sum()),
        "rows": _with_bars(chosen, results).to_dict("records"),
        "sets": [each for each in results.sets if each.target == name],
        "inclusion": figures.inclusion_figure(table["inclusion"].to_numpy()),
        "predictions": figures.prediction_figure(observed, predictions) if len(test) else None,
        "traces": {
            "The noise variance": figures.trace_figure(draws["noise_variance"]),
            f"The coefficient of {posterior.feature_names[leader]}": figures.trace_figure(
                draws["coef"]
            ),
        },
    }


def _with_bars(table: pd.DataFrame, results: Results) -> pd.DataFrame:
    """Add each effect's bar, from 0 to 100 on one axis, in its feature's standard deviations."""
    scales = fitted_of(results.model).summary.features.scale.numpy(force=True)
    effects = table[["lower", "mean", "upper"]].mul(scales[table.index % len(scales)], axis=0)
    reach = effects.abs().to_numpy().max() or 1.0
    return table.join((50 + 48 * effects / reach).round(1).add_suffix("_at"))
