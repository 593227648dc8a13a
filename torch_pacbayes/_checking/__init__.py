"""The last step of a fit: see whether the data suit the model, and say what would mend it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from .._design.design import Design
from .._posterior.findings import Finding
from .._posterior.summary import Summary
from .._support.messages import ModelWarning, warn
from .noise import classes, noise_findings
from .profile import noise_profile
from .remedies import Remedies
from .residuals import Residuals, read_residuals
from .rounding import lost_digits
from .selection import fragile_selection

_FEWEST_ROWS = 10  # fewer show nothing of the noise's shape


def check_model(design: Design, summary: Summary) -> Summary:
    """Give a `ModelWarning` for each finding, and keep those and the noise's profile."""
    findings, profiles = list(lost_digits(design, summary)), []
    for t in range(len(summary.estimates)):
        residuals = read_residuals(design, summary, t)
        profiles.append(noise_profile(residuals, float(summary.estimates[t].noise_variance)))
        label = f"Target {t}: " if len(summary.estimates) > 1 else ""
        found = _findings(residuals, Remedies.of(summary, t))
        findings += [replace(each, fault=label + each.fault) for each in found]
    order = "" if design.rows.source.is_arrays else ", in the order that the loader gave"
    for finding in findings:
        warn(finding.message(f"(counting from 0{order})"), ModelWarning)
    stacked = torch.from_numpy(np.stack(profiles)).to(summary.responses.scale.device)
    return replace(summary, findings=tuple(findings), noise_profiles=stacked)


def _findings(residuals: Residuals, remedies: Remedies) -> Iterator[Finding]:
    if len(residuals.y) < _FEWEST_ROWS:
        return
    if found := classes(residuals):
        yield found
    elif not residuals.is_rounding:
        yield from noise_findings(residuals, remedies)
    if not residuals.is_rounding:
        yield from fragile_selection(residuals, remedies)
