"""Decide which of a job's rows are fitted, which stop the training, and which calibrate."""

from dataclasses import dataclass

from omegaconf import DictConfig

from .._data.split import Rows, Split
from .._inputs.transform import LOG_REMEDY
from .._likelihoods import check_classes
from .._modules.aggregator import Aggregator
from .._posterior.conformal import rows_needed
from .._report.tables import LEVEL
from .._support.checks import check_fraction
from ..dictionaries._adapting import is_learned


@dataclass(frozen=True)
class Roles:
    """The rows of one fit."""

    fitting: Rows
    calibrating: Rows | None = None
    stopping: Rows | None = None
    method: str = "gaussian"  # of the calibration


def calibration_of(config: DictConfig, model: Aggregator) -> str | None:
    """The method that the `calibration` key stands for, if any."""
    method = config.get("calibration", "auto")  # a config.yaml of release 1 has no such key
    if method not in ("auto", "gaussian", "conformal"):
        raise ValueError(f"calibration must be auto, gaussian or conformal, but got {method!r}.")
    if method == "auto" and not is_learned(model):
        return None
    check_fraction("validation_fraction", config.validation_fraction)
    return "gaussian" if method == "auto" else method


def assign_roles(model: Aggregator, split: Split, config: DictConfig) -> list[Roles]:
    """The fit that is tested, and then the one that is saved if that is another."""
    if model.target_transform == "log":
        for rows in (split.whole or split.train, split.validation):
            if rows is not None:
                _require_positive(rows, split.counting)
    method, learns = calibration_of(config, model), is_learned(model)
    if classes := split.train.classes:  # refuses too many now, and not after a training
        check_classes(model.likelihood, classes)
        if method == "conformal" and split.train.weights is not None:
            raise ValueError("Conformal sets take no weights. Drop those, or use calibration=auto.")
    fits = [split.train] if split.whole is None or learns else [split.train, split.whole]
    if method is None:
        return [Roles(rows) for rows in fits]
    return [_hold_out(rows, split.validation, config, method, learns) for rows in fits]


def _hold_out(
    rows: Rows, held_out: Rows | None, config: DictConfig, method: str, learns: bool
) -> Roles:
    remedy = "Give val_dataloader() more"
    if held_out is None:
        rows, held_out = rows.split(config.validation_fraction, config.seed)
        remedy = "Raise validation_fraction"
    stopping = held_out if learns else None
    if learns and method == "conformal":  # rows that chose the epoch are no longer like new ones
        held_out, stopping = held_out.split(0.5, config.seed)
    if not len(held_out):
        raise ValueError(f"No rows are left to calibrate on, once each class has one. {remedy}.")
    if len(rows) < 2:
        raise ValueError("Too few rows are left to train on. Lower validation_fraction.")
    if method == "conformal" and len(held_out) < rows_needed(LEVEL):
        raise ValueError(
            f"Conformal {LEVEL:.0%} intervals need at least {rows_needed(LEVEL)} held-out rows, "
            f"and there are {len(held_out)}. {remedy}, or use calibration=auto."
        )
    return Roles(rows, held_out, stopping, method)


def _require_positive(rows: Rows, counting: str) -> None:
    for name, values in rows.y.items():
        if len(wrong := values[values <= 0]):
            others = f", and not above 0 in {len(wrong) - 1} more" if len(wrong) > 1 else ""
            raise ValueError(
                f"model.target_transform=log needs a target above 0, but {name!r} is "
                f"{wrong.iloc[0]:g} in row {wrong.index[0]} {counting}{others}. {LOG_REMEDY}"
            )
