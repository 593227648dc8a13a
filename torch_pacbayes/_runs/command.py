"""Run a job under Hydra, with a user's mistakes and any warnings as one line each."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def run_command(job: Callable[[DictConfig], None], config_name: str) -> None:
    """Exit with status 2 on a mistake. Set HYDRA_FULL_ERROR=1 to get its traceback instead."""
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises to us, rather than printing
    warnings.formatwarning = lambda message, *_, **__: f"warning: {_one_line(message)}\n"
    for position, argument in enumerate(sys.argv):
        if argument.startswith("output_dir=") and argument != "output_dir=null":
            sys.argv.insert(position, "hydra.run.dir=.")  # leave no empty run folder behind
            break
    mistakes = []

    @contextmanager
    def reporting() -> Iterator[None]:
        try:
            yield
        except (
            ValueError,
            OSError,
            ModuleNotFoundError,
            HydraException,
            OmegaConfBaseException,
        ) as error:
            if wants_traceback:
                raise
            mistakes.append(error)
            print(f"error: {_describe(error)}", file=sys.stderr)

    # Caught inside the job too, since Hydra adds lines of its own to what leaves one.
    @functools.wraps(job)
    def guarded(config: DictConfig) -> None:
        with reporting():
            job(config)

    with reporting():
        hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(guarded)()
    if mistakes:
        raise SystemExit(2)


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Build the object that `config` names. `arguments` reach it as they are."""
    if "_target_" not in config:  # a dict of objects
        return hydra.utils.instantiate(config, _convert_="all")
    build = hydra.utils.instantiate(config, _convert_="all", _partial_=True)
    try:
        return build(**arguments)
    except TypeError as error:
        raise ValueError(f"The settings do not fit {config._target_}: {error}") from error


def _describe(error: BaseException) -> str:
    if isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required. Add {error.full_key}=... to the command."
    return _one_line(str(error).split("Config search path")[0])


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
