"""What an aggregator does once its likelihood is one of classes.

The Gibbs aggregator.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._design.choices import GroupsLike, PriorWeightsLike
from .._design.rows import FeatureRows, weights_of
from .._design.statistics import as_counts
from .._fitting.settings import GibbsSettings, is_classifier
from .._inputs.arrays import Data, check_names, column_names
from .._inputs.batches import (
    Batch,
    Examples,
    Inputs,
    Layout,
    Parts,
    as_examples,
    matched,
    row_weights,
    with_log_y,
)
from .._inputs.labels import Labels, class_outputs
from .._posterior.calibration import (
    calibrated_classes,
    class_logits,
    class_sets,
    logit_draws,
    mean_probabilities,
    probability_intervals,
)
from .._posterior.readout import Readout
from .._posterior.summary import Summary
from .._support.interop import as_buffer, as_loss, is_known_to_be_zero
from .._support.messages import Auto, check_count, check_fraction, check_number
from .._support.tensors import map_tensors, working_dtype
from ..dictionaries._blocks import evaluate_examples, has_body
from ..samplers._sampler import Sampler
from .aggregator import Aggregator, DictionaryLike, NotAvailable, settings_of
from .head import Head, HeadSettings, batch_loss, batch_totals, classes_so_far, stepped_loss


class Classifying(Aggregator):
    """An aggregator that may be a classifier."""

    @property
    def classes(self) -> np.ndarray:
        """A classifier's labels, sorted. Before a fit they are the numbers that `loss` takes."""
        self._require_classifier("classes")
        if self._fitted is None:
            return np.arange(max(2, len(self._readout().coefficients)))
        labels = self._require_fit().summary.classes or ()
        is_mixed = len({isinstance(label, str) for label in labels}) > 1
        return np.array(labels, dtype=object if is_mixed else None)

    def predict_proba(self, x: Data) -> Tensor:
        """The probability of each of the `classes`, shaped (n, classes), with no gradient.

        It is the mean over the posterior's draws, which is less sure than the softmax of `forward`.
        After `loss` alone there are no draws, and it is that softmax.
        """
        self._require_classifier("predict_proba")
        return self._over_rows(lambda f, _: self._probabilities(f).to(working_dtype(f)), x)

    def predict_set(self, x: Data, level: float = 0.9) -> Tensor:
        """A set of classes that holds a row's own with probability `level`, as a mask (n, classes).

        It is the fewest whose probabilities sum to `level`. After a conformal `calibrate` it is
        the conformal set, which covers at `level` over all rows, and may be empty in an unsure one.
        """
        self._require_classifier("predict_set")
        return probabilities_and_sets(self, x, level)[1].bool()

    def _probabilities(self, features: Tensor) -> Tensor:
        if self._fitted is None:
            logits = self._readout().predict(features, self.extrapolation_margin)
            return class_logits(logits).softmax(1)
        temperature = self._require_fit().summary.temperature
        return mean_probabilities(self._logit_draws(features), temperature)

    def _require_classifier(self, name: str) -> None:
        if not is_classifier(self.likelihood):
            raise NotAvailable(
                f'{name} is for a classifier, and this model has likelihood="{self.likelihood}". '
                'Fit one with likelihood="bernoulli" or "categorical".'
            )

    def _bounds(self, summary: Summary, x: Data, level: float, weights: Data | None) -> Tensor:
        if not summary.classes:
            return super()._bounds(summary, x, level, weights)
        if weights is not None:
            raise ValueError(
                "A classifier's interval is that of a probability, which no sample_weight changes. "
                "Leave it out."
            )

        def of_batch(features: Tensor, _: Tensor) -> Tensor:
            bounds = probability_intervals(self._logit_draws(features), summary.temperature, level)
            return bounds[..., -len(summary.estimates) :].to(working_dtype(features))

        return self._over_rows(of_batch, x)

    def _calibrated(self, summary: Summary, rows: FeatureRows, method: str) -> Summary:
        if rows.source.labels is None:
            return super()._calibrated(summary, rows, method)
        parts = [
            (
                mean_probabilities(self._logit_draws(batch.x), temperature=1.0),
                rows.source.labels.indices(batch.y),
                weights_of(batch),
            )
            for batch in rows
        ]
        probabilities, own, weights = map(torch.cat, zip(*parts, strict=True))
        return calibrated_classes(summary, probabilities, own, as_counts(weights), method)

    def _logit_draws(self, features: Tensor) -> Iterator[Tensor]:
        assert self._fitted is not None
        return logit_draws(
            self._fitted.summary, self._readout(), features, self.extrapolation_margin
        )


def probabilities_and_sets(model: Aggregator, x: Data, level: float) -> Tensor:
    """`predict_proba`, and 1 for the classes of `predict_set`, in one pass: (2, ..., classes)."""
    assert isinstance(model, Classifying)
    check_fraction("level", level)
    scores = model._fitted.summary.scores if model._fitted else None

    def of_batch(features: Tensor, _: Tensor) -> Tensor:
        probabilities = model._probabilities(features)
        sets = class_sets(probabilities, scores, level)
        return torch.stack([probabilities, sets]).to(working_dtype(features))

    return model._over_rows(of_batch, x)


class GibbsAggregator(Classifying):
    """A sparse model by the mean of the Gibbs posterior ρ(dθ) ∝ exp(−λ·r(θ)) m(dθ).

    r is the mean squared error of φ(x)ᵀθ, or the mean cross-entropy of such logits. The prior m
    picks a support J with probability ∝ α^|J| / C(p, |J|), and then θ_J uniformly in the ℓ1 ball of
    radius R. A setting left at "auto" is sampled beside θ, with no cross-validation.

    Args:
        dictionary: A module from inputs to features (n, p), or a list or dict of modules that
            each give one feature or a block of them. None is the identity.
        inverse_temperature: λ. Ordinary Bayes is n/(2σ²), and for a classifier n.
        radius: R. In `loss`, "auto" is a soft ball, which gives way where the data push it.
        spike_scale: τ. Every coefficient also gets a part b ~ N(0, τ²·n/(2λ)), which holds
            many small effects. 0 is the paper's prior. For a classifier b ~ N(0, τ²).
        size_ratio: α, between 0 and 1. A larger one gives denser fits.
        sampler: "langevin", "sgld", "subsets", "exact", or an object from `samplers`.
        always_include: Features that are in every support, by index, name or mask. A column of
            categories stands for all its indicators. They have a flat prior, and count neither in
            π nor in the ball.
        standardize: Scale each feature and y to unit variance. A numeric `radius` or
            `inverse_temperature` is then in those units. Results never are.
        fit_intercept: Fit an intercept, which the prior does not count.
        extrapolation_margin: In a prediction, clamp each unlikely feature to its training range,
            widened by this many ranges on each side. A feature that shares a likely effect with
            similar ones is spared. None turns that off.
        seed: Seeds the sampler's own generator. The global streams are not used.
        likelihood: "gaussian" is squared error. With "robust", `fit` lets any row be an outlier,
            and gives `posterior.outlier_probability`. `loss` is squared error under both.
            "bernoulli" classifies two classes by one logit, and "categorical" any number by a
            softmax.
        target_transform: "log" fits log y, and gives predictions and intervals in y's units. A
            prediction then estimates the median of y, and stops at the highest y in training times
            1 + `extrapolation_margin`/4.
        fill_missing: Fill the gaps in a data frame's numbers with the medians of the rows that
            `fit` was given, there and in later calls. NaN in an array is always an error.
        prior_weights: How likely each feature is beforehand, beside the others: a support's
            probability is multiplied by its features' weights, and its size keeps its law. Give a
            number for each feature, or a mapping from features or groups to numbers, the rest
            being 1. A weight of 0 leaves a feature out of the fit. "groups" shares one unit among
            each group's features. `loss` does not use them.
        groups: What `posterior.group_summary` reports on: a label for each feature, or a mapping
            from a label to features or groups. By default, and for those that a mapping leaves
            out, a feature's group is the input or the inputs that it is made of.
    """

    _groups: ClassVar[dict[str, type]] = Aggregator._groups | {"head": Head}
    _records: ClassVar[dict[str, type]] = Aggregator._records | {"layout": Layout}
    _layout: Layout | None  # of the batches that `loss` trained on, if they were data frames
    _settings_type = GibbsSettings

    def __init__(
        self,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = 1.0,
        seed: int = 0,
        likelihood: str = "gaussian",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        super().__init__(dictionary, sampler, extrapolation_margin)
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.always_include, self.seed = always_include, seed
        self.inverse_temperature, self.radius = inverse_temperature, radius
        self.spike_scale, self.size_ratio = spike_scale, size_ratio
        self.likelihood, self.target_transform = likelihood, target_transform
        self.fill_missing, self.prior_weights, self.groups = fill_missing, prior_weights, groups
        settings_of(self)  # refuses a bad one

    @classmethod
    def from_paper(
        cls,
        dictionary: DictionaryLike = None,
        *,
        inverse_temperature: float,
        radius: float,
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        seed: int = 0,
    ) -> Self:
        """The estimator of the paper's section 3: no spike, scaling, intercept or clamp.

        `radius` is the paper's K + 1.
        """
        check_number("inverse_temperature", inverse_temperature)
        check_number("radius", radius)
        return cls(
            dictionary,
            inverse_temperature=inverse_temperature,
            radius=radius,
            spike_scale=0.0,
            size_ratio=size_ratio,
            sampler=sampler,
            standardize=False,
            fit_intercept=False,
            extrapolation_margin=None,
            seed=seed,
        )

    def loss(self, x: Data, y: Data, num_data: int, sample_weight: Data | None = None) -> Tensor:
        """The mean squared error on a batch, as a scalar whose gradient trains the dictionary.

        In train mode this also takes one step of projected stochastic-gradient Langevin on the
        coefficients, which no optimizer touches, and discards an earlier fit. `num_data` is the
        number of training rows, over all ranks. When training is over, call `fit` to select
        features and get intervals. In eval mode nothing changes. With `sample_weight` the loss is
        the mean of w·error², over the rows whose weight is not zero. `x` and `y` are one batch,
        in any form that `fit` takes, but a frame's text needs an earlier fit to encode it. With
        `target_transform="log"` the error is that of log y.

        It reads `inverse_temperature`, `radius` and `fit_intercept`. The other settings of the
        prior, `always_include` and `standardize` act in `fit` alone.

        A classifier's loss is the mean cross-entropy, and its `y` holds each row's class as a
        number from 0.
        """
        check_count("num_data", num_data, least=1)
        known = self._training_layout if self.training else self._input_layout
        if not (isinstance(x, Tensor) and isinstance(y, Tensor)):  # which have no names
            x, y = matched(x, y, sample_weight, known and replace(known, response_names=None))
        examples = as_examples(
            x,
            y,
            sample_weight,
            has_body(self.dictionary),
            saw_parts=isinstance(x, tuple | list) and self._saw_parts,
        )
        if len(examples.y) == 0:
            raise ValueError("The batch has no rows. Check the loader.")
        self._check_examples(examples)
        if self.target_transform is not None:
            examples = with_log_y(examples, column_names(y))
        examples = examples.without_zero_weights()
        if not (self.training or self._has_readout):
            return self._untrained_loss(examples)
        if self.training and self._device.type == "cpu" and not self._has_stepped:
            self._move(self._device_for(examples.x))
        batch, response_shape = evaluate_examples(self.dictionary, examples.to(self._device))
        if not self.training:
            return self._error(batch)

        if (totals := batch_totals(batch))[0] > 1:
            names = None if known else column_names(x)
            layout = Layout(check_names(names, len(names)), None, ()) if names else known
            settings = self._head_settings(int(num_data), batch, examples.x, totals)
            step = partial(self._step, settings, () if settings.num_logits else response_shape)
            loss = stepped_loss(step, batch, settings.num_logits > 0)
            vars(self)["_layout"] = layout
        elif self._has_stepped:  # a single row has no spread, so it trains only the dictionary
            loss = self._error(batch)
            self._discard_fit()
        else:
            raise ValueError(
                "The first batch has one row at most, and the head learns from the spread within "
                "a batch. Use a batch_size of at least 2."
            )
        return as_loss(loss) if torch.is_grad_enabled() else loss

    def _step(
        self, settings: HeadSettings, of_data: tuple[int, ...], *tensors: Any
    ) -> tuple[Tensor, Tensor]:
        """Move the head, make it what predicts, and return the batch's line from before."""
        batch = Batch(*tensors)
        head, readout = self._read("head"), self._read("readout")
        is_steady = readout.coefficients.shape == head.coefficients.shape[1:]
        has_new_class = settings.num_logits > readout.offset.numel()
        if self._fitted is None and is_steady and not has_new_class:
            return head.step(batch, settings, readout)
        # A fit may have given the dictionary another number of features, or found fewer classes.
        is_outgrown = head.coefficients.shape[-1] != batch.x.shape[1] == len(readout.center)
        head = head.with_classes(settings.num_logits)
        if (
            not head.coefficients.numel()
            or is_outgrown
            or 0 < settings.num_logits < head.coefficients.shape[1]
        ):
            head = Head.start(batch.x.shape[1], settings.num_logits or batch.y.shape[1])
        _, num_responses, num_features = head.coefficients.shape
        shape = (num_responses,) if num_responses > 1 else self._response_shape(of_data)
        blank = Readout.zeros(num_features, shape)
        if readout.response_range.shape == blank.response_range.shape:
            blank = replace(blank, response_range=readout.response_range)  # a log keeps its ceiling
        # On copies, which a bad batch leaves unused, and a fit's `state_dict` does not share.
        head, readout = map_tensors(lambda values: as_buffer(values, self._device), (head, blank))
        line = head.step(batch, settings, readout)
        self._replace("head", head)
        self._replace("readout", readout)
        self._fitted = None
        return line

    def _error(self, batch: Batch) -> Tensor:
        """The loss under what now predicts."""
        readout = self._readout()
        predictions = readout.predict(batch.x, self.extrapolation_margin)
        if not (count := self._num_logits(batch.y)):
            readout.check_responses(batch.y.shape[1])
            return batch_loss(predictions, batch, classifies=False)
        class_outputs(batch.y, count)  # refuses a wrong class
        # A class that no training batch has had yet would start at a logit of zero.
        logits = pad(predictions, (0, count - predictions.shape[1]))
        return batch_loss(logits, batch, classifies=True)

    def _untrained_loss(self, examples: Examples) -> Tensor:
        """The loss of predicting zeros, for a validation before the first step."""
        y, classifies = examples.y.to(working_dtype(examples.y)), is_classifier(self.likelihood)
        y, weights = y.reshape(-1, 1), row_weights(examples.weights, y.shape)
        if weights is not None:  # padding may hold anything
            y, weights = y[weights > 0], weights[weights > 0]
        outputs = class_outputs(y, self._num_logits(y)) if classifies else y
        return batch_loss(torch.zeros_like(outputs), Batch(y, y, weights), classifies)

    def _num_logits(self, y: Tensor) -> int:
        """The logits of the head, once it has seen a batch's `y`. A regression has none."""
        if self.likelihood != "categorical":
            return int(self.likelihood == "bernoulli")
        return self._most_classes or classes_so_far(y, self.readout_offset.numel(), self.training)

    @property
    def _most_classes(self) -> int | None:
        """The classes that `loss` takes. None lets the head grow, as new ones come."""
        return len(self._fitted.summary.estimates) if self._fitted else None

    def _new_labels(self) -> Labels:
        return Labels(num_classes=self.head_coefficients.shape[1] if self._has_stepped else 0)

    def _discard_fit(self) -> None:
        if self._fitted is not None:
            for group in self._groups:  # the next step must not reach the fit's `state_dict`
                self._replace(group, self._read(group))
            self._fitted = None

    def _head_settings(
        self, num_data: int, batch: Batch, x: Inputs, totals: tuple[float, float]
    ) -> HeadSettings:
        given = self.inverse_temperature
        if num_logits := self._num_logits(batch.y):
            noise = 1.0 if given == "auto" else num_data / given
        else:
            noise = 0.0 if given == "auto" else num_data / (2 * given)
        own = self.radius, noise, self.fit_intercept, int(self.seed)
        return HeadSettings(
            num_data,
            *own,
            batch.x.requires_grad,
            isinstance(x, Parts),
            *totals,
            self.target_transform is not None,
            num_logits,
        )

    @property
    def _has_stepped(self) -> bool:
        steps = self._buffers["head_num_steps"]  # directly, since every `loss` asks
        return steps is not None and steps.numel() > 0 and bool(steps)

    @property
    def _saw_parts(self) -> bool:
        return super()._saw_parts or not is_known_to_be_zero(self._read("head").saw_parts)

    @property
    def _training_layout(self) -> Layout | None:
        """The layout that `loss` trains on. Only a fit can have found a frame's categories."""
        fitted = super()._input_layout
        return fitted if fitted and fitted.encoder else self._layout

    @property
    def _input_layout(self) -> Layout | None:
        fitted = super()._input_layout
        return fitted if fitted and fitted.input_names else self._layout
