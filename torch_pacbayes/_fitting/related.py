"""How a fit allows for rows that belong together.

The user may give the rows' groups or times. Without them the default looks for errors that run in
the order of the rows. Either way `_inputs/dependence.py` estimates the errors' correlations. A
regression is then fitted to *whitened* rows, whose errors are independent. A classifier's rows
cannot be filtered so. Its evidence is scaled down instead by each feature's *design effect*, the
factor by which the dependence raises the variance of that feature's coefficient.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._design.compression import all_rows
from .._design.design import Design
from .._design.rows import FeatureRows, NumberedRows, weights_of
from .._inputs.dependence import Dependence, Link, estimate, links_of
from .._inputs.kinship import Kinship
from .._inputs.sources import make_source
from .._posterior.left_out import Folds
from .._posterior.summary import Finding
from .._support.hardware import ALONE
from .evidence import LEAST_LOG_DISCOUNT
from .settings import Settings

# The evidence, as twice a log likelihood, that a link needs: the first if the user gave it, the
# second if it is the rows' order, and the third if it only refines one of those.
_GIVEN_EVIDENCE, _FOUND_EVIDENCE, _FURTHER_EVIDENCE = 2.0, 12.0, 6.0
# Before those are sought, neighbouring errors must correlate by the first, and the second over √n.
_LEAST_CORRELATION, _LEAST_SCORE = 0.1, 3.0
_FEWEST_ROWS = 20  # that can show errors which run in order
_SORTED = 0.9  # the share of its steps that a sorted y takes one way
_NUM_WAVES = 10  # slow waves along sorted rows, which may be a missed curve
# A filter may raise the squared error by a factor, for the rows' order and for given times, and by
# the next over n. Beyond that the errors must correlate by the last, or the fit be slow.
_LEAST_LOSSES, _CHANCE_LOSS, _CLEAR_ERRORS = (1.02, 1.2), 5.0, 0.4
_SLOW = 0.85  # the correlation of successive predictions that may stand for a drift
_ROUGH = -0.3  # the correlation of successive steps, which is 0 for a walk and −½ for noise
_MOST_LEAKED = 0.1  # the share of linked rows that may have a part in each other's effects
_NUM_FOLDS = 10
_STRETCH = 10  # times the rows that say as much as one: the length of a stretch in a fold
_MOST_CLASSES = 3  # whose errors are looked at
_ALIKE = 1.2  # design effects within this factor count as the same


@dataclass(frozen=True)
class Related:
    """The `correlations` of one response's errors, along the links that the rows' `kinship` gives.

    Rows with no groups or times are linked in their order.
    """

    kinship: Kinship
    correlations: tuple[float, ...]

    def among(self, numbers: Tensor, device: torch.device) -> Dependence:
        """Return the dependence among the rows with these `numbers`, on a `device`."""
        return Dependence(_links(self.kinship, numbers, device), self.correlations)

    def whitened(self, rows: NumberedRows) -> FeatureRows:
        """Return rows with independent errors, which give the same fit as the dependent `rows`.

        The filter also changes the intercept's column of ones, to some c. So each filtered row is
        divided by its c, and gets c² as a further weight.
        """
        (x, y, _), weights = rows.batch, weights_of(rows.batch)
        both = torch.cat([x, y], dim=1).double()
        center = weights @ both / weights.sum()
        both = torch.column_stack([torch.ones_like(weights), both - center])
        ones, both = self.among(rows.numbers, x.device).whiten(both, weights).tensor_split([1], 1)
        ones = ones.where(ones.abs() > 1e-9, 1e-9)
        x, y = (both / ones + center).tensor_split([x.shape[1]], dim=1)
        return FeatureRows(make_source(x, y, weights * ones[:, 0] ** 2), None, x.device)

    def folds(self, numbers: Tensor, device: torch.device) -> Folds:
        """Divide the rows with these `numbers` into folds of whole groups, or of successive rows.

        Given times, the folds are periods, and each of the later half is predicted from the earlier
        rows alone. Rows in their own order are dealt in stretches that outlast their correlation.
        """
        dependence = self.among(numbers, device)
        blocks, is_forward = dependence.links[0].blocks, self.kinship.groups is None
        count = _NUM_FOLDS
        if not self.kinship.is_given:
            count = max(count, int(len(blocks) / (_STRETCH * dependence.redundancy())))
        own = blocks * count // (blocks.max() + 1) % _NUM_FOLDS
        tested = own == (folds := own.unique()[:, None])
        is_later = (own > folds) & (2 * folds > own.max()) & (is_forward and self.kinship.is_given)
        return Folds(dependence, tested, tested | is_later)

    def does_harm(
        self, numbers: Tensor, left_out: Tensor, plain: Tensor, own: Tensor, y: Tensor
    ) -> bool:
        """Say whether filtering along the times or the rows' order has lost real effects.

        The rows with these `numbers` have the `left_out` and the `plain` errors (m,) of a fit that
        took them as independent, and their `own` errors under the filter.

        The filter assumes that the errors owe nothing to the features. In a table that is roughly
        sorted by y, or whose features are noisy signs of a slow cause, it then takes a real effect
        for a drift. Slow features can only match a drift by chance with something as smooth as they
        are, and leave errors that still run in order. So a filter that has raised the errors does
        harm if what it gave up is rough. Unless the user gave times, it also does if neither the
        left-out errors nor the plain fit of `y` follow their neighbours closely.
        """
        groups, times = self.kinship.groups, self.kinship.times
        if groups is not None and times is None:
            return False
        keys = numbers if times is None else times[numbers]
        order = (keys if groups is None else groups[numbers] * (keys.max() + 1) + keys).argsort()
        least = _LEAST_LOSSES[self.kinship.is_given] + _CHANCE_LOSS / len(own)
        if not own.var() > least * plain.std() * left_out.std():  # about the noise's variance
            return False
        is_clear = (
            times is not None
            or _following(left_out[order]) > _CLEAR_ERRORS
            or _following((y - plain)[order]) > _SLOW
        )
        return not is_clear or bool(_following((own - plain)[order].diff()) < _ROUGH)

    def note(self) -> Finding:
        """Say what the fit has allowed for."""
        given = {"groups": self.kinship.groups, "times": self.kinship.times}
        tie = " and ".join(name for name, each in given.items() if each is not None)
        how = f"go together by their {tie}" if tie else "run in the order of the rows"
        size = f"with a correlation of up to {max(self.correlations):.2f}"
        return Finding("dependent_rows", f"The fit allowed for errors that {how}, {size}.")


def find_correlations(
    design: Design, response: int, errors: Tensor, rows: NumberedRows
) -> tuple[float, ...]:
    """Estimate the correlations of a regression's errors, as `Related` takes them, or return ().

    `errors` (m,) are those of a fit that took all as independent, in some successive `rows`. They
    are NaN in the rows that are mistakes.
    """
    kinship, is_sound = design.rows.source.kinship, ~errors.isnan()
    if not (kinship.is_given or _run_in_order(rows, response, errors)):
        return ()
    if len(errors) < design.statistics.num_samples and not design.rows.source.is_one_pass:
        mistakes = rows.numbers[~is_sound.cpu()]
        rows = all_rows(design.rows, design.rows.share(ALONE))
        is_sound = ~torch.isin(rows.numbers, mistakes)
    rows = rows.select(is_sound.nonzero()[:, 0].numpy(force=True))
    return _estimated(kinship, rows, rows.batch.y[:, response])[0].correlations


def allow_for_kinship(design: Design, settings: Settings) -> tuple[Design, list[Finding]]:
    """Do what dependent rows need before the first run, and return the design and notes on that."""
    kinship, notes = design.rows.source.kinship, list[Finding]()
    kinship.check_length(design.rows.num_given)  # which only a pass shows of a loader
    if design.classes and (kinship.is_given or settings.infers_dependence):
        design, notes = _with_design_effect(design)
    if kinship.num_copies:
        text = f"The fit left out {kinship.num_copies} row(s) that only repeat others."
        notes.append(Finding("repeated_rows", text))
    return design, notes


def _with_design_effect(design: Design) -> tuple[Design, list[Finding]]:
    """Take from a classifier the evidence that its rows' dependence does not bear out, and say so.

    The errors are those of a linear fit to each of the commonest classes, on the features that are
    clear even so. The rows count for less by the largest design effect of those. A feature with a
    still larger one has its prior odds lowered, by that share of what it and the likeliest other
    feature could claim of the errors.
    """
    assert design.classes and design.kept_rows
    rows, kinship, weights = design.kept_rows, design.rows.source.kinship, design.classes.weights
    y, kept = rows.batch.y, design.statistics.features.kept
    outputs = y.sum(0).topk(min(_MOST_CLASSES, y.shape[1])).indices.tolist()
    outputs = [k for k in outputs if kinship.is_given or _run_in_order(rows, k, y[:, k])]
    fits = [
        fit for k in outputs if any((fit := _estimated(kinship, rows, y[:, k]))[0].correlations)
    ]
    if not fits:
        return design, []
    related, errors, slopes = max(fits, key=lambda fit: sum(fit[0].correlations))
    x, errors = (each - weights @ each / weights.sum() for each in (rows.batch.x.double(), errors))
    effects = related.among(rows.numbers, x.device).design_effects(x, weights).clamp_min(1)
    if not kinship.is_given:  # a rough feature follows y because the rows are sorted by class
        effects = effects.where(_following(x.diff(dim=0)) > _ROUGH, 1.0)
    if not effects.max() > _ALIKE:
        return design, []
    effect = effects.where(slopes != 0, 1.0).max()
    squares = (weights * errors @ x).square() / (weights @ x.square() * errors.var()).clamp_min(
        1e-300
    )
    logs = (squares + squares.max()) / 2 * (_ALIKE * effect / effects - 1).clamp_max(0)
    classes = replace(design.classes, counts=design.classes.counts / effect)
    discounts = logs[kept].clamp_min(LEAST_LOG_DISCOUNT)
    return replace(design, classes=classes, log_discounts=discounts), [related.note()]


def _run_in_order(rows: NumberedRows, response: int, errors: Tensor) -> bool:
    """Say whether the `errors` (m,) of successive `rows` may follow their neighbours'.

    Slow features can fit a drift and leave errors that look independent. So a y that follows counts
    too, if what was fitted of it is slow. Rows that are sorted by a y do not count. If they are
    sorted by a feature, a missed curve would run in order, so slow waves are taken off first.
    """
    x, y, _ = rows.batch
    order = rows.numbers.argsort().to(x.device)
    series = torch.stack([errors, y[:, response], y[:, response] - errors], dim=1)
    series = series[order][~errors[order].isnan()]
    least = max(_LEAST_CORRELATION, _LEAST_SCORE / math.sqrt(max(1, len(series))))

    def follows(series: Tensor) -> bool:
        of_errors, of_y, of_fit = _following(series).tolist()
        return of_errors > least or (of_y > least and of_fit > _SLOW)

    if len(series) < _FEWEST_ROWS or not follows(series):
        return False
    steps = y[order].diff(dim=0).sign()
    if (steps.sum(0).abs() > (2 * _SORTED - 1) * steps.abs().sum(0)).any():
        return False
    steps = x[order].diff(dim=0)
    if ((steps >= 0).all(0) != (steps <= 0).all(0)).any():
        places = torch.linspace(-1, 1, len(series)).to(series).acos()
        waves = (places[:, None] * torch.arange(_NUM_WAVES, device=x.device)).cos()
        series = series - waves @ (torch.linalg.pinv(waves) @ series)
    return follows(series)


def _following(series: Tensor) -> Tensor:
    """Return the correlation of each row of `series` (m, ...) with the next, for each column."""
    series = series - series.mean(0)
    return (series[1:] * series[:-1]).sum(0) / series.square().sum(0).clamp_min(1e-300)


def _estimated(kinship: Kinship, rows: NumberedRows, y: Tensor) -> tuple[Related, Tensor, Tensor]:
    """Estimate the dependence of the errors of `y` (m,) in some `rows`, as `estimate` does.

    A link is left out where it joins rows of one level in different folds. Each has the other's y
    in its effect, so filtering would bring a row's own y into its features. The effects stand for
    what such rows share.
    """
    links = _links(kinship, rows.numbers, y.device)
    first = _GIVEN_EVIDENCE if kinship.is_given else _FOUND_EVIDENCE
    least = [first if j < 2 else _FURTHER_EVIDENCE for j in range(len(links))]
    if kinship.levels is not None:
        levels = kinship.levels[..., rows.numbers].to(y.device)
        for j, link in enumerate(links):
            is_same = levels == levels[..., link.partners()]
            if (is_same[0] & ~is_same[1]).double().mean(1).max() > _MOST_LEAKED:
                least[j] = math.inf
    found, errors, slopes = estimate(
        rows.batch.x.double(), y.double(), weights_of(rows.batch), links, least
    )
    return Related(kinship, tuple(found.correlations)), errors, slopes


def _links(kinship: Kinship, numbers: Tensor, device: torch.device) -> list[Link]:
    """Return the links between the rows with these `numbers`: those given, or else their order."""
    labels = (kinship.groups, kinship.times) if kinship.is_given else (None, numbers)
    picks = numbers if kinship.is_given else slice(None)
    return links_of(*(None if each is None else each[picks].to(device) for each in labels))
