"""The stored format: its version, its keys, and the way up from earlier versions.

Model files, state dicts, pickles and checkpoints all hold records as flat dicts with dotted keys,
such as `fitted.fit.estimates.0.mean`, and all are read through `upgrade`.
"""

from collections.abc import Mapping
from typing import Any

import torch

VERSION = 2

KEYS = {
    # A fitted model.
    "Fitted": "fit readout layout num_inputs encoding",
    "Summary": "estimates features targets forced intercept_share feature_names target_names "
    "is_double",
    "Estimate": "mean std inclusion selection noise_variance draws noise_draws scatter_draws risk "
    "diagnostics inclusion_warning",
    "Selection": "candidates supports correlations",
    "Draws": "index slab precision level",
    "Risk": "columns targets spike_variances row_weights",
    "Diagnostics": "converged fit_error inclusion_error rhat ess num_steps",
    "Scaling": "center scale mean_square low high kept",
    "AlwaysIncluded": "index slopes fits root",
    "Readout": "weight offset center low high trusted",
    "Layout": "input_names target_names target_shape",
    # A training head, and a dictionary's range.
    "Head": "coefficients noise_variance moments num_steps layout",
    "Domain": "low width mean spread landmarks is_pinned",
    # A fit in progress.
    "Outcome": "column estimate warning",
    "Progress": "state blocks num_steps next_check",
    "State": "index slab residual level precision radius accepted occupancy tuning num_steps "
    "is_sweeping is_held",
    "Tuning": "pinned island level_prior precision_floor step_sizes inclusion_rates level_rates "
    "scan_rates effort",
    "Block": "draws inclusion island misfit misfit_square acceptance ran_out_of_slots effort",
}
"""The keys of each stored record, in the order of its fields. A field may be renamed freely. A
key that is added or changed needs a step in `upgrade`."""


def require_readable(version: int, source: object) -> None:
    """Refuse what a later release has written."""
    if version > VERSION:
        raise ValueError(
            f"{source} has format {version}, and this torch_pacbayes reads up to {VERSION}. "
            "Upgrade it."
        )


def upgrade(flat: Mapping[str, Any], version: int) -> dict[str, Any]:
    """A flat record of format `version`, with the keys of today's format."""
    require_readable(version, "The stored state")
    upgraded = dict(flat)
    if version < 2:
        for key, value in flat.items():
            upgraded |= _added_in_format_2(key, value)
    return upgraded


def _added_in_format_2(key: str, value: Any) -> dict[str, Any]:
    """The new keys of the record that `key` belongs to, if it is the key that marks its kind."""
    record, _, name = key.rpartition(".")
    added: dict[str, Any] = {}
    if name == "scatter_draws":
        added = {"inclusion_warning": None}
    elif name == "accepted":
        # Format 1 told a hold by the step's number. To end one that is over changes nothing.
        added = {"occupancy": value.new_zeros(len(value), 0, dtype=torch.float32), "is_held": True}
    elif name == "precision_floor":
        scan_rates = value.new_zeros(len(value), 1, dtype=torch.float32)
        added = {"scan_rates": scan_rates, "effort": torch.ones_like(value)}
    elif name == "ran_out_of_slots":
        added = {"effort": 1.0}
    return {f"{record}.{name}": each for name, each in added.items()}
