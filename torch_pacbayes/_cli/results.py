"""What a run leaves behind: its metrics, its files and its printed summary."""

import io
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from .._data.split import Rows, Split
from .._modules.aggregator import Aggregator, fitted_of
from .._modules.saving import write_model
from .._posterior.checks import as_overrides
from .._posterior.credible_sets import CredibleSet
from .._posterior.posterior import figure_text, verdicts
from .._posterior.summary import HELD_OUT_OUTLIERS, Finding
from .._report.held_out import HeldOut, HeldOutClasses, with_intervals, with_sets
from .._report.page import JobFacts, render_report
from .._report.tables import LEVEL, Tables, csv_bytes, leading_rows
from .._support.messages import listed, quoted, shortened
from .folder import FINDINGS, METRICS, OUTLIERS, json_bytes
from .roles import Roles

_FEWEST_SHOWN, _MOST_SHOWN = 5, 20


def held_out_predictions(model: Aggregator, rows: Rows) -> Tensor:
    """The prediction and the bounds of its 90% interval, as (3, n, t) on the CPU.

    A classifier has its probabilities and its 90% sets, as (2, n, classes).
    """
    if not len(rows):
        return torch.empty(3, *rows.y.shape)
    if rows.classes:
        return with_sets(model, rows.x, LEVEL)
    return with_intervals(model, rows.x, rows.weights, LEVEL).reshape(3, *rows.y.shape)


class Results:
    """A finished job. The `roles` are those of its last fit, which is the one that it saves."""

    def __init__(
        self, model: Aggregator, split: Split, roles: Roles, predictions: Tensor, seconds: float
    ) -> None:
        self.model, self.split, self.roles = model, split, roles
        test = split.test
        self.held_out: HeldOut | HeldOutClasses | None = None
        if len(test):
            weights = None if test.weights is None else test.weights.to_numpy()
            if test.classes:
                own = test.numbers[:, 0].astype(int)
                self.held_out = HeldOutClasses(own, predictions.numpy(), weights)
            else:
                self.held_out = HeldOut(test.numbers, predictions.numpy(), weights)
        self.findings = [self._told(each) for each in fitted_of(model).summary.findings]
        self.outliers = self._outliers() if model.likelihood == "robust" else None
        self.tables, self.diagnostics = Tables(model), model.posterior.diagnostics
        self.truth = split.true_coefficients if model.dictionary is None else None
        self.metrics = self._held_out_metrics() | {"seconds": seconds}

    def files(self, config: DictConfig) -> dict[str, bytes]:
        # JSON has no infinity, which is the R-hat of frozen chains.
        figures = self.metrics | asdict(self.diagnostics)
        figures = {k: v if v is None or math.isfinite(v) else None for k, v in figures.items()}
        figures |= {FINDINGS: self.findings, OUTLIERS: self.outliers}
        write_model(self.model, model := io.BytesIO())
        facts = JobFacts(
            num_rows=len(self.roles.fitting),
            seconds=self.metrics["seconds"],
            findings=[each["message"] for each in self.findings],
            remarks=self._remarks(),
            notes=self.split.notes,
            truth=self.truth,
        )
        return {
            METRICS: json_bytes(figures),
            "model.pt": model.getvalue(),
            "coefficients.csv": csv_bytes(self.tables.coefficients),
            "groups.csv": csv_bytes(self.tables.groups),
            "config.yaml": OmegaConf.to_yaml(config).encode(),
            "report.html": render_report(self.tables, self.held_out, facts),
        }

    def _chosen(self) -> pd.DataFrame:
        """The features with inclusion over ½, the likeliest few, and the true ones if known."""
        table, truth = self.tables.coefficients, self.truth
        ranks = table["inclusion"].rank(ascending=False, method="first")
        shown = (table["inclusion"] >= 0.5) | (ranks <= _FEWEST_SHOWN)
        if truth is not None:
            table, shown = table.assign(truth=truth), shown | (truth != 0)
        return table[shown].sort_values("inclusion", ascending=False, kind="stable")

    def _leading_groups(self) -> pd.DataFrame:
        """Each response's groups by importance. Several responses share the lines of the table."""
        count = len(self.tables.summary.estimates)
        most = len(self.tables.groups) if count == 1 else max(1, _MOST_SHOWN // count)
        tables = (self.tables.of_response(self.tables.groups, each) for each in range(count))
        return pd.concat(leading_rows(t, t["importance"], _FEWEST_SHOWN, most) for t in tables)

    def summary(self) -> str:
        """What was chosen, the test error, and the verdicts on the chains and the model."""
        groups, metrics = self.tables.groups, self.metrics
        if (groups["num_features"] > 1).any():
            lines = _table(self._leading_groups(), groups, "groups", "groups.csv")
        else:
            lines = _table(self._chosen(), self.tables.coefficients, "features", "coefficients.csv")
        lines += _credible_sets(self.tables.sets, "target" in groups)
        lines += self._remarks()
        if self.held_out is None:
            lines.append("No rows were held out, so there is no test error.")
        elif self.split.test.classes:
            lines.append(
                f"On {len(self.split.test)} held-out rows the log loss is "
                f"{metrics['test_log_loss']:.4g}, and the accuracy {metrics['test_accuracy']:.1%}. "
                f"{LEVEL:.0%} sets cover {metrics['coverage']:.0%} of them."
            )
        else:
            lines.append(
                f"Test error (MSE) on {len(self.split.test)} held-out rows: "
                f"{metrics['test_mse']:.4g}. {LEVEL:.0%} intervals cover "
                f"{metrics['coverage']:.0%} of them."
            )
        if "excess_risk" in metrics:
            lines.append(f"Excess risk over the truth: {metrics['excess_risk']:.3g}.")
        lines += verdicts(self.tables.summary, [each["message"] for each in self.findings])
        return "\n".join(lines)

    def _remarks(self) -> list[str]:
        """What the settings did, which a reader must know to read the figures rightly."""
        remarks, rows = [], self.roles.calibrating
        if self.model.target_transform == "log":
            remarks.append(
                "The coefficients are those of the target's log. Predictions and errors are in its "
                "own units."
            )
        if self.model.likelihood == "bernoulli":
            label = self.tables.summary.response_labels[0]
            remarks.append(
                f"The coefficients are those of the log odds of the class {quoted(label)}."
            )
        if self.outliers:
            remarks.append(
                f"The robust fit takes {len(self.outliers)} row(s) for outliers: "
                f"{listed(self.outliers)} {self.split.counting}."
            )
        if rows is not None and self.roles.method == "conformal":
            kind = "Sets" if rows.classes else "Intervals"
            remarks.append(f"{kind} are conformal, from {len(rows)} rows kept out of the fit.")
        return remarks

    def _outliers(self) -> list[int]:
        """The numbers of the rows that are likely outliers in some response, the surest first."""
        index = self.roles.fitting.y.index
        chances = self.model.posterior.outlier_probability.view(-1, len(index)).amax(0).cpu()
        order = chances.argsort(descending=True, stable=True)
        return index[order[chances[order] > 0.5].numpy()].tolist()

    def _told(self, finding: Finding) -> dict[str, Any]:
        """A finding in the command's own terms: the user's row numbers, and Hydra overrides."""
        judged = self.roles.calibrating if finding.kind == HELD_OUT_OUTLIERS else self.roles.fitting
        assert judged is not None
        rows = judged.y.index[list(finding.rows)].tolist()
        remedy = as_overrides(finding.remedy, is_conformal=self.roles.method == "conformal")
        told = replace(finding, rows=tuple(rows), remedy=remedy)
        return {"kind": told.kind, "message": told.message(self.split.counting), "rows": rows}

    def _held_out_metrics(self) -> dict[str, Any]:
        rows, signal = self.held_out, self.split.test_signal
        if rows is None:
            own = ["test_log_loss", "test_accuracy"] if self.split.train.classes else ["test_mse"]
            return dict.fromkeys([*own, "coverage"])
        if isinstance(rows, HeldOutClasses):
            return rows.scores()
        metrics = {"test_mse": rows.squared_errors().mean(), "coverage": rows.coverages().mean()}
        if signal is not None:
            metrics["excess_risk"] = np.mean((rows.predictions[0, :, 0] - signal) ** 2)
        return {name: float(value) for name, value in metrics.items()}


def _table(chosen: pd.DataFrame, whole: pd.DataFrame, kind: str, file: str) -> list[str]:
    likely = (whole["inclusion"] >= 0.5).sum()
    lines = [f"{likely} of {len(whole)} {kind} have an inclusion of 0.5 or more."]
    shown = chosen.head(_MOST_SHOWN).map(lambda c: shortened(c) if isinstance(c, str) else c)
    lines.append(shown.to_string(index=False, float_format=figure_text))
    rest = len(chosen) - _MOST_SHOWN
    return [*lines, f"... and {rest} more, in {file}"] if rest > 0 else lines


def _credible_sets(every: list[CredibleSet], has_several_responses: bool) -> list[str]:
    """The sets of several features. One of a single feature says no more than its inclusion."""
    sets = [each for each in every if len(each.names) > 1]
    lines = [
        f"95% credible sets, each of which should hold an effect: {len(every)}, of which "
        f"{len(sets)} have several features."
    ]
    for each in sets[:_MOST_SHOWN]:
        label = f"for {shortened(str(each.target))}: " if has_several_responses else ""
        purity = f", correlated by {each.purity:.2f} or more"
        lines.append(f"  {label}{listed(each.names)} (probability {each.probability:.2f}{purity})")
    rest = len(sets) - _MOST_SHOWN
    return [*lines, f"  ... and {rest} more"] if rest > 0 else lines
