"""Whether a selected feature would still be one without the row or two that speak most for it."""

from collections.abc import Iterator

import numpy as np

from .._posterior.findings import Finding
from .._support.messages import listed
from .residuals import Residuals, ridged_inverse

_MOST_SUSPECTS = 50
_SUSPECT_SHARE = 0.5  # of a coefficient, that two rows give
# Without them it must have lost most of its squared t, and be under two standard errors.
_MOST_SHARE_LEFT, _MOST_EVIDENCE_LEFT = 0.15, 4.0
# Among few rows any weak choice leans on two, and its inclusion says so. So the choice must look
# firm by its squared t, or the rows must hold nearly all of the feature's own variation.
_FIRM_EVIDENCE, _MOST_VARIATION = 12.0, 0.8


def fragile_selection(residuals: Residuals) -> Iterator[Finding]:
    if not (found := list(_fragile_features(residuals))):
        return
    names, rows = zip(*found, strict=True)
    extent = "one row" if max(map(len, rows)) == 1 else "one or two rows"
    yield Finding(
        "fragile_selection",
        f"The choice of {listed(names)} rests on {extent}{' each' if len(names) > 1 else ''}, so "
        "one wrong or unusual y would give the same inclusion and coefficient.",
        tuple(dict.fromkeys(int(residuals.numbers[row]) for own in rows for row in own)),
        "Check the data there. If in doubt, merge rare categories or drop such a column.",
    )


def _fragile_features(residuals: Residuals) -> Iterator[tuple[str, np.ndarray]]:
    """Each fragile feature, the firmest first, and the positions of its rows, by least squares."""
    whole, columns, y = residuals.whole, residuals.columns, residuals.projected
    count, noise_variance = len(residuals.names), residuals.noise_variance
    if whole is None or not count or 2 * columns.shape[1] > residuals.num_samples:
        return
    first, inverse = columns.shape[1] - count, ridged_inverse(whole.gram)
    fit = inverse @ whole.moments
    evidence = fit**2 / inverse.diagonal()
    # Row i's part of coefficient j: its pull on j, times the y that the others leave to j.
    pulls = inverse[first:] @ columns.T
    variation = pulls**2 / inverse.diagonal()[first:, None]
    shares = variation + pulls * (y - columns @ fit) / (fit[first:, None] + 1e-100)
    leader = shares.argmax(1)
    most = shares[np.arange(count), leader]
    shares[np.arange(count), leader] = -np.inf
    leaders, most = np.stack([leader, shares.argmax(1)], axis=1), most + shares.max(1)

    firmest = np.argsort(-evidence[first:])
    for suspect in firmest[most[firmest] > _SUSPECT_SHARE][:_MOST_SUSPECTS]:
        j = first + suspect
        is_rare = variation[suspect, leaders[suspect]].sum() > _MOST_VARIATION
        if not is_rare and evidence[j] < _FIRM_EVIDENCE * noise_variance:
            continue
        limit = min(_MOST_SHARE_LEFT * evidence[j], _MOST_EVIDENCE_LEFT * noise_variance)
        for rows in (leaders[suspect, :1], leaders[suspect]):
            without = ridged_inverse(whole.gram - columns[rows].T @ columns[rows])[j]
            if (without @ (whole.moments - y[rows] @ columns[rows])) ** 2 < limit * without[j]:
                yield residuals.names[suspect], rows
                break
