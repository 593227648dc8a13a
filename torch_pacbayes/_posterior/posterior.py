"""The result of every sampler, in the dictionary's own units.

A posterior as a terminal and a notebook show it: its leading effects, and the verdicts.
"""

import html
from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._design.choices import find_features
from .._storage.migrations import upgrade_pickled_record
from .._storage.records import pack_for_pickle, unpack
from .._support.messages import ConvergenceWarning, check_fraction, shortened, warn
from .._support.tensors import spaced
from ..samplers._diagnostics import Diagnostics, worst
from .credible_sets import CredibleSet, find_sets
from .importance import GroupEffects
from .summary import Summary


class Posterior:
    """The distribution of the coefficients θ in y = intercept + φ(x)ᵀθ + noise.

    Get one from a fitted aggregator or from `functional`. The shapes are for one column of y.
    With t > 1 columns there is a dimension of size t before that of the p features. With
    `target_transform="log"`, all of it is about log y. That of a classifier is about its logits:
    the second class's for "bernoulli", and each class's, as if it were a column of y, for
    "categorical". Print it for the leading effects and the verdicts on the chains and the model.
    """

    def __init__(self, summary: Summary, differentiable_mean: Tensor | None = None) -> None:
        self._summary, self._differentiable_mean = summary, differentiable_mean

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The name of each of the p features."""
        return self._summary.feature_names

    @property
    def mean(self) -> Tensor:
        """The mean of each coefficient, shaped (p,). From `functional` it carries gradients."""
        mean = self._differentiable_mean
        return self._result(self._summary.mean() if mean is None else mean, -2)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each coefficient, shaped (p,)."""
        return self._result(self._summary.std(), -2)

    @property
    def inclusion(self) -> Tensor:
        """The probability that each feature is in the support, P(j ∈ J), shaped (p,).

        It is always taken under the paper's prior, at `spike_scale` 0: a spike can carry a
        feature's whole effect, which would make a needed feature look unused. An always-included
        feature has 1, unless it is constant.
        """
        self._warn_of_inclusion()
        return self._result(self._summary.inclusion(), -2)

    @property
    def intercept(self) -> Tensor:
        """The mean of the intercept, a scalar. It is 0 when none was fitted."""
        summary = self._summary
        return self._result(summary.responses.center - summary.mean() @ summary.features.center, -1)

    @property
    def noise_variance(self) -> Tensor:
        """The noise variance σ²: E[1/β] if λ was learned, and else from the residuals.

        For exponential weights it is the one that they used. A default `calibrate` replaces it.
        With `sample_weight` it is that of a row of weight 1. Under `likelihood="robust"` it is that
        of the rows that are not outliers.
        """
        if self._summary.classes:
            raise AttributeError("A classifier has no noise_variance. See predict_proba.")
        variances = torch.stack([e.noise_variance for e in self._summary.estimates])
        return self._result(variances * self._summary.responses.scale.square(), -1)

    @property
    def outlier_probability(self) -> Tensor:
        """The probability that each training row is an outlier, shaped (n,).

        Only `likelihood="robust"` has it. Rows are in the order in which the fit read them, and one
        of weight zero gets 0.
        """
        parts = [each.outlier_probability for each in self._summary.estimates]
        if parts[0] is None:
            raise AttributeError(
                'Only a regression with likelihood="robust" has an outlier_probability.'
            )
        return self._result(torch.stack([each for each in parts if each is not None]), -2)

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the posterior can be trusted: whether it converged, its errors and R-hat."""
        return worst([e.diagnostics for e in self._summary.estimates])

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central credible interval (lower, upper) of each coefficient, each shaped (p,)."""
        check_fraction("level", level)
        lower, upper = self._result(self._summary.interval(level), -2)
        return lower, upper

    def credible_sets(self, level: float = 0.95, min_correlation: float = 0.5) -> list[CredibleSet]:
        """Disjoint sets of features, each of which holds an active one with probability `level`.

        Every two members correlate by at least `min_correlation` in size. A set finds an effect
        whose inclusion is spread thinly over similar columns. Like `inclusion`, the sets are
        taken under the paper's prior, at `spike_scale` 0. Always-included features are in none.
        """
        check_fraction("level", level)
        if not isinstance(min_correlation, Real) or not 0 <= float(min_correlation) <= 1:
            raise ValueError(f"min_correlation must be from 0 to 1, but got {min_correlation!r}.")
        self._warn_of_inclusion()
        found, kept = [], self._summary.features.kept.cpu()
        for response, each in zip(
            self._summary.response_labels, self._summary.estimates, strict=True
        ):
            sets = find_sets(each.selection, each.inclusion, level, min_correlation)
            for members, probability, purity in sets:
                features = kept[members].tolist()
                names = [self.feature_names[feature] for feature in features]
                found.append(CredibleSet(features, probability, purity, names, response))
        return found

    def summary(self, level: float = 0.9) -> dict[str, Any]:
        """Columns for pandas: feature, mean, std, lower, upper and inclusion.

        If y has several columns, there is a row for each of them and each feature, and a `target`.
        The classes of a "categorical" fit count as such columns.
        """
        lower, upper = self.interval(level)
        numbers = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        numbers["inclusion"] = self.inclusion
        return self._columns("feature", self.feature_names, numbers)

    def group_summary(self, level: float = 0.9) -> dict[str, Any]:
        """Columns for pandas: group, num_features, inclusion, importance, lower and upper.

        A group is an input or a pair of inputs, unless the model's `groups` say otherwise. Its
        inclusion is the probability that any of its features is in the support. Its importance is
        the standard deviation, over the training rows, of its part of the prediction, in y's units.
        The bounds are a credible interval of that, which always holds the importance itself.

        Groups come in the order of their features. Several columns of y add a `target`.
        """
        check_fraction("level", level)
        self._warn_of_inclusion()
        groups = GroupEffects(self._summary)
        lower, upper = groups.interval(level)
        numbers = {"inclusion": groups.inclusion, "importance": groups.importance}
        numbers = {
            k: self._result(v, -2) for k, v in (numbers | {"lower": lower, "upper": upper}).items()
        }
        sizes = groups.sizes.expand_as(lower)
        return self._columns("group", groups.names, {"num_features": sizes} | numbers)

    def draws(self, features: Sequence[int | str] | None = None) -> dict[str, Tensor]:
        """Draws for ArviZ: `coef` (chain, draw, f), `intercept` and any `noise_variance`.

        `features` picks f of the p features by index, name or mask. The tensors are on the CPU,
        and every call gives the same ones.
        """
        names = self.feature_names
        chosen = find_features(range(len(names)) if features is None else features, names)
        parts = [
            self._summary.draws(response, lambda theta: theta[:, chosen])
            for response in range(len(self._summary.estimates))
        ]
        # The runs may differ in length, and a constant response has a single long chain.
        num_chains, length = max((p["intercept"].shape for p in parts), key=lambda s: (s[0], -s[1]))

        def aligned(values: Tensor) -> Tensor:
            values = values.flatten(0, 1)
            kept = spaced(len(values), num_chains * length, values.device)
            return values[kept].unflatten(0, (num_chains, length))

        return {
            name: self._result(torch.stack([aligned(p[name]) for p in parts], 2), 2).cpu()
            for name in parts[0]
        }

    def __getstate__(self) -> dict[str, Any]:
        packed = pack_for_pickle(self._summary, "fit")
        return vars(self) | {"_summary": None, "_fit": packed}

    @cached_property
    def _summary(self) -> Summary:
        """Unpack a pickled summary at its first use: an unpickler may fill tensors in last."""
        return unpack(Summary, upgrade_pickled_record(vars(self).pop("_fit"), "fit"), "fit")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: each for name, each in state.items() if name != "_summary"})

    def __repr__(self) -> str:
        sizes = f"features={len(self.feature_names)}, targets={len(self._summary.estimates)}"
        return f"Posterior({sizes}, converged={self.diagnostics.converged})"

    def __str__(self) -> str:
        return as_text(self._summary)

    def _repr_html_(self) -> str:
        return as_html(self._summary)

    def _columns(
        self, key: str, names: Sequence[str], numbers: dict[str, Tensor]
    ) -> dict[str, Any]:
        """A table with a row for each column of y and each of `names`."""
        labels = self._summary.response_labels
        columns: dict[str, Any] = (
            {"target": np.repeat(labels, len(names))} if len(labels) > 1 else {}
        )
        columns[key] = list(names) * len(labels)
        return columns | {name: v.flatten().numpy(force=True) for name, v in numbers.items()}

    def _warn_of_inclusion(self) -> None:
        """Give the warning that a sampler with `inclusion_tolerance=None` has put off."""
        for response, each in enumerate(self._summary.estimates):
            if each.inclusion_warning:
                warn(self._summary.prefix(response) + each.inclusion_warning, ConvergenceWarning)
                if self._summary.classes:  # which share their chains
                    return

    def _result(self, values: Tensor, response_dim: int) -> Tensor:
        dtype = torch.double if self._summary.is_double else torch.float
        return values.squeeze(response_dim).to(dtype)


_MOST_ROWS, _MOST_RESPONSES = 10, 4
_FEWEST_ROWS = 3

Table = list[list[str]]
"""Rows of cells, of which the first is the header."""


def as_text(summary: Summary) -> str:
    lines = []
    for part in _parts(summary):
        if isinstance(part, str):
            lines.append(part)
            continue
        first, *widths = (max(map(len, column)) for column in zip(*part, strict=True))
        for name, *cells in part:
            lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip())
    return "\n".join(lines)


def as_html(summary: Summary) -> str:
    def text(value: str) -> str:
        # A notebook takes what lies between two dollar signs in one element for a formula.
        return html.escape(value).replace("$", "<span>$</span>")

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    def table(rows: Table) -> str:
        body = "".join(row(cells, "td") for cells in rows[1:])
        return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"

    parts = (f"<p>{text(p)}</p>" if isinstance(p, str) else table(p) for p in _parts(summary))
    return "\n".join(parts)


def figure_text(value: float) -> str:
    """A number to three digits, with no exponent at the sizes that people read without one."""
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) + 0.5 < 1e9 else f"{value:.3g}"


def _parts(summary: Summary) -> Iterator[str | Table]:
    groups, labels = GroupEffects(summary), summary.response_labels
    grouped = f" in {len(groups.names)} groups" if groups.sizes.max() > 1 else ""
    of_log = ", for the log of y" if summary.takes_log else ""
    if summary.classes and len(labels) == 1:
        of_log = f", for the log odds of the class {shortened(str(labels[0]))}"
    yield f"Posterior of {len(summary.feature_names)} features{grouped}{of_log}."
    for response, label in enumerate(labels[:_MOST_RESPONSES]):
        if len(labels) > 1:
            yield f"{'Class' if summary.classes else 'Target'} {shortened(str(label))}:"
        yield from _leading_effects(summary, groups, response)
    if len(labels) > _MOST_RESPONSES:
        kind = "classes" if summary.classes else "targets"
        yield f"... and {len(labels) - _MOST_RESPONSES} more {kind}, in group_summary()."
    yield from verdicts(summary, [each.message() for each in summary.findings])


def _leading_effects(summary: Summary, groups: GroupEffects, t: int) -> Iterator[str | Table]:
    importance, inclusion = groups.importance[t], groups.inclusion[t]
    order = importance.argsort(descending=True, stable=True)
    is_shown = inclusion[order] >= 0.5
    is_shown[:_FEWEST_ROWS] = True
    shown = order[is_shown][:_MOST_ROWS]
    mean, std = summary.mean()[t], summary.std()[t]
    table = [["group", "inclusion", "importance", "coefficient"]]
    for group in shown.tolist():
        first, *others = (groups.groups.index == group).nonzero()[:, 0].tolist()
        coefficient = f"{figure_text(float(mean[first]))} ± {figure_text(float(std[first]))}"
        table.append(
            [
                shortened(groups.names[group]),
                f"{inclusion[group]:.2f}",
                figure_text(float(importance[group])),
                f"({len(others) + 1} features)" if others else coefficient,
            ]
        )
    yield table
    if rest := len(importance) - len(shown):
        likely = int((inclusion >= 0.5).sum() - (inclusion[shown] >= 0.5).sum())
        those = f"{likely or 'none'} with an inclusion of 0.5 or more"
        yield f"... and {rest} more, {those}, in group_summary()."


def verdicts(summary: Summary, findings: Sequence[str]) -> Iterator[str]:
    """The lines that judge the chains and the model, given the messages of its `findings`."""
    diagnostics = worst([each.diagnostics for each in summary.estimates])
    yield (
        f"The chains {'converged' if diagnostics.converged else 'have NOT converged'} (fit error "
        f"{diagnostics.fit_error:.2g}, inclusion error {diagnostics.inclusion_error:.2g})."
    )
    for response, each in enumerate(summary.estimates):
        if each.inclusion_warning:
            prefix = summary.prefix(response)
            yield f"{prefix}Do not rely on the inclusion. {each.inclusion_warning}"
    if summary.noise_profiles is not None or findings:  # or else its noise was not checked
        yield f"The check of the model found {'these faults:' if findings else 'no fault.'}"
    yield from (f"- {each}" for each in findings)
