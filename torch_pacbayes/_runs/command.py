"""Run a job under Hydra, with a user's mistakes and any warnings as one line each."""

import functools
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from .arguments import prepared

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


_MISTAKES = (ValueError, OSError, ModuleNotFoundError, HydraException, OmegaConfBaseException)


def run_command(job: Callable[[DictConfig], None], config_name: str) -> None:
    """Run `job` under Hydra. A mistake exits with 2, or raises under HYDRA_FULL_ERROR=1."""
    wish = os.environ.get("HYDRA_FULL_ERROR", "0")
    reported, has_failed = () if wish == "1" else _MISTAKES, False

    @functools.wraps(job)
    def guarded(config: DictConfig) -> None:
        nonlocal has_failed
        # Set here, since a launcher may run the job in another process.
        warnings.formatwarning = lambda message, *_, **__: f"warning: {_one_line(message)}\n"
        if isinstance(sys.stdout, io.TextIOWrapper):  # whose encoding may lack a column's letters
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with _full_error(wish):  # for the processes that the job starts
                job(config)
        except reported as error:
            label = f"job {HydraConfig.get().job.num}: " if is_sweep() else ""
            print(f"error: {label}{describe_error(error)}", file=sys.stderr)
            has_failed = True
            if is_sweep():  # Hydra runs the other jobs, and then raises this from any process
                raise _Reported from None

    main = hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(guarded)
    try:
        sys.argv[1:] = prepared(sys.argv[1:])
        with _full_error("1"):  # Hydra then raises to us, rather than printing
            main()
    except _Reported:
        has_failed = True
    except reported as error:
        print(f"error: {describe_error(error)}", file=sys.stderr)
        has_failed = True
    except KeyboardInterrupt as interruption:
        print("Interrupted.", *getattr(interruption, "__notes__", ()), file=sys.stderr)
        raise SystemExit(130) from None
    if has_failed:
        raise SystemExit(2)


def is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Build the object that `config` names. `arguments` reach it as they are."""
    if "_target_" not in config:  # a dict of objects
        return hydra.utils.instantiate(config, _convert_="all")
    build = hydra.utils.instantiate(config, _convert_="all", _partial_=True)
    try:
        return build(**arguments)
    except TypeError as error:
        raise ValueError(f"The settings do not fit {config._target_}: {error}") from error


def plain(config: DictConfig) -> dict[str, Any]:
    """A config in Python's own types. `instantiate` resolves twice, and misreads escaped names."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def describe_error(error: BaseException) -> str:
    if isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required. Add {error.full_key}=... to the command."
    return _one_line(str(error).split("Config search path")[0])


class _Reported(Exception):
    """The error of a job that has failed, and has already said why."""


@contextmanager
def _full_error(value: str) -> Iterator[None]:
    earlier = os.environ.get("HYDRA_FULL_ERROR", "0")
    os.environ["HYDRA_FULL_ERROR"] = value
    try:
        yield
    finally:
        os.environ["HYDRA_FULL_ERROR"] = earlier


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
