"""The Gibbs aggregator as the final layer of a network.

`GibbsLinear` is a `GibbsAggregator` that takes its inputs as the features, and whose widths are
fixed when it is made. That lets it behave as `nn.Linear` does: it predicts before it is trained,
always returns (..., out_features), has a `weight` and a `bias`, and compiles with TorchScript.

Its state is in two groups of buffers. The *readout* (`readout_*`) is what predicts, and the *head*
(`head_*`) is the Langevin chains that `loss` moves.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._design.choices import GroupsLike, PriorWeightsLike
from .._fitting.settings import is_classifier
from .._inputs.arrays import Data, Encoded, as_frame, is_frame
from .._inputs.batches import Examples, first_tensor
from .._inputs.labels import Labels
from .._posterior.readout import Readout, read_out, undo_log
from .._support.interop import as_buffer
from .._support.messages import Auto, check_count, check_flag, warn
from ..samplers._run import ChainSampler
from ..samplers._sampler import Sampler
from .gibbs import GibbsAggregator
from .head import Head


class GibbsLinear(GibbsAggregator):
    """A stand-in for a final `nn.Linear`, from (..., in_features) to (..., out_features).

    It has no parameters, and learns only through `loss` or `fit`. Before either it predicts
    zeros. `bias` is `nn.Linear`'s name for `fit_intercept`, and either turns the intercept off.
    A classifier has one output for "bernoulli", and one for each class for "categorical".

    The other arguments are those of `GibbsAggregator`, with three differences:

    - No feature is clamped by default.
    - A prediction through `target_transform="log"` is capped even with `extrapolation_margin=None`.
      The cap is then that of a margin of 1: the highest y in training times 1.25.
    - A sampler given by name has `inclusion_tolerance=None`. Hidden units are near copies of one
      another, so `fit` does not wait for their inclusion probabilities to converge. If they have
      not, the warning comes when they are read.
    """

    _has_fixed_outputs = True
    # TorchScript would compile every property, and none of these can be compiled.
    __jit_unused_properties__: ClassVar[list[str]] = [
        name
        for kind in GibbsAggregator.__mro__
        for name, member in vars(kind).items()
        if isinstance(member, property)
    ] + ["weight", "bias"]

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
        likelihood: str = "auto",
        target_transform: str | None = None,
        fill_missing: bool = False,
        prior_weights: PriorWeightsLike = None,
        groups: GroupsLike = None,
    ) -> None:
        check_count("in_features", in_features, least=1)
        check_count("out_features", out_features, least=1)
        check_flag("bias", bias)
        given: Any = dict(locals(), dictionary=None, fit_intercept=bias and fit_intercept)
        super().__init__(**{name: given[name] for name in signature(GibbsAggregator).parameters})
        self.in_features, self.out_features = in_features, out_features
        if is_classifier(likelihood) and (likelihood == "bernoulli") != (out_features == 1):
            raise ValueError(
                f'likelihood="{likelihood}" does not work with out_features={out_features}. Use '
                '"bernoulli" with 1 for two classes, or "categorical" with one for each class.'
            )
        if isinstance(sampler, str) and isinstance(self.sampler, ChainSampler):
            self.sampler = replace(self.sampler, inclusion_tolerance=None)
        self.reset_parameters()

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
        """Return the layer with the settings of `GibbsAggregator.from_paper`."""
        paper = GibbsAggregator.from_paper(
            inverse_temperature=inverse_temperature, radius=radius, size_ratio=size_ratio, seed=seed
        )
        # The sampler is passed as it was given, since the layer treats one given by name apart.
        arguments: dict[str, Any] = paper._arguments() | {"sampler": sampler}
        return cls(in_features, out_features, **arguments)

    @property
    def weight(self) -> Tensor:
        """A copy of the coefficients now in use, shaped (out_features, in_features)."""
        return self._readout().coefficients.to(torch.get_default_dtype(), copy=True)

    @property
    def bias(self) -> Tensor | None:
        """A copy of the intercepts now in use, shaped (out_features,), if there are any."""
        readout = self._readout()
        intercepts = readout.offset - readout.coefficients @ readout.center
        return intercepts.to(torch.get_default_dtype()) if self.fit_intercept else None

    def reset_parameters(self) -> None:
        """Forget all that the layer has learned."""
        self._buffers.update(self._blank_buffers(self._device))
        self._fitted = self._layout = None

    def forward(self, x: Data) -> Tensor:
        """Return the prediction, shaped (..., out_features) like `nn.Linear`'s."""
        if torch.jit.is_scripting():  # type: ignore[attr-defined]
            assert isinstance(x, Tensor)
            affine = [self.readout_coefficients, self.readout_offset, self.readout_center]
            clamp = [self.readout_low, self.readout_high, self.readout_clamped]
            outputs = read_out(x, affine + clamp, self.extrapolation_margin)
            if self.target_transform is not None:
                return undo_log(outputs, self.readout_response_range, self._ceiling_margin())
            return outputs
        else:  # TorchScript skips this code only if it is in an explicit `else`
            may_be_training = self.training and torch.is_grad_enabled() and self._fitted is None
            if may_be_training and self._is_blank():
                warn(
                    "This GibbsLinear is untrained and predicts zeros, and no optimizer will "
                    "change that. Train with its loss(features, y, num_data=n) in place of yours."
                )
            return super().forward(x)

    def _over_rows(
        self,
        work: Callable[[Tensor, Tensor, Tensor], Tensor],
        x: Data,
        sample_weight: Data | None = None,
    ) -> Tensor:
        """Call `work(features, weights, doubts)` on `x` in batches, and join the results.

        The layer differs from other aggregators in taking a 1-D x as one row, as `nn.Linear` does.
        """
        if getattr(x, "ndim", 2) != 1 or is_frame(as_frame(x)):  # a 1-D array of records is a table
            return super()._over_rows(work, x, sample_weight)
        row, unknown = self._inputs(x)
        return (
            super()._over_rows(work, Encoded(row[None], [], {}, unknown), sample_weight).squeeze(-2)
        )

    def _ceiling_margin(self) -> float | None:
        """Return the margin that caps a prediction made through a log, which is 1 if none is set.

        The layer clamps no feature by default, but an exponential without a cap could explode.
        """
        margin = self.extrapolation_margin
        return 1.0 if margin is None else margin

    def _new_labels(self) -> Labels:
        """Return the object that numbers a new fit's labels. It demands a class for each output.

        A single output stands for two classes. More classes than outputs are then let through, and
        the "bernoulli" likelihood checks that there are two.
        """
        return Labels(num_classes=self.out_features, may_grow=self.out_features == 1)

    def _check_examples(self, examples: Examples) -> None:
        """Refuse an x, or a regression's y, whose rows do not have the layer's widths."""
        row_shape, num_responses = first_tensor(examples.x).shape[1:], examples.y.shape[1:].numel()
        has_its_y = is_classifier(self.likelihood) or num_responses == self.out_features
        if row_shape != (self.in_features,) or not has_its_y:
            raise ValueError(
                f"This GibbsLinear has in_features={self.in_features} and out_features="
                f"{self.out_features}, but got rows shaped {tuple(row_shape)} with "
                f"{num_responses} target(s). Make them agree."
            )

    def _blank_buffers(self, device: torch.device) -> dict[str, Tensor]:
        """Return the buffers of an untrained layer by name: zeros, already of their full size."""
        head = Head.start(self.in_features, self.out_features, is_classifier(self.likelihood))
        # In the order of `_buffer_names`: the readout's fields, and then the head's.
        groups = Readout.zeros(self.in_features, (self.out_features,)), head
        values = (as_buffer(each, device) for group in groups for each in vars(group).values())
        return dict(zip(self._buffer_names(), values, strict=True))
