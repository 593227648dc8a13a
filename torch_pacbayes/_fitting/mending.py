"""The mending of a Gaussian fit whose noise turns out not to be Gaussian, or not even.

The *plain* fit takes the noise as Gaussian. Its *left-out errors*, each row's y less its prediction
from the other rows, then show what is wrong with that. `Mender` fits the response again, with:

- the *mistakes* set aside, which are rows that lie far beyond all the others;
- less *trust*, or weight, for the rows in a long tail. What they add to the mean of y is put back,
  in proportion to each row's scale, so that the fit still aims at the mean. This needs all the
  rows at hand;
- weights of 1/scale² where the noise is uneven;
- *discounts* on the prior odds of features whose evidence the errors' tails do not bear out;
- less *emphasis*, in the prior, on a dictionary's inputs that have no effect.

The weights come from the errors, and better weights give better errors. So short *pilot* runs
repeat that until the weights settle. Weights that make the left-out rows harder to predict, as they
can if the mean is not linear, are given up. Clean Gaussian data leave nothing to mend, and the
plain fit is then the result.

Shapes count the n rows at hand: all the training rows, or a sample of very many.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, islice

import torch
from torch import Tensor

from .._design.compression import all_rows
from .._design.design import Design, emphasized, reweighted
from .._design.rows import DiagnosticRows, FeatureRows, NumberedRows, weights_of
from .._inputs.batches import Batch
from .._inputs.sources import make_source
from .._model.target import Target
from .._posterior.left_out import left_out
from .._posterior.residuals import Residuals
from .._posterior.summary import SET_ASIDE, Finding, Outcome, Summary
from .._support.hardware import ALONE
from .._support.messages import listed
from .._support.tensors import LEAST_PIVOT
from .evidence import LEAST_LOG_DISCOUNT, log_discounts, lost_inclusion
from .related import Related, find_correlations
from .runs import FINAL_RUN, Driver, sample_posterior
from .settings import Settings

# A row in a long tail, z usual errors out, has the trust 1/(1 + (z/c)⁶), where c is the first of
# these. With more features than rows the plain fit may miss all of the signal, which then hides the
# tail. So the first pilot there takes the second.
_HALF_TRUST, _BOLD_HALF_TRUST = 3.0, 2.0
# The share of the squared error that a long tail holds. In a dense fit, distrusting a row mostly
# hides what the features have missed, so there the tail must be longer.
_LEAST_TAILS = 0.12, 0.4
_MOST_PILOTS = 6  # before the weights are taken as they are
_SETTLED = 0.25  # of the squared error, that a change of trust may add or take off unheeded
_LEAST_KEPT = 0.5  # of the squared error: if new weights leave less, the chains start afresh
# Changes of the left-out error, in standard errors. Weights may raise it by the first. A fit that
# is dense only approximates the mean, and its errors flatter the weights, so it wants the second.
_MOST_LOSS, _CLEAR_GAIN = 1.0, -2.0
_MUCH_FREEDOM = 0.02  # a usual prediction's variance, over that of the noise
_LEAST_DOUBT = 0.4  # the inclusion that discounts must take off, or for each 8 features if more
# An input is empty if it has fewer active features than the first. Its prior weight falls with that
# number, as far as the second, if the empty inputs have at least the third share of the features.
_EMPTY, _EMPTY_WEIGHT, _LEAST_EMPTY = 0.9, 0.001, 0.5
_FIRST_ROWS = 2048  # of very many, in which errors that run in order are sought
_ABSENT = 1e-200  # the weight of a mistake among rows that are read again, and so cannot be dropped


@dataclass(frozen=True)
class Weighting:
    """What one fit does to the rows, beyond the user's own weights."""

    trust: Tensor  # (n,) 1, or less for a row in a long tail, and 0 for a mistake
    precisions: Tensor  # (n,) in proportion to 1/scale², or ones
    additions: Tensor  # (n,) to y, which put back the mean that the distrusted rows lose
    of_batch: Callable[[Batch], Tensor] | None = None  # new weights of rows that are not at hand

    @property
    def has_tail(self) -> bool:
        """Whether some rows have less trust, and are yet no mistakes."""
        return bool(self.trust.frac().any())

    @property
    def factors(self) -> Tensor:
        """The factors (n,) on the user's weights."""
        return self.trust * self.precisions


@dataclass(frozen=True)
class Attempt:
    """One fit of one `response`, or column of y, under a `weighting` of the `rows` at hand."""

    rows: DiagnosticRows
    response: int
    weighting: Weighting
    design: Design
    summary: Summary
    target: Target | None  # these two are None if there was nothing to sample
    outcome: Outcome | None
    related: Related | None = None  # the dependence that the fit allowed for

    @cached_property
    def residuals(self) -> Residuals:
        """The fit's left-out errors, measured against their scale."""
        numbers, related = self.rows.rows.numbers, self.related
        folds = related.folds(numbers, self.unit.device) if related else None
        changes = self.weighting.factors, self.weighting.additions, folds
        return Residuals(left_out(self.rows, self.summary, self.response, self.target, *changes))

    @property
    def unit(self) -> Tensor:
        """The size, in y's units, of the unit that the residuals are in."""
        return self.summary.responses.scale[self.response]

    @property
    def is_dense(self) -> bool:
        """Whether the fit is flexible, and needs the spike: a small effect of every feature."""
        left = self.residuals.left
        is_free = left.median_variance > _MUCH_FREEDOM * left.noise_variance
        return bool(is_free) and self.spike_share > 0.9

    @property
    def spike_share(self) -> float:
        """The share of the draws that have a spike."""
        return float(self.summary.estimates[self.response].draws.spike_index.bool().double().mean())

    def loss_beside(self, other: "Attempt") -> float:
        """Return by how many standard errors this fit's squared left-out errors exceed the other's.

        Rows that either has set aside do not count, nor do those whose x is far out.
        """
        own, others = ((each.residuals.left.errors * each.unit).square() for each in (self, other))
        is_counted = (self.weighting.trust * other.weighting.trust > 0) & self.rows.is_random
        is_counted &= ~other.residuals.left.is_wild
        excess = ((own - others) * self.residuals.left.weights)[is_counted]
        return float(excess.sum() / (excess.std() * math.sqrt(len(excess))).clamp_min(1e-300))

    def errors_in(self, rows: NumberedRows) -> Tensor:
        """Return y less the fit's prediction in some training `rows` (m,), in y's units."""
        (x, y, _), mean, t = rows.batch, self.summary.mean(), self.response
        at_center = self.summary.prediction_at_center(mean)[t]
        return y[:, t] - at_center - (x - self.summary.features.center) @ mean[t]

    def successive_errors(self) -> tuple[Tensor, NumberedRows]:
        """Return the errors (m,) of the rows at hand, or else of the first ones, and those rows.

        They are in y's units, and left out if the rows are at hand. That of a mistake is NaN.
        """
        found, rows = self.residuals, self.rows.rows
        errors, is_mistake = found.left.errors * self.unit, found.distances >= found.gap
        if not self.rows.is_whole:
            mistakes, parts = rows.numbers[is_mistake.cpu()], self.design.rows.share(ALONE)
            first = next(parts)
            rows = NumberedRows.joined([first, *islice(parts, _FIRST_ROWS // len(first.numbers))])
            errors, is_mistake = self.errors_in(rows), torch.isin(rows.numbers, mistakes)
        return errors.masked_fill(is_mistake.to(errors.device), math.nan), rows

    def new_weights(self, by_scale: bool, level: Tensor, batch: Batch) -> Tensor:
        """Return new weights for any `batch` of rows, by their errors under this fit."""
        summary, t, found = self.summary, self.response, self.residuals
        (points, offsets), weights = summary.as_points(batch.x, t), weights_of(batch)
        predictions = offsets + points.features @ summary.estimates[t].mean
        sizes = found.scale.at(predictions, points.features)
        spreads = found.scale.spread(sizes, 1 / weights, found.left.variances.median())
        scores = (summary.responses.apply(batch.y)[:, t] - predictions) / spreads
        weights = weights * level * (found.precisions(sizes) if by_scale else 1)
        return weights.where(found.distances_of(scores) < found.gap, _ABSENT)


class Mender:
    """The further fits of one response, which start from its `plain` fit."""

    def __init__(self, plain: Attempt, settings: Settings, driver: Driver) -> None:
        self._plain, self._settings, self._driver = plain, settings, driver
        self._training = plain.design.rows
        self._names = (f"pilot_{plain.response}_{number}" for number in count())
        # A stream cannot be read again, so only the rows that were kept of it can be fitted again.
        self._is_sampled = plain.design.rows.source.is_one_pass and not plain.rows.is_whole
        # Every process takes the first one's decisions, so that rounding cannot set them apart.
        self._agreed = settings.ranks.first

    def mend(self) -> tuple[Attempt, list[Finding]]:
        """Return the best fit, which may be the plain one, and notes on what it has mended."""
        pilot = self._best_pilot()
        discounts, doubts = self._discounts(pilot)
        if discounts is not None and pilot.weighting.has_tail:
            # A doubtful feature has kept its own rows trusted. So weigh them again without it.
            doubting = self._fit(next(self._names), pilot.weighting, pilot, discounts)
            pilot = self._pilot(self._weighting(doubting, is_full=True), doubting)
            discounts, doubts = self._discounts(pilot)
        emphasis = self._emphasis(pilot)
        if pilot is self._plain and discounts is None and emphasis is None:
            return pilot, []
        final = self._fit(
            f"{FINAL_RUN}_{pilot.response}", pilot.weighting, pilot, discounts, emphasis
        )
        notes = list(self._notes(final, doubts))
        if emphasis is not None:
            count = len(final.design.inputs[emphasis < 1].unique())
            text = f"The fit lowered the prior weight of {count} group(s) that showed no effect."
            notes.append(Finding("empty_inputs", text))
        return final, notes

    def allow_for_dependence(self) -> tuple[Attempt, list[Finding]]:
        """Fit again if the rows' errors are dependent, and return the fit and a note on that.

        That fit is the plain one from here on, unless its filter has done harm.
        """
        plain, t, kinship = self._plain, self._plain.response, self._training.source.kinship
        errors, rows = plain.successive_errors()
        if not any(correlations := self._agreed(find_correlations(plain.design, t, errors, rows))):
            return plain, []
        related, name = Related(kinship, correlations), f"{FINAL_RUN}_{t}_related"
        self._plain = replace(plain, related=related)
        self._plain = self._fit(name, replace(plain.weighting), plain)
        compared = errors, plain.errors_in(rows), self._plain.errors_in(rows), rows.batch.y[:, t]
        # A mistake spoils both fits, so that they cannot be compared.
        if self._agreed(
            bool(errors.isnan().any()) or not related.does_harm(rows.numbers, *compared)
        ):
            return self._plain, [related.note()]
        self._plain = plain
        text = "The fit took the rows as independent, since allowing for their times lost effects."
        return plain, [Finding("dependent_rows", text)] * kinship.is_given

    def _best_pilot(self) -> Attempt:
        """Return the pilot whose weights have settled, or one without those that predict worse."""
        latest, plain, num_full = self._plain, self._plain, 0
        for _ in range(_MOST_PILOTS):
            found, old = latest.residuals, latest.weighting.trust
            # Until its mistakes are set aside, a fit's errors show little else.
            has_new_mistakes = bool(old[found.distances >= found.gap].any())
            is_full = self._agreed(latest.weighting.has_tail or not has_new_mistakes)
            weighting, squares = self._weighting(latest, is_full), found.distances.square()
            change = (weighting.trust - old).abs() @ squares / (weighting.trust @ squares)
            is_settled = bool(change < _SETTLED) and (weighting.trust == 0).equal(old == 0)
            if self._agreed(is_settled and num_full >= (1 if latest.is_dense else 2)):
                break
            if (latest := self._pilot(weighting, latest)) is plain:
                return plain
            num_full += is_full
        base = self._pilot(self._weighting(latest, is_full=False), latest)
        if self._is_sampled and self._agreed(base.loss_beside(plain) > _CLEAR_GAIN):
            return plain  # the mistakes do less harm than the loss of rows would
        limit = _CLEAR_GAIN if base.is_dense else _MOST_LOSS
        return latest if self._agreed(latest.loss_beside(base) < limit) else base

    def _weighting(self, attempt: Attempt, is_full: bool) -> Weighting:
        """Weigh the rows by the errors of an `attempt`.

        The mistakes are always set aside. A long tail and uneven noise count only if `is_full`.
        """
        found, plain, is_whole = attempt.residuals, self._plain.weighting, attempt.rows.is_whole
        distances, own = found.distances, found.left.weights
        trust, additions = (is_counted := distances < found.gap).double(), plain.additions
        # Where many rows share a y, the others are no tail, and small errors no sign of precision.
        is_full = is_full and found.is_readable and not (found.is_tied or self._is_sampled)
        if is_full and is_whole and found.tail_share > _LEAST_TAILS[attempt.is_dense]:
            is_bold = not attempt.weighting.has_tail and attempt.target and attempt.target.is_wide
            trust = trust / (1 + (distances / (_BOLD_HALF_TRUST if is_bold else _HALF_TRUST)) ** 6)
        by_scale = is_full and found.is_uneven
        if is_whole:
            sizes = found.sizes if by_scale else 1
            lost = _lost_mean((found.scores * found.sizes / sizes)[is_counted], trust[is_counted])
            additions = lost * sizes * own.rsqrt() * attempt.unit
        if self._agreed(not by_scale and bool((trust == 1).all())):
            return plain
        # The weights keep their total, so that the features keep their sizes against the prior.
        precisions = found.precisions(found.sizes) if by_scale else plain.precisions
        level = own[found.sample].sum() / (own * precisions)[found.sample].sum()
        of_batch = partial(attempt.new_weights, by_scale, level)
        is_at_hand = is_whole or self._is_sampled
        return Weighting(trust, precisions * level, additions, None if is_at_hand else of_batch)

    def _discounts(self, pilot: Attempt) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """Return the features' log discounts (p,) and the inclusion that each takes off, if any."""
        estimate, found = pilot.summary.estimates[pilot.response], pilot.residuals
        is_gaussian = (found.is_normal and not found.is_uneven) or not found.is_readable
        if pilot.target is None or pilot.related or self._agreed(is_gaussian):
            return None, None
        risk = pilot.target.stored_form().risk.exact_on(estimate.selection.candidates)
        weighting, statistics = pilot.weighting, pilot.design.statistics
        weights = weighting.trust, weighting.precisions * found.left.weights
        logs = log_discounts(found.left, *weights, risk, statistics, estimate.inclusion)
        doubts = lost_inclusion(estimate.inclusion, logs)
        least = _LEAST_DOUBT * max(1.0, float(estimate.inclusion.sum()) / 8)
        return (logs, doubts) if self._agreed(float(doubts.sum()) > least) else (None, None)

    def _emphasis(self, pilot: Attempt) -> Tensor | None:
        """Return factors (p,) on the prior that are low for inputs without effect, or None.

        A dictionary makes many features of each input. Those of the empty inputs make every feature
        unlikely, and the spike too. So a curve gets too few of its own, and too narrow a band.
        """
        design = pilot.design
        if self._training.dictionary is None or pilot.target is None:
            return None
        inclusion = pilot.summary.estimates[pilot.response].inclusion
        totals = torch.zeros_like(inclusion).index_add_(0, design.inputs, inclusion)[design.inputs]
        is_empty, is_curve = totals < _EMPTY, design.inputs.bincount()[design.inputs] > 1
        if self._agreed(
            is_empty.double().mean() < _LEAST_EMPTY or not (is_curve & ~is_empty).any()
        ):
            return None
        return (totals / _EMPTY).pow(4).clamp(_EMPTY_WEIGHT, 1)

    def _pilot(self, weighting: Weighting, earlier: Attempt) -> Attempt:
        """Return a short fit under `weighting`, unless the plain or the `earlier` fit is that."""
        if weighting is self._plain.weighting:
            return self._plain
        is_same = self._agreed(weighting.factors.equal(earlier.weighting.factors))
        return earlier if is_same else self._fit(next(self._names), weighting, earlier)

    def _fit(
        self,
        name: str,
        weighting: Weighting,
        earlier: Attempt,
        discounts: Tensor | None = None,
        emphasis: Tensor | None = None,
    ) -> Attempt:
        """Fit the response under `weighting`, from the chains of an `earlier` fit if they suit."""
        plain, t, design = self._plain, earlier.response, earlier.design
        if emphasis is not None:
            # A spike that the data bear out on all the inputs stays on all of them.
            is_free = (
                earlier.target is not None and earlier.target.has_spike and not self._is_sampled
            )
            design = emphasized(
                design, emphasis, self._agreed(is_free and earlier.spike_share < 0.5)
            )
        if weighting is not earlier.weighting or design.emphasis is not None:
            design = reweighted(design, self._rows_under(weighting), self._settings.preparation)
        design = replace(design, log_discounts=_without_vanished(discounts, design, plain.design))
        squares = earlier.residuals.distances.square()
        is_near = bool(weighting.trust @ squares > _LEAST_KEPT * earlier.weighting.trust @ squares)
        is_near &= earlier.related is plain.related
        start = earlier.outcome.supports if earlier.outcome and self._agreed(is_near) else None
        runs = sample_posterior(name, design, self._settings, self._driver, t, start)
        outcome = next(iter(runs.outcomes), None)
        summary = plain.summary.with_refit(t, design.statistics, outcome)
        found = runs.targets.get(t), outcome, plain.related
        attempt = Attempt(plain.rows, t, weighting, design, summary, *found)
        if plain.related and plain.related.kinship.groups is None and summary.intercept_share:
            # Along a series the intercept would rest on the two ends, and it is to aim at the mean.
            weights = weights_of(plain.rows.rows.batch) * weighting.factors * plain.rows.is_random
            errors = attempt.errors_in(plain.rows.rows) + weighting.additions
            summary.responses.center[t] += weights @ errors / weights.sum()  # `with_refit`'s copy
        return attempt

    def _rows_under(self, weighting: Weighting) -> FeatureRows:
        """Return the training rows with their new weights: those at hand, or all read again."""
        rows, related = self._plain.rows, self._plain.related
        if rows.is_whole or self._is_sampled:
            x, y, _ = rows.rows.batch
            y, weights = (
                y.to(torch.float64, copy=True),
                weights_of(rows.rows.batch) * rows.is_random,
            )
            y[:, self._plain.response] += weighting.additions
            whole = NumberedRows(Batch(x, y, weights * weighting.factors), rows.rows.numbers)
            if not related:
                return FeatureRows(make_source(*whole.batch), None, x.device)
        else:
            training = replace(self._training, reweigh=weighting.of_batch)
            if not related:
                return training
            whole = all_rows(training, training.share(ALONE))
        # The filter would spread a mistake to the rows that it is linked to.
        kept = (weights_of(whole.batch) > _ABSENT).nonzero()[:, 0]
        return related.whitened(whole.select(kept.numpy(force=True)))

    def _notes(self, final: Attempt, doubts: Tensor | None) -> Iterator[Finding]:
        """Say what the `final` fit has mended. A note has a remedy if the user must act on it."""
        found, trust, summary = final.residuals, final.weighting.trust, final.summary
        if rows := found.row_numbers(trust == 0):
            number = f"{'' if final.rows.is_whole else 'at least '}{len(rows)}"
            text, remedy = f"The fit set aside {number} row(s) that lie far beyond all others.", ""
            if self._is_sampled:
                text += " A stream cannot be read again, so it used only a sample of the rest."
                remedy = "Correct those rows, or pass tensors or a DataLoader."
            elif found.is_one_sided(trust == 0):
                text += " They are on one side, so its predictions are not those of the mean."
                remedy = 'Drop them if they are codes, or use likelihood="gaussian" if real.'
            yield Finding(SET_ASIDE, text, remedy, rows=rows)
        if rows := found.row_numbers((trust > 0) & (trust < 0.5)):
            text = f"The fit gave less weight to {len(rows)} row(s) in the errors' long tail."
            yield Finding("heavy_tails", text, rows=rows)
        low, high = final.weighting.precisions.rsqrt().quantile(trust.new_tensor([0.05, 0.95]))
        if high > low:
            text = f"The fit weighted the rows by their noise, which varies {high / low:.1f}-fold."
            yield Finding("uneven_noise", text)
        if doubts is not None:
            order = doubts.topk(max(1, int((doubts > _LEAST_DOUBT / 2).sum()))).indices
            names = listed([summary.feature_names[j] for j in summary.features.kept[order].cpu()])
            text = f"The fit discounted {names}, for evidence that large errors can give by chance."
            yield Finding("weak_evidence", text)


def _without_vanished(discounts: Tensor | None, design: Design, plain: Design) -> Tensor | None:
    """Add to the log `discounts` (p,) the `plain` design's, and rule out any vanished feature.

    A feature has vanished if it varied in the `plain` design only on rows that are now set aside.
    """
    now, before = design.statistics.features, plain.statistics.features
    has_vanished = (now.mean_square < LEAST_PIVOT * before.mean_square)[now.kept]
    given = [each for each in (discounts, plain.log_discounts) if each is not None]
    logs = sum(given, LEAST_LOG_DISCOUNT * has_vanished.double())
    return logs if given or has_vanished.any() else None


def _lost_mean(scores: Tensor, trust: Tensor) -> Tensor:
    """Return the mean of `scores` less their mean weighted by `trust`, shrunk if it may be chance.

    Under symmetric noise nothing is lost, and the weighted mean is the more precise.
    """
    terms = (scores - trust @ scores / trust.sum()) * (1 - trust) / len(scores)
    return terms.sum() * (1 - terms.square().sum() / terms.sum().square().clamp_min(1e-300)).relu()
