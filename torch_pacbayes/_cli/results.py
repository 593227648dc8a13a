"""What a finished `train` job leaves behind: its metrics, its files and its printed summary.

The test scores come from `held_out_predictions`. If the job refits the model on all rows, it makes
those predictions before that. All else describes the model that is saved.

The model regresses each *response*, a column of y or a logit, on *features*. These are the columns
of x, or the outputs of the model's *dictionary*, a module that transforms x. A *group* is features
that are reported on together, such as those made from one column. The *inclusion* of either is its
posterior probability of having a nonzero coefficient. A *finding* is a sign, in the residuals, that
the data do not suit the model. It becomes a `ModelWarning`.
"""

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
from .._report.held_out import HeldOut, HeldOutClasses, predict_rows
from .._report.page import JobFacts, render_report
from .._report.tables import LEVEL, Tables, csv_bytes, leading_rows
from .._support.messages import listed, quoted, shortened
from .folder import FINDINGS, MENDED, METRICS, OUTLIERS, json_bytes
from .roles import Roles

# The fewest lines of a printed table, even if no feature is likely, and the most that fit a screen.
_FEWEST_SHOWN, _MOST_SHOWN = 5, 20


def held_out_predictions(model: Aggregator, rows: Rows) -> Tensor:
    """Predict the n `rows`, and return a tensor on the CPU that a checkpoint can hold.

    For a regression with t responses it is (3, n, t): the prediction, and the bounds of its 90%
    interval. For a classifier it is (2, n, classes): the probabilities, and 1 for each class that
    is in the row's 90% prediction set. With no rows it is empty.
    """
    if not len(rows):
        return torch.empty(3, *rows.y.shape)
    predictions = predict_rows(model, rows.inputs, rows.weights, LEVEL)
    return predictions.reshape(len(predictions), len(rows), -1)


class Results:
    """The results of a job that took `seconds`, with the `held_out_predictions` of its test rows.

    `model` and `roles` are those of the job's last fit, which is the one that it saves. The
    `roles` say which rows were fitted, and which were kept out to calibrate the model.

    Attributes:
        held_out: The test rows paired with their predictions, or None if there are none.
        metrics: The test scores, which are None without test rows, and the seconds.
        findings: The `kind`, `message` and `rows` of each finding.
        mended: The same of each fault that the fit has dealt with.
        outliers: The numbers of the rows that the fit set aside. None if its likelihood cannot.
    """

    def __init__(
        self, model: Aggregator, split: Split, roles: Roles, predictions: Tensor, seconds: float
    ) -> None:
        self.model, self.split, self.roles = model, split, roles
        self.held_out, scores = _score(split, predictions.numpy())
        self.metrics = scores | {"seconds": seconds}
        summary = fitted_of(model).summary
        self.findings = [self._describe(each) for each in summary.findings]
        self.mended = [self._describe(each) for each in summary.mended]
        self.outliers = self._outliers() if model.likelihood in ("auto", "robust") else None
        self.tables = Tables(model)
        # A simulation's true coefficients are those of x, and not of a dictionary's features.
        self.truth = split.true_coefficients if model.dictionary is None else None

    def files(self, config: DictConfig) -> dict[str, bytes]:
        """Return the contents of each file of results, by its name. Nothing is written yet."""
        metrics = self.metrics | asdict(self.model.posterior.diagnostics)
        # JSON has no infinity, which is the R-hat of chains that never move.
        metrics = {k: v if v is None or math.isfinite(v) else None for k, v in metrics.items()}
        metrics |= {FINDINGS: self.findings, MENDED: self.mended, OUTLIERS: self.outliers}
        write_model(self.model, model := io.BytesIO())
        facts = JobFacts(
            num_rows=len(self.roles.fitting),
            seconds=self.metrics["seconds"],
            findings=[each["message"] for each in self.findings],
            mended=[each["message"] for each in self.mended],
            remarks=self._remarks(),
            notes=self.split.notes,
            truth=self.truth,
        )
        return {
            METRICS: json_bytes(metrics),
            "model.pt": model.getvalue(),
            "coefficients.csv": csv_bytes(self.tables.coefficients),
            "groups.csv": csv_bytes(self.tables.groups),
            "config.yaml": OmegaConf.to_yaml(config).encode(),
            "report.html": render_report(self.tables, self.held_out, facts),
        }

    def summary(self) -> str:
        """Return the text to print: what was selected, the test error, and the verdicts.

        The table lists groups if any group has several features, and otherwise features. The
        verdicts say whether the chains have converged, and whether the model suits the data.
        """
        groups, features, metrics = self.tables.groups, self.tables.coefficients, self.metrics
        if (groups["num_features"] > 1).any():
            lines = _table(self._leading_groups(), groups, "groups", "groups.csv")
        else:
            lines = _table(self._leading_features(), features, "features", "coefficients.csv")
        sets, summary = self.tables.sets, self.tables.summary
        if summary.classes:  # which all have the same sets
            sets = [each for each in sets if each.target == summary.response_labels[0]]
        lines += _credible_sets(sets, "target" in groups and not summary.classes)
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
        told = ([each["message"] for each in found] for found in (self.findings, self.mended))
        lines += verdicts(self.tables.summary, *told)
        return "\n".join(lines)

    def _leading_features(self) -> pd.DataFrame:
        """Return the rows of the coefficients' table to print, the likeliest first.

        They are the features with an inclusion of ½ or more, the likeliest few in any case, and a
        simulation's true ones.
        """
        table, truth = self.tables.coefficients, self.truth
        ranks = table["inclusion"].rank(ascending=False, method="first")
        shown = (table["inclusion"] >= 0.5) | (ranks <= _FEWEST_SHOWN)
        if truth is not None:
            table, shown = table.assign(truth=truth), shown | (truth != 0)
        return table[shown].sort_values("inclusion", ascending=False, kind="stable")

    def _leading_groups(self) -> pd.DataFrame:
        """Return the rows of the groups' table to print, by importance within each response.

        A group's importance is the standard deviation of its part of the prediction. Several
        responses get equal shares of the printed lines.
        """
        count = len(self.tables.summary.estimates)
        most = len(self.tables.groups) if count == 1 else max(1, _MOST_SHOWN // count)
        tables = (self.tables.of_response(self.tables.groups, each) for each in range(count))
        return pd.concat(leading_rows(t, t["importance"], _FEWEST_SHOWN, most) for t in tables)

    def _remarks(self) -> list[str]:
        """Return sentences on what the settings did, without which the numbers would mislead."""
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
        if self.outliers and self.model.likelihood == "robust":
            remarks.append(
                f"The robust fit takes {len(self.outliers)} row(s) for outliers: "
                f"{listed(self.outliers)} {self.split.counting}."
            )
        if rows is not None and self.roles.method == "conformal":
            kind = "Sets" if rows.classes else "Intervals"
            remarks.append(f"{kind} are conformal, from {len(rows)} rows kept out of the fit.")
        return remarks

    def _outliers(self) -> list[int]:
        """List the rows that the fit takes for outliers, the likeliest first.

        A row is listed if its posterior probability of being an outlier is over ½ for some
        response. It is given by its number in the user's data.
        """
        index = self.roles.fitting.y.index
        chances = self.model.posterior.outlier_probability.view(-1, len(index)).amax(0).cpu()
        order = chances.argsort(descending=True, stable=True)
        return index[order[chances[order] > 0.5].numpy()].tolist()

    def _describe(self, finding: Finding) -> dict[str, Any]:
        """Return the `kind`, `message` and `rows` of a finding, in the terms of the command line.

        The model numbers the rows by their position among those that it was given, and suggests
        its remedy as Python arguments. Here the rows get their numbers in the user's data, and the
        remedy becomes `key=value` overrides.
        """
        judged = self.roles.calibrating if finding.kind == HELD_OUT_OUTLIERS else self.roles.fitting
        assert judged is not None
        rows = judged.y.index[list(finding.rows)].tolist()
        remedy = as_overrides(finding.remedy, is_conformal=self.roles.method == "conformal")
        told = replace(finding, rows=tuple(rows), remedy=remedy)
        return {"kind": told.kind, "message": told.message(self.split.counting), "rows": rows}


def _score(split: Split, predictions: np.ndarray) -> tuple[HeldOut | HeldOutClasses | None, Any]:
    """Pair the test rows with their `predictions`, and return that record and a dict of scores.

    Without test rows there is no record, and each score is None. Where a simulation knows E[y | x],
    the scores include the excess risk, which is the predictions' mean squared distance from it.
    """
    test = split.test
    if not len(test):
        names = ["test_log_loss", "test_accuracy"] if split.train.classes else ["test_mse"]
        return None, dict.fromkeys([*names, "coverage"])
    weights = None if test.weights is None else test.weights.to_numpy()
    if test.classes:
        classes = HeldOutClasses(test.numbers[:, 0].astype(int), predictions, weights)
        return classes, classes.scores()
    rows = HeldOut(test.numbers, predictions, weights)
    scores = {"test_mse": rows.squared_errors().mean(), "coverage": rows.coverages().mean()}
    if split.test_signal is not None:
        scores["excess_risk"] = np.mean((predictions[0, :, 0] - split.test_signal) ** 2)
    return rows, {name: float(value) for name, value in scores.items()}


def _table(chosen: pd.DataFrame, whole: pd.DataFrame, kind: str, file: str) -> list[str]:
    """Return lines that count the likely entries of the table `whole`, and show those `chosen`.

    `kind` says what the entries are, "features" or "groups". If too many are chosen, the last line
    refers to the `file` that has the rest.
    """
    likely = (whole["inclusion"] >= 0.5).sum()
    lines = [f"{likely} of {len(whole)} {kind} have an inclusion of 0.5 or more."]
    shown = chosen.head(_MOST_SHOWN).map(lambda c: shortened(c) if isinstance(c, str) else c)
    lines.append(shown.to_string(index=False, float_format=figure_text))
    rest = len(chosen) - _MOST_SHOWN
    return [*lines, f"... and {rest} more, in {file}"] if rest > 0 else lines


def _credible_sets(every: list[CredibleSet], has_several_responses: bool) -> list[str]:
    """Return the lines that count the credible sets, and list those with several features.

    A credible set is a set of correlated features of which one probably has an effect. A set of a
    single feature says no more than that feature's inclusion does.
    """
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
