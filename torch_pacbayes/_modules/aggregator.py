"""What every aggregator does: fit, predict and calibrate."""

import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._design.design import FeatureRows, Table, make_table
from .._design.statistics import Preparation
from .._inputs.arrays import Data, as_tensor, as_weights, check_finite, find_features, match_columns
from .._inputs.batches import BATCH_ROWS, Layout, Source, make_source
from .._model.target import Target
from .._posterior.calibration import calibrated
from .._posterior.posterior import Posterior
from .._posterior.readout import Readout
from .._posterior.summary import Fit
from .._support.checks import check_count, check_flag, check_fraction, check_number
from .._support.hardware import has_float64, require_float64
from .._support.messages import warn
from .._support.ranks import ALONE, Ranks
from .._support.stateful import RecordModule
from ..dictionaries._adapting import adapted, is_learned, pending_parts
from ..dictionaries._blocks import as_dictionary
from ..dictionaries._evaluation import evaluate, evaluate_rows, evaluating
from ..dictionaries._naming import name_features
from ..samplers._base import Sampler
from ..samplers._names import resolve_sampler
from .fitting import Fitting

DictionaryLike = nn.Module | Sequence[nn.Module] | Mapping[str, nn.Module] | None


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    readout: Readout
    layout: Layout
    num_inputs: int
    encoding: dict[str, Any] | None = None  # of a file's columns, which only the commands read


class Aggregator(RecordModule):
    """A linear model on a dictionary's features, whose coefficients are a posterior's mean."""

    _records: ClassVar[dict[str, type]] = {"fitted": Fitted}
    _fitted: Fitted | None

    def __init__(
        self,
        dictionary: DictionaryLike,
        sampler: str | Sampler,
        always_include: Sequence[int | str],
        standardize: bool,
        fit_intercept: bool,
        extrapolation_margin: float | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.dictionary, self.sampler = as_dictionary(dictionary), resolve_sampler(sampler)
        self.always_include = always_include
        self.standardize, self.fit_intercept = standardize, fit_intercept
        self.extrapolation_margin, self.seed = extrapolation_margin, seed

    @property
    def posterior(self) -> Posterior:
        """The posterior of the last fit."""
        return Posterior(self._require_fit().fit)

    def fit(
        self,
        x: Data,
        y: Data | None = None,
        sample_weight: Data | None = None,
        feature_names: Sequence[str] | None = None,
    ) -> Self:
        """Sample the posterior given `x` (n, ...) and `y` (n,) or (n, t), and return the model.

        Both may be tensors, arrays or data frames. Or pass only a loader of (x, y) or
        (x, y, weight) batches, in any order: memory then stops growing once n > p.
        `feature_names` names the columns of `x`, and defaults to a data frame's.

        `sample_weight` (n,) holds precisions: row i has the noise variance σ²/w_i. They are not
        counts, so n stays the number of rows. A row of weight zero is as if absent.

        The dictionary runs in eval mode and is not trained. Chains that have not mixed give a
        `ConvergenceWarning`. A fit that fails leaves the model as it was.
        """
        with self._fitting(x, y, sample_weight, feature_names) as fitting:
            fitting.complete()
        return self

    def forward(self, x: Data) -> Tensor:
        """The posterior-mean prediction, shaped like the training y: (n,) or (n, t)."""
        readout, layout = self._predictor()
        features = evaluate(self.dictionary, self._inputs(x, layout))
        predictions = readout.predict(features, self.extrapolation_margin)
        return predictions if layout.target_shape else predictions[..., 0]

    def predict_interval(
        self, x: Data, level: float = 0.9, sample_weight: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The central interval (lower, upper) that holds a new y with probability `level`.

        It includes the noise of a row of weight 1, or of `sample_weight`. Each bound is shaped
        like the prediction.
        """
        check_fraction("level", level)
        fitted, parts = self._require_fit(), []
        inputs = self._inputs(x, fitted.layout)
        check_finite(inputs, "x", fitted.layout.input_names)
        given = as_weights(sample_weight, len(inputs))
        weights = (torch.ones(len(inputs)) if given is None else given).to(self._device)
        if not weights.all():
            raise ValueError("A row of weight zero has no finite interval. Leave it out.")
        with evaluating(self, self._device):
            batches = zip(inputs.split(BATCH_ROWS), weights.split(BATCH_ROWS), strict=True)
            for number, (batch, part) in enumerate(batches):
                features = evaluate_rows(self.dictionary, batch)
                check_finite(features, "The dictionary's output", first_row=number * BATCH_ROWS)
                views = enumerate(fitted.readout.views(features, self.extrapolation_margin))
                bounds = [fitted.fit.predictive_interval(view, part, t, level) for t, view in views]
                parts.append(
                    torch.stack(bounds, 2).to(torch.promote_types(features.dtype, torch.float32))
                )
        lower, upper = torch.cat(parts, dim=1).view(2, len(inputs), *fitted.layout.target_shape)
        return lower, upper

    def calibrate(self, x: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        """Set the noise variance from held-out rows, by maximum likelihood, and return the model.

        Intervals from the rows that trained the dictionary are too narrow, and this mends them.
        The coefficients stay as they are. It takes what `fit` takes.
        """
        fitted = self._require_fit()
        with evaluating(self, self._device):
            source = make_source(x, y, sample_weight, like=fitted.layout)
            fitted.readout.check_targets(source.num_targets)
            batches = (
                (fitted.readout.views(features, self.extrapolation_margin), targets, weights)
                for features, targets, weights in FeatureRows(source, self.dictionary, self._device)
            )
            self._fitted = replace(fitted, fit=calibrated(fitted.fit, batches))
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _settings(self) -> object:
        """The estimator's own settings, checked."""
        raise NotImplementedError

    def _target(self, table: Table, column: int) -> Target:
        """What to sample for one column of y."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        """Checked again at each fit, since the attributes can be assigned to."""
        check_flag("standardize", self.standardize)
        check_flag("fit_intercept", self.fit_intercept)
        if not isinstance(self.always_include, Collection | int):
            raise ValueError(
                f"always_include must be a list of indices or names, but got "
                f"{self.always_include!r}."
            )
        check_count("seed", self.seed, least=0)
        if self.extrapolation_margin is not None:
            check_number("extrapolation_margin", self.extrapolation_margin, allow_zero=True)
        self._settings()

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments as they are now, but for the dictionary."""
        names = inspect.signature(self._constructor()).parameters
        return {name: getattr(self, name) for name in names if name not in ("dictionary", "bias")}

    @classmethod
    def _constructor(cls) -> type:
        """The nearest class of ours: a user's subclass may take any arguments."""
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith(__package__))

    @contextmanager
    def _fitting(
        self,
        x: Data,
        y: Data | None,
        sample_weight: Data | None = None,
        feature_names: Sequence[str] | None = None,
        ranks: Ranks = ALONE,
    ) -> Iterator[Fitting]:
        """Yield a fit for the caller to advance to its end, and then take its result.

        Each of `ranks` is given all the rows, and compresses its share of them.
        """
        self._check_settings()
        sampler = resolve_sampler(self.sampler)
        require_float64(self._device)
        with evaluating(self, self._device):
            source = make_source(x, y, sample_weight, feature_names)
            self._check_rows(source.example, source.num_targets)
            device = self._device_for(source.example)
            sampler._check_device(device)
            require_float64(device)
            for part in self.modules():
                if isinstance(part, RecordModule):
                    part._move_records(device)
            with evaluating(self, device), self._adapted(source, device):
                example, layout = source.example.to(device), source.layout
                names = name_features(self.dictionary, example, layout.input_names)
                forced = find_features(self.always_include, names, "always_include")
                preparation = Preparation(bool(self.fit_intercept), bool(self.standardize), forced)
                rows = FeatureRows(source, self.dictionary, device, ranks)
                table = make_table(rows, len(names), preparation, sampler)
                if table.survey.forced.rank < len(set(forced)):
                    warn(
                        "Some always_include columns are constant, or sums of the others, so their "
                        "coefficients cannot be told apart. Those given are of least norm."
                    )
                make_target = partial(self._target, table)
                fitting = Fitting(table.survey, names, make_target, sampler, int(self.seed), ranks)
                yield fitting
                fit = fitting.result(layout.target_names)
                self._fitted = Fitted(
                    fit, Readout.of(fit), self._layout_of(layout), example[0].numel()
                )

    def _adapted(self, source: Source, device: torch.device) -> AbstractContextManager[None]:
        for part in pending_parts(self.dictionary):
            name = type(part).__name__
            source.require_passes(
                f"{name} needs a first pass for its range, unless you adapt(x) it"
            )
            if is_learned(part):
                warn(
                    f"The {name} has not been trained, and fit does not train it. Train it first "
                    "through loss(x, y, num_data=n), or with AggregatorModule."
                )
        return adapted(self.dictionary, (batch.x.to(device) for batch in source))

    def _check_rows(self, inputs: Tensor, num_targets: int) -> None:
        """Refuse data that this kind of aggregator cannot take."""

    def _layout_of(self, layout: Layout) -> Layout:
        """The layout that predictions follow, given that of the training data."""
        return layout

    def _device_for(self, inputs: Tensor) -> torch.device:
        """A model that was never moved computes where its dictionary, or else its data, is."""
        devices = (t.device for t in (*self.parameters(), *self.buffers()))
        follows = self._device.type == "cpu" and has_float64(inputs.device)
        return next(devices, inputs.device if follows else self._device)

    def _predictor(self) -> tuple[Readout, Layout]:
        fitted = self._require_fit()
        return fitted.readout, fitted.layout

    def _keep_encoding(self, encoding: dict[str, Any]) -> None:
        self._fitted = replace(self._require_fit(), encoding=encoding)

    def _require_fit(self) -> Fitted:
        if self._fitted is None:
            raise RuntimeError(f"This {type(self).__name__} is not fitted. Call fit(x, y) first.")
        return self._fitted

    @property
    def _input_names(self) -> tuple[str, ...] | None:
        return self._fitted.layout.input_names if self._fitted else None

    def _inputs(self, x: Data, layout: Layout) -> Tensor:
        """`x` on the device. A tensor's values go unchecked, since that would wait for it."""
        if not isinstance(x, Tensor):
            x = as_tensor(match_columns(x, layout.input_names), "x")
            check_finite(x, "x", layout.input_names)
        return x.to(self._device)
