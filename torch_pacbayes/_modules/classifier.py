"""What an aggregator does once its likelihood is one of classes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._design.classes import as_counts
from .._design.rows import FeatureRows, weights_of
from .._inputs.arrays import Data
from .._likelihoods import is_classifier
from .._posterior.probabilities import (
    calibrated_classes,
    class_logits,
    class_sets,
    logit_draws,
    mean_probabilities,
    probability_intervals,
)
from .._posterior.summary import Summary
from .._support.checks import check_fraction
from .._support.numerics import working_dtype
from .aggregator import Aggregator
from .holder import NotAvailable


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
