"""The Gibbs aggregator as a final layer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from .._inputs.arrays import Data, as_float, as_tensor
from .._inputs.batches import Layout
from .._posterior.readout import Readout
from .._support.checks import Auto, check_count, check_flag
from .._support.messages import warn
from ..samplers._base import Sampler
from .gibbs import GibbsAggregator


class GibbsLinear(GibbsAggregator):
    """A stand-in for a final `nn.Linear`, from (..., in_features) to (..., out_features).

    It has no parameters, and learns only through `loss` or `fit`. Before either it predicts
    zeros. `bias` is `nn.Linear`'s name for `fit_intercept`, and either turns the intercept off.
    See `GibbsAggregator` for the other arguments. Unlike it, this clamps nothing by default.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int = 1,
        bias: bool = True,
        *,
        inverse_temperature: float | Auto = "auto",
        radius: float | Auto = "auto",
        spike_scale: float | Auto = "auto",
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        always_include: Sequence[int | str] = (),
        standardize: bool = True,
        fit_intercept: bool = True,
        extrapolation_margin: float | None = None,
        seed: int = 0,
    ) -> None:
        check_count("in_features", in_features, least=1)
        check_count("out_features", out_features, least=1)
        check_flag("bias", bias)
        super().__init__(
            inverse_temperature=inverse_temperature,
            radius=radius,
            spike_scale=spike_scale,
            size_ratio=size_ratio,
            sampler=sampler,
            always_include=always_include,
            standardize=standardize,
            fit_intercept=bias and fit_intercept,
            extrapolation_margin=extrapolation_margin,
            seed=seed,
        )
        self.in_features, self.out_features = in_features, out_features

    @classmethod
    def from_paper(  # type: ignore[override]
        cls,
        in_features: int,
        out_features: int = 1,
        *,
        inverse_temperature: float,
        radius: float,
        size_ratio: float = 0.5,
        sampler: str | Sampler = "langevin",
        seed: int = 0,
    ) -> Self:
        """The layer with the settings of `GibbsAggregator.from_paper`."""
        paper = GibbsAggregator.from_paper(
            inverse_temperature=inverse_temperature,
            radius=radius,
            size_ratio=size_ratio,
            sampler=sampler,
            seed=seed,
        )
        return cls(in_features, out_features, **paper._arguments())

    @property
    def weight(self) -> Tensor:
        """A copy of the coefficients now in use, shaped (out_features, in_features)."""
        return self._predictor()[0].coefficients.to(torch.get_default_dtype(), copy=True)

    @property
    def bias(self) -> Tensor | None:
        """A copy of the intercepts now in use, shaped (out_features,), if there are any."""
        readout, _ = self._predictor()
        intercepts = readout.offset - readout.coefficients @ readout.center
        return intercepts.to(torch.get_default_dtype()) if self.fit_intercept else None

    def forward(self, x: Data) -> Tensor:
        """The prediction, shaped (..., out_features) like `nn.Linear`'s."""
        if self._is_untrained and self.training and torch.is_grad_enabled():
            warn(
                "This GibbsLinear is untrained and predicts zeros, and no optimizer will change "
                "that. Train with its loss(features, y, num_data=n) in place of your own."
            )
        return super().forward(x)

    def loss(self, x: Data, y: Data, num_data: int, sample_weight: Data | None = None) -> Tensor:
        if getattr(x, "ndim", 2) > 2:  # every leading dimension counts rows
            x, y = as_tensor(x, "x"), as_float(as_tensor(y, "y"))
            if y.shape[: x.ndim - 1] != x.shape[:-1]:
                raise ValueError(
                    f"x is shaped {tuple(x.shape)} and y {tuple(y.shape)}. Give one y for each row."
                )
            x, y = x.flatten(0, -2), y.flatten(0, x.ndim - 2)
        return super().loss(x, y, num_data, _flat(sample_weight))

    def predict_interval(
        self, x: Data, level: float = 0.9, sample_weight: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        if getattr(x, "ndim", 2) == 2:
            return super().predict_interval(x, level, sample_weight)
        rows, shape = x.reshape(-1, x.shape[-1]), (*x.shape[:-1], self.out_features)
        lower, upper = super().predict_interval(rows, level, _flat(sample_weight))
        return lower.view(shape), upper.view(shape)

    @property
    def _is_untrained(self) -> bool:
        return self._fitted is None and self._head is None

    def _check_rows(self, inputs: Tensor, num_responses: int) -> None:
        if inputs.shape[1:] != (self.in_features,) or num_responses != self.out_features:
            raise ValueError(
                f"This GibbsLinear has in_features={self.in_features} and out_features="
                f"{self.out_features}, but got rows shaped {tuple(inputs.shape[1:])} with "
                f"{num_responses} target(s). Make them agree."
            )

    def _layout_of(self, layout: Layout) -> Layout:
        return replace(layout, response_shape=(self.out_features,))

    def _predictor(self) -> tuple[Readout, Layout]:
        if not self._is_untrained:
            return super()._predictor()
        weight = torch.zeros(self.out_features, self.in_features, device=self._device)
        layout = Layout(None, None, (self.out_features,))
        return Readout.unclamped(weight, weight[:, 0], weight[0]), layout


def _flat(sample_weight: Data | None) -> Tensor | None:
    return None if sample_weight is None else as_tensor(sample_weight, "sample_weight").flatten()
