"""A posterior as a terminal and a notebook show it: its leading effects, and the verdicts."""

import html
from collections.abc import Iterator, Sequence

from .._support.messages import shortened
from ..samplers._diagnostics import worst
from .importance import GroupEffects
from .summary import Summary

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
