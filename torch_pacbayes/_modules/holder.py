"""What an aggregator holds: its settings, its fit, and what it knows of its inputs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, fx, nn

from .._fitting.settings import Settings
from .._inputs.arrays import Data, check_finite, is_sparse
from .._inputs.batches import Examples, Layout, as_inputs
from .._inputs.encoding import as_trained
from .._inputs.labels import Labels
from .._inputs.parts import Inputs, first_tensor
from .._inputs.sparse import kept_sparse
from .._likelihoods import is_classifier
from .._posterior.readout import Readout
from .._posterior.summary import Summary
from .._support.hardware import device_for
from .._support.stateful import RecordModule
from ..dictionaries._blocks import as_dictionary, has_body
from ..samplers._base import Sampler
from ..samplers._names import resolve_sampler

DictionaryLike = nn.Module | Sequence[nn.Module] | Mapping[str, nn.Module] | None


@dataclass(frozen=True)
class Fitted:
    """What an aggregator keeps of a fit, beside the buffers that predict."""

    summary: Summary
    layout: Layout
    num_inputs: int  # 0 if x had parts


class NotAvailable(RuntimeError, AttributeError):
    """An `AttributeError` too, since `torch.jit` calls `hasattr` on each of a module's names."""


ADDED_ARGUMENTS = {
    "likelihood": "gaussian",
    "target_transform": None,
    "fill_missing": False,
    "prior_weights": None,
    "groups": None,
}
"""The arguments that a pickle of release 1 lacks."""


class FitHolder(RecordModule):
    """The state of an aggregator, and the hooks by which its kinds differ in a fit."""

    _groups: ClassVar[dict[str, type]] = {"readout": Readout}
    _records: ClassVar[dict[str, type]] = {"fitted": Fitted}
    _fitted: Fitted | None
    _settings_type: ClassVar[type[Settings]]
    likelihood: str
    target_transform: str | None
    fill_missing: bool

    def __init__(
        self, dictionary: DictionaryLike, sampler: str | Sampler, margin: float | None
    ) -> None:
        super().__init__()
        self.dictionary, self.sampler = as_dictionary(dictionary), resolve_sampler(sampler)
        self.extrapolation_margin = margin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ADDED_ARGUMENTS | state)

    def _takes_log(self) -> bool:
        """Whether the model is one of log y. A fit must have been made that way."""
        takes_log = self.target_transform is not None
        if self._fitted is not None and self._fitted.summary.takes_log != takes_log:
            raise ValueError(
                f"This model has target_transform={self.target_transform!r}, but holds a fit made "
                f"{'without one' if takes_log else 'on log y'}. Set it as it was, or fit again."
            )
        return takes_log

    def _new_labels(self) -> Labels:
        """What reads the labels of a classifier's new fit."""
        return Labels()

    def _check_examples(self, examples: Examples) -> None:
        """Refuse data that this kind of aggregator cannot take."""

    def _response_shape(self, of_data: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one row's prediction, given that of the training y."""
        return of_data

    def _device_for(self, inputs: Inputs) -> torch.device:
        """The device of a fit. A model that was never moved follows its dictionary or data."""
        others = (part for part in self.modules() if not isinstance(part, RecordModule))
        buffers = (each for part in others for each in part.buffers(recurse=False))
        is_free = self._device.type == "cpu" and not self._was_placed
        own = device_for(first_tensor(inputs)) if is_free else self._device
        return next((each.device for each in itertools.chain(self.parameters(), buffers)), own)

    def _readout(self) -> Readout:
        if not self._has_readout:
            raise self._not_fitted()
        return self._read("readout")

    @property
    def _has_readout(self) -> bool:
        return self._read("readout").coefficients.ndim == 2

    def _require_fit(self) -> Fitted:
        if self._fitted is None:
            raise self._not_fitted()
        self._takes_log()
        if (self._fitted.summary.classes is not None) != is_classifier(self.likelihood):
            raise NotAvailable(
                f'This model has likelihood="{self.likelihood}", but holds the fit of a '
                f"{'classifier' if self._fitted.summary.classes else 'regression'}. Set it as it "
                "was, or fit again."
            )
        if not self._readout().is_that_of(self._fitted.summary):
            raise NotAvailable(
                f"The buffers of this {type(self).__name__} have changed since its fit, as weight "
                "averaging changes them, so the posterior is out of date. Call fit(x, y) again."
            )
        return self._fitted

    def _not_fitted(self) -> RuntimeError:
        return NotAvailable(f"This {type(self).__name__} is not fitted. Call fit(x, y) first.")

    @property
    def _input_layout(self) -> Layout | None:
        """The layout that a table's columns are matched to."""
        return self._fitted.layout if self._fitted else None

    @property
    def _input_names(self) -> tuple[str, ...] | None:
        return layout.input_names if (layout := self._input_layout) else None

    @property
    def _saw_parts(self) -> bool:
        """Whether the model has learned from an x that was a dict or a tuple."""
        return self._fitted is not None and self._fitted.num_inputs == 0

    def _inputs(self, x: Data) -> Any:
        """Put `x` on the device. A tensor's values go unchecked, since that would wait for it."""
        # torch before 2.10 cannot compile a union.
        if not isinstance(x, (Tensor, fx.Proxy)) or is_sparse(x):
            layout = self._input_layout or Layout(None, None, ())
            saw_parts = isinstance(x, tuple | list) and self._saw_parts
            x = kept_sparse(as_trained(x, layout.input_names, layout.encoder))
            x = as_inputs(x, has_body(self.dictionary), saw_parts=saw_parts)
            if isinstance(x, Tensor):
                check_finite(x, "x", layout.input_names)
        return x.to(self._device)

    def _rows_of(self, inputs: Any, part: slice) -> Inputs:
        """Some rows of `inputs`, dense and checked."""
        if isinstance(rows := inputs[part], Tensor):
            check_finite(rows, "x", self._input_names, part.start)
        return rows
