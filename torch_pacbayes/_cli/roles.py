"""From the `data` group of a config to the rows of a job.

Decide which of a job's rows are fitted, which stop the training, and which calibrate.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from omegaconf import DictConfig
from torch import nn

from .._data.split import Rows, Split
from .._fitting.settings import check_classes, is_classifier
from .._inputs.batches import LOG_REMEDY
from .._modules.aggregator import Aggregator, encoding_of
from .._posterior.calibration import rows_needed
from .._report.tables import LEVEL
from .._support.messages import check_fraction
from ..dictionaries._blocks import has_body
from ..dictionaries._structure import is_learned
from .command import WrongSettings, builder, instantiate, plain

_SOURCES_KEYS = "Give the arguments of a source as +data.source.key=value."
_OWN_DATA = f"For data of your own, use data=custom data.source._target_={{}}. {_SOURCES_KEYS}"


def read_split(config: DictConfig, seed: int, model: Aggregator) -> Split:
    """With a body as the dictionary, a source of the user's may give any inputs."""
    settings = plain(config)
    name = settings.pop("_target_")
    remedy = "" if name.startswith("torch_pacbayes.") else _OWN_DATA.format(name)
    if is_classifier(model.likelihood) and name.endswith((".from_table", ".from_source")):
        settings["has_classes"] = True
    if source := settings.pop("source", None):
        if not isinstance(source, dict) or "_target_" not in source:
            raise ValueError(f"data.source is {source!r}. {_OWN_DATA.format('my.Thing')}")
        settings |= {
            "make": lambda: builder(config.source)(),  # late, since its import may fail too
            "name": source["_target_"],
            "has_body": has_body(model.dictionary),
            "encoding": encoding_of(model),
        }
        remedy = _SOURCES_KEYS
    try:
        split = instantiate(DictConfig({"_target_": name}), **{"seed": seed} | settings)
    except WrongSettings as error:
        if remedy:
            error.add_note(remedy)
        raise
    if not isinstance(split, Split):
        raise ValueError(f"data._target_ cannot be {name}. {remedy}")
    if is_classifier(model.likelihood) and not split.train.classes:
        raise ValueError(
            f"model.likelihood={model.likelihood} needs classes, and this simulation gives a "
            "continuous y. Use data=table or data=custom."
        )
    return split


@contextmanager
def trying_rows(dictionary: nn.Module | None, remedy: str) -> Iterator[None]:
    """Make one line of what a user's own module raises on the first rows that it is given."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError, KeyError) as error:
        if not has_body(dictionary):
            raise
        raise ValueError(
            f"The dictionary cannot take these rows ({type(error).__name__}: {error}). {remedy}"
        ) from error


@dataclass(frozen=True)
class Roles:
    """The rows of one fit."""

    fitting: Rows
    calibrating: Rows | None = None
    stopping: Rows | None = None
    method: str = "gaussian"  # of the calibration


def calibration_of(config: DictConfig, model: Aggregator) -> str | None:
    """The method that the `calibration` key stands for, if any."""
    method = config.get("calibration", "auto")  # a user's own config may leave it out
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
