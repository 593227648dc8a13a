"""The last step of a fit: see whether the data suit the model, and say what would mend it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._design.design import Design
from .._inputs.sources import Source
from .._posterior.findings import HELD_OUT_OUTLIERS, Finding
from .._posterior.summary import Summary
from .._support.messages import ModelWarning, warn
from .classifiers import classifier_findings
from .held_out import held_out_outliers
from .noise import classes, noise_findings, too_many_outliers
from .profile import noise_profile
from .remedies import Remedies
from .residuals import Residuals, read_residuals
from .rounding import lost_digits
from .selection import fragile_selection

_FEWEST_ROWS = 10  # fewer show nothing of the noise's shape


def check_model(design: Design, summary: Summary) -> Summary:
    """Give a `ModelWarning` for each finding, and keep those and the noise's profile."""
    findings, profiles = list(lost_digits(design, summary)), []
    if summary.classes:  # which have no noise
        findings += classifier_findings(summary, design.statistics.num_samples)
        _tell(findings, design.rows.source)
        return replace(summary, findings=tuple(findings))
    for t, mean in enumerate(summary.mean()):
        residuals = read_residuals(design, summary, t, mean)
        profiles.append(noise_profile(residuals))
        if t in summary.responses.kept:  # a constant y has had its own warning
            findings += _labelled(_findings(residuals, Remedies.of(summary, t)), summary, t)
    _tell(findings, design.rows.source)
    stacked = torch.from_numpy(np.stack(profiles)).to(summary.responses.scale.device)
    return replace(summary, findings=tuple(findings), noise_profiles=stacked)


def check_calibration(summary: Summary, errors: Tensor, numbers: Tensor, source: Source) -> Summary:
    """The same for the `errors` (t, m) of held-out rows. It replaces an earlier such check."""
    findings: list[Finding] = []
    for t in summary.responses.kept.tolist() if summary.scores is None else []:
        if summary.estimates[t].noise_mixture is None:  # a mixture allows for outliers
            found = held_out_outliers(errors[t].numpy(force=True), numbers.numpy())
            findings += _labelled(found, summary, t)
    _tell(findings, source)
    earlier = [each for each in summary.findings if each.kind != HELD_OUT_OUTLIERS]
    return replace(summary, findings=(*earlier, *findings))


def _labelled(findings: Iterable[Finding], summary: Summary, t: int) -> list[Finding]:
    return [replace(each, fault=summary.prefix(t) + each.fault) for each in findings]


def _tell(findings: Iterable[Finding], source: Source) -> None:
    order = "" if source.is_arrays else ", in the order that the loader gave"
    for finding in findings:
        warn(finding.message(f"(counting from 0{order})"), ModelWarning)


def _findings(residuals: Residuals, remedies: Remedies) -> Iterator[Finding]:
    if len(residuals.y) < _FEWEST_ROWS:
        return
    if found := too_many_outliers(residuals, remedies):
        yield found
    if found := classes(residuals):
        yield found
    elif not residuals.is_rounding:
        yield from noise_findings(residuals, remedies)
    if not residuals.is_rounding:
        yield from fragile_selection(residuals)
