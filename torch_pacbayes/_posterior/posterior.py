"""The posterior as the user meets it: its moments, intervals, tables and draws, and its printout.

`Posterior` is a thin public view of a fit's `Summary`, which does the arithmetic in float64 with a
dimension for the *responses* (the columns of y, or a classifier's logits). The view checks the
arguments, drops that dimension if there is one response, and returns the fit's own dtype.

The printout is a list of sentences and tables, which a terminal and a notebook each lay out: the
leading effects, and the verdicts on the chains and the model.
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
from .._support.messages import ConvergenceWarning, check_fraction, shortened
from .._support.tensors import spaced
from ..samplers._diagnostics import Diagnostics, worst
from .credible_sets import CredibleSet, find_sets
from .importance import GroupEffects
from .summary import Summary

# A printout has a table for at most this many responses.
_MOST_RESPONSES = 4
# Each table lists the most important groups however unlikely, and then likely ones up to a limit.
_FEWEST_ROWS, _MOST_ROWS = 3, 10

_Table = list[list[str]]
"""Rows of cells, of which the first is the header."""


class Posterior:
    """The distribution of the coefficients θ in y = intercept + φ(x)ᵀθ + noise.

    φ(x) is the vector of p features. Get a posterior from a fitted aggregator or from `functional`.
    The shapes are for one column of y. With t > 1 columns there is a dimension of size t before
    that of the p features. With `target_transform="log"`, all of it is about log y. A classifier's
    posterior is about its logits: the second class's for "bernoulli", and each class's, as if it
    were a column of y, for "categorical". Print it for the leading effects and the verdicts on the
    chains and the model.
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
        """The probability that each feature is active, or in the support: P(j ∈ J), shaped (p,).

        The spike, a small dense part that is added to the sparse coefficients, can carry a
        feature's whole effect, which would make a needed feature look unused. So inclusion is taken
        with no spike, or under `likelihood="auto"` with one too faint to hide an effect. An
        always-included feature has 1, unless it is constant.
        """
        self._warn_of_inclusion()
        return self._result(self._summary.inclusion(), -2)

    @property
    def intercept(self) -> Tensor:
        """The mean of the intercept, a scalar. It is 0 when none was fitted."""
        summary, mean = self._summary, self._summary.mean()
        return self._result(summary.prediction_at_center(mean) - mean @ summary.features.center, -1)

    @property
    def noise_variance(self) -> Tensor:
        """The noise variance σ²: its posterior mean, or else an estimate from the residuals.

        It is the mean E[1/β] of the inverse precision if the inverse temperature λ was learned. For
        exponential weights it is the σ² that the fit took as known. A default `calibrate` replaces
        it. With `sample_weight` it is that of a row of weight 1. If the noise is uneven it is the
        mean over the rows. Rows that the fit took for outliers do not count.
        """
        if self._summary.classes:
            raise AttributeError("A classifier has no noise_variance. See predict_proba.")
        return self._result(self._summary.noise_variance(), -1)

    @property
    def outlier_probability(self) -> Tensor:
        """The probability that each training row is an outlier, shaped (n,).

        Under `likelihood="auto"` it is 1 for the rows that the fit set aside, and else 0. Rows are
        in the order in which the fit read them, and one of weight zero gets 0.
        """
        found = (each.outlier_probability for each in self._summary.estimates)
        parts = [each for each in found if each is not None] or _set_aside(self._summary)
        if not parts:
            raise AttributeError('Only likelihood="auto" and "robust" give an outlier_probability.')
        return self._result(torch.stack(parts), -2)

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the posterior can be trusted: whether it converged, its errors and R-hat."""
        return worst([e.diagnostics for e in self._summary.estimates])

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the central credible interval (lower, upper) of each coefficient, each (p,)."""
        check_fraction("level", level)
        lower, upper = self._result(self._summary.interval(level), -2)
        return lower, upper

    def credible_sets(self, level: float = 0.95, min_correlation: float = 0.5) -> list[CredibleSet]:
        """Find disjoint sets of features that each hold an active one with probability `level`.

        Every two members correlate by at least `min_correlation` in size. A set finds an effect
        whose inclusion is spread thinly over similar columns. Like `inclusion`, the sets are
        taken with at most a faint spike. Always-included features are in none.
        """
        check_fraction("level", level)
        if not isinstance(min_correlation, Real) or not 0 <= float(min_correlation) <= 1:
            raise ValueError(f"min_correlation must be from 0 to 1, but got {min_correlation!r}.")
        self._warn_of_inclusion()
        return list(find_sets(self._summary, level, min_correlation))

    def summary(self, level: float = 0.9) -> dict[str, Any]:
        """Return columns for pandas: feature, mean, std, lower, upper and inclusion.

        If y has several columns, there is a row for each of them and each feature, and a `target`.
        The classes of a "categorical" fit count as such columns.
        """
        lower, upper = self.interval(level)
        numbers = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        numbers["inclusion"] = self.inclusion
        return self._columns("feature", self.feature_names, numbers)

    def group_summary(self, level: float = 0.9) -> dict[str, Any]:
        """Return columns for pandas: group, num_features, inclusion, importance, lower and upper.

        A group is an input or a pair of inputs, unless the model's `groups` say otherwise. Its
        inclusion is the probability that any of its features is in the support. Its importance is
        the standard deviation, over the training rows, of its part of the prediction, in y's units.
        The bounds are a credible interval of that, which always holds the importance itself.

        Groups come in the order of their features. Several columns of y add a `target`.
        """
        check_fraction("level", level)
        self._warn_of_inclusion()
        groups = GroupEffects(self._summary)
        lower, upper = self._result(groups.interval(level), -2)
        numbers = {"num_features": groups.sizes.expand_as(lower)}
        numbers["inclusion"] = self._result(groups.inclusion, -2)
        numbers["importance"] = self._result(groups.importance, -2)
        return self._columns("group", groups.names, numbers | {"lower": lower, "upper": upper})

    def draws(self, features: Sequence[int | str] | None = None) -> dict[str, Tensor]:
        """Return draws for ArviZ: `coef` (chain, draw, f), `intercept` and any `noise_variance`.

        `features` picks f of the p features by index, name or mask. The tensors are on the CPU,
        and every call gives the same ones.
        """
        names = self.feature_names
        chosen = find_features(range(len(names)) if features is None else features, names)
        responses = range(len(self._summary.estimates))
        parts = [self._summary.draws(t, lambda theta: theta[:, chosen]) for t in responses]
        # The runs may differ in length, and a constant response has a single long chain. All are
        # brought to the shape of the shortest run among those with the most chains.
        num_chains, length = max((p["intercept"].shape for p in parts), key=lambda s: (s[0], -s[1]))

        def aligned(values: Tensor) -> Tensor:
            """Take evenly spaced draws of `values` (chain, draw, ...), in the common shape."""
            values = values.flatten(0, 1)
            kept = spaced(len(values), num_chains * length, values.device)
            return values[kept].unflatten(0, (num_chains, length))

        return {
            name: self._result(torch.stack([aligned(p[name]) for p in parts], 2), 2).cpu()
            for name in parts[0]
        }

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the summary as a versioned dict of its values, which names no private class."""
        return vars(self) | {"_summary": None, "_fit": pack_for_pickle(self._summary, "fit")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore all but `_summary`, which the property of that name unpacks."""
        vars(self).update({name: each for name, each in state.items() if name != "_summary"})

    @cached_property
    def _summary(self) -> Summary:
        """Unpack a pickled summary at its first use: an unpickler may fill tensors in last.

        The packed form stays, so that a refusal to unpack it is repeated at the next use.
        """
        return unpack(Summary, upgrade_pickled_record(vars(self)["_fit"], "fit"), "fit")

    def __repr__(self) -> str:
        sizes = f"features={len(self.feature_names)}, targets={len(self._summary.estimates)}"
        return f"Posterior({sizes}, converged={self.diagnostics.converged})"

    def __str__(self) -> str:
        return "\n".join(map(_as_text, _printout(self._summary)))

    def _repr_html_(self) -> str:
        """Return the printout as HTML, which a notebook asks for by this name."""
        return "\n".join(map(_as_html, _printout(self._summary)))

    def _columns(
        self, key: str, names: Sequence[str], numbers: dict[str, Tensor]
    ) -> dict[str, Any]:
        """Make the columns of a table with a row for each response and each of `names`.

        They are `target` if there are several responses, the names under `key`, and the `numbers`.
        """
        labels = self._summary.response_labels
        target = {"target": np.repeat(labels, len(names))} if len(labels) > 1 else {}
        arrays = {name: each.flatten().numpy(force=True) for name, each in numbers.items()}
        return {**target, key: list(names) * len(labels), **arrays}

    def _warn_of_inclusion(self) -> None:
        """Give the warning that a sampler with `inclusion_tolerance=None` has put off.

        Such a sampler does not wait for the inclusion to converge, so only its readers are warned.
        """
        warnings = enumerate(each.inclusion_warning for each in self._summary.estimates)
        self._summary.warn({t: each for t, each in warnings if each}, ConvergenceWarning)

    def _result(self, values: Tensor, response_dim: int) -> Tensor:
        """Return `values` in the fit's dtype, and without `response_dim` if its size is 1."""
        dtype = torch.double if self._summary.is_double else torch.float
        return values.squeeze(response_dim).to(dtype)


def verdicts(summary: Summary, findings: Sequence[str], mended: Sequence[str]) -> Iterator[str]:
    """Yield the lines that judge the chains and the model.

    `findings` are the messages of the model's faults, and `mended` of those that the fit mended.
    """
    diagnostics = worst([each.diagnostics for each in summary.estimates])
    yield (
        f"The chains {'converged' if diagnostics.converged else 'have NOT converged'} (fit error "
        f"{diagnostics.fit_error:.2g}, inclusion error {diagnostics.inclusion_error:.2g})."
    )
    # The classes of a classifier share their inclusion.
    for t, each in enumerate(summary.estimates[: 1 if summary.classes else None]):
        if each.inclusion_warning:
            prefix = "" if summary.classes else summary.prefix(t)
            yield f"{prefix}Do not rely on the inclusion. {each.inclusion_warning}"
    if mended:
        yield from ("What the fit has mended:", *(f"- {each}" for each in mended))
    if summary.is_checked or findings:
        yield f"The check of the model found {'these faults:' if findings else 'no fault.'}"
    yield from (f"- {each}" for each in findings)


def _set_aside(summary: Summary) -> list[Tensor]:
    """Mark the rows (n,) that each response has set aside. It is empty if no noise was learned."""
    marks = list(summary.responses.scale.new_zeros(len(summary.estimates), summary.num_given))
    for each, own in zip(summary.estimates, marks, strict=True):
        own[list(each.set_aside or ())] = 1
    return marks if any(each.set_aside is not None for each in summary.estimates) else []


def figure_text(value: float) -> str:
    """Write a number to three digits, with no exponent at sizes that people read without one."""
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) + 0.5 < 1e9 else f"{value:.3g}"


def _printout(summary: Summary) -> Iterator[str | _Table]:
    """Yield the sentences and tables of a printed posterior: a heading, effects and verdicts."""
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
    told = ([each.message() for each in found] for found in (summary.findings, summary.mended))
    yield from verdicts(summary, *told)


def _leading_effects(summary: Summary, groups: GroupEffects, t: int) -> Iterator[str | _Table]:
    """Yield a table of the most important groups of response `t`, and a count of any others.

    A group is the features that are reported on together, by default those made from one input.
    """
    importance, inclusion = groups.importance[t], groups.inclusion[t]
    order = importance.argsort(descending=True, stable=True)
    is_shown = inclusion[order] >= 0.5
    is_shown[:_FEWEST_ROWS] = True
    shown = order[is_shown][:_MOST_ROWS]
    mean, std = summary.mean()[t], summary.std()[t]
    table = [["group", "inclusion", "importance", "coefficient"]]
    for group in shown.tolist():
        first, *others = (summary.groups.index == group).nonzero()[:, 0].tolist()
        lone = f"{figure_text(float(mean[first]))} ± {figure_text(float(std[first]))}"
        coefficient = f"({len(others) + 1} features)" if others else lone
        size = figure_text(float(importance[group]))
        table.append([shortened(groups.names[group]), f"{inclusion[group]:.2f}", size, coefficient])
    yield table
    if rest := len(importance) - len(shown):
        likely = int((inclusion >= 0.5).sum() - (inclusion[shown] >= 0.5).sum())
        those = f"{likely or 'none'} with an inclusion of 0.5 or more"
        yield f"... and {rest} more, {those}, in group_summary()."


def _as_text(part: str | _Table) -> str:
    """Return a sentence as it is, or a table with its names aligned left and its figures right."""
    if isinstance(part, str):
        return part
    first, *widths = (max(map(len, column)) for column in zip(*part, strict=True))
    rows = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in part)
    return "\n".join("  ".join(row) for row in rows)


def _as_html(part: str | _Table) -> str:
    """Return a sentence as an HTML paragraph, or a table as an HTML table."""
    if isinstance(part, str):
        return _element("p", part)
    header = "".join(_element("th", cell) for cell in part[0])
    rows = ("".join(_element("td", cell) for cell in row) for row in part[1:])
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"


def _element(tag: str, text: str) -> str:
    """Return an HTML element that shows `text` literally."""
    # A notebook takes what lies between two dollar signs in one element for a formula.
    return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"
