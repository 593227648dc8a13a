"""Read the rows of a `train` job, and decide what each of them is used for.

`read_split` builds the `data` group of the config, which gives training rows and test rows.
`assign_roles` then divides the training rows further: most are fitted, and some may be held out to
stop a learned dictionary's training, or to calibrate the model's intervals or probabilities.

The model's *dictionary* is the torch module that maps a row's inputs to its features. It is
*learned* if it has parameters, which are then trained by gradient descent before the fit. A
*source* is a function or class of the user's that gives the data, named by `data.source`.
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


@dataclass(frozen=True)
class Roles:
    """The rows of one fit, by what they are used for."""

    fitting: Rows  # which give the posterior, and train a learned dictionary before that
    calibrating: Rows | None = None  # which are passed to `calibrate` after the fit
    stopping: Rows | None = None  # whose loss stops the training. None if nothing is trained
    method: str = "gaussian"  # of the calibration: "gaussian" or "conformal"


def read_split(config: DictConfig, seed: int, model: Aggregator) -> Split:
    """Call the function that the `data` group `config` names, and return the rows that it gives.

    The `model` decides how they are read. A classifier takes y as labels. If the dictionary is the
    user's own module, then a source of the user's may give inputs of any shape, such as images.
    """
    settings = plain(config)
    name = settings.pop("_target_")
    remedy = "" if name.startswith("torch_pacbayes.") else _OWN_DATA.format(name)
    if is_classifier(model.likelihood) and name.endswith((".from_table", ".from_source")):
        settings["has_classes"] = True
    if name.endswith(".from_table") and (encoding := encoding_of(model)):
        settings["marks_gaps"] = encoding.marks_gaps
    if source := settings.pop("source", None):
        if not isinstance(source, dict) or "_target_" not in source:
            raise ValueError(f"data.source is {source!r}. {_OWN_DATA.format('my.Thing')}")
        settings |= {
            # The import is inside the call, so that the reader reports its failure like any other.
            "make": lambda: builder(config.source)(),
            "name": source["_target_"],
            "has_body": has_body(model.dictionary),  # whether it has a module of the user's own
            "encoding": encoding_of(model),  # the rules that turn a data frame into numbers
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


def assign_roles(model: Aggregator, split: Split, config: DictConfig) -> list[Roles]:
    """Return the rows of each fit that the job makes, and refuse rows that it could not fit.

    The first fit is the one that predicts the test rows. If the `split` has a `whole`, the training
    and test rows together, a second fit is made on that, and is the one that is saved. A model with
    a learned dictionary is not fitted again, since that would take a second training.
    """
    if model.target_transform == "log":
        for rows in (split.whole or split.train, split.validation):
            if rows is not None:
                _require_positive(rows, split.counting)
    method, learns = calibration_of(config, model), is_learned(model)
    if classes := split.train.classes:  # checked here, and not only after a long training
        check_classes(model.likelihood, classes)  # refuses a count that the likelihood cannot take
        if method == "conformal" and split.train.weights is not None:
            raise ValueError("Conformal sets take no weights. Drop those, or use calibration=auto.")
    fits = [split.train] if split.whole is None or learns else [split.train, split.whole]
    if method is None:
        return [Roles(rows) for rows in fits]
    return [_hold_out(rows, split.validation, config, method, learns) for rows in fits]


def calibration_of(config: DictConfig, model: Aggregator) -> str | None:
    """Check the `calibration` key, and return the method that it stands for, or None for none.

    "auto" stands for "gaussian" if the model has a learned dictionary, and otherwise for None.
    Learned features were trained on the rows of the fit, so the posterior's own intervals would be
    too narrow.
    """
    method = config.get("calibration", "auto")  # a user's own config may leave it out
    if method not in ("auto", "gaussian", "conformal"):
        raise ValueError(f"calibration must be auto, gaussian or conformal, but got {method!r}.")
    if method == "auto" and not is_learned(model):
        return None
    check_fraction("validation_fraction", config.validation_fraction)
    return "gaussian" if method == "auto" else method


@contextmanager
def trying_rows(dictionary: nn.Module | None, remedy: str) -> Iterator[None]:
    """Report it as a mistake, with `remedy`, if the user's own module fails in the block.

    Wrap the first call of the `dictionary` in this. If the dictionary is one of this package's, the
    error is a fault of ours, and keeps its traceback.
    """
    try:
        yield
    except (RuntimeError, TypeError, IndexError, KeyError) as error:
        if not has_body(dictionary):
            raise
        raise ValueError(
            f"The dictionary cannot take these rows ({type(error).__name__}: {error}). {remedy}"
        ) from error


def _hold_out(
    rows: Rows, held_out: Rows | None, config: DictConfig, method: str, learns: bool
) -> Roles:
    """Return the roles of one fit that is calibrated by `method`.

    `held_out` are the validation rows of the user's data module. Without them, a
    `validation_fraction` of `rows` is held out. If the dictionary `learns`, the held-out rows also
    stop its training.
    """
    remedy = "Give val_dataloader() more"
    if held_out is None:
        rows, held_out = rows.split(config.validation_fraction, config.seed)
        remedy = "Raise validation_fraction"
    stopping = held_out if learns else None
    # A conformal guarantee needs rows that had no influence on the model, and the rows that stop
    # the training do have some. So stopping and calibration each get half of the held-out rows.
    if learns and method == "conformal":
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
    """Refuse a y that has no logarithm. `counting` is the words on how rows are numbered."""
    for name, values in rows.y.items():
        if len(wrong := values[values <= 0]):
            others = f", and not above 0 in {len(wrong) - 1} more" if len(wrong) > 1 else ""
            raise ValueError(
                f"model.target_transform=log needs a target above 0, but {name!r} is "
                f"{wrong.iloc[0]:g} in row {wrong.index[0]} {counting}{others}. {LOG_REMEDY}"
            )
