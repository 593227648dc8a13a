"""Run a job under Hydra, with a user's mistakes and any warnings as one line each."""

import argparse
import functools
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from .arguments import prepared
from .keys import CONF, reworded
from .locking import InUse
from .planning import CALLBACK, Outputs, planning_sweeps
from .stopping import Stopped, make_printing_safe, stopping_on_signals

_OBJECTS_BETWEEN_SCANS = 200_000
_MISTAKES = (ValueError, OSError, ModuleNotFoundError, HydraException, OmegaConfBaseException)


class WrongSettings(ValueError):
    """The error for keys that a function or class does not take."""


def run_command(
    job: Callable[[DictConfig], Any], config_name: str, outputs: Outputs, if_stopped: str = ""
) -> None:
    """Run `job` under Hydra, which is given what it returns. No two jobs may share `outputs`.

    A mistake exits with 2, or raises under HYDRA_FULL_ERROR=1. A signal exits with 128 plus its
    number, and with the advice that the job added as a note, or else with `if_stopped`.
    """
    # Before torch loads. Its idle threads would spin, and two jobs on the same cores would stall.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.pop("MPLBACKEND", None)  # which files do not need, and a notebook's may be missing
    wish = os.environ.get("HYDRA_FULL_ERROR", "0")
    reported = () if wish == "1" else _MISTAKES

    @functools.wraps(job)
    def guarded(config: DictConfig) -> Any:
        # Set here, since a launcher may run the job in another process.
        warnings.formatwarning = lambda message, *_, **__: f"warning: {_one_line(message)}\n"
        make_printing_safe()
        try:
            with _full_error(wish), stopping_on_signals():  # the first is for the job's processes
                return job(config)
        except Exception as error:
            is_mistake = isinstance(error, reported)
            # Hydra runs a sweep's other jobs, and then raises only the first of their errors.
            if is_mistake or is_sweep():
                report(error, f"job {HydraConfig.get().job.num}: " if is_sweep() else "")
            if not is_mistake:
                raise
            if is_sweep() and not isinstance(error, InUse):
                raise _Reported from None
            raise SystemExit(2) from None

    main = hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")(guarded)
    gc.set_threshold(_OBJECTS_BETWEEN_SCANS)  # the libraries make very many as they load
    let_hydra_parse()
    make_printing_safe()
    typed = sys.argv[1:]
    sys.argv[1:] = prepared(typed, CALLBACK)
    try:
        # With the full error Hydra raises to us, rather than printing.
        with _full_error("1"), stopping_on_signals(), planning_sweeps(typed, outputs):
            main()
    except _Reported:
        raise SystemExit(2) from None
    except BrokenExecutor:
        report(ConnectionError(f"A job was killed, perhaps for lack of memory. {if_stopped}"))
        raise SystemExit(2) from None
    except reported as error:
        report(reworded(error, config_name))
        raise SystemExit(2) from None
    except (Stopped, KeyboardInterrupt) as stop:
        cause = stop.signal if isinstance(stop, Stopped) else signal.SIGINT
        if is_first_process():
            advice = getattr(stop, "__notes__", [if_stopped])
            print(_one_line(f"Stopped by {cause.name}. {' '.join(advice)}"), file=sys.stderr)
        raise SystemExit(128 + cause) from None


@functools.cache
def freeze_libraries() -> None:
    """Keep the objects made so far out of the scans for cycles, which would slow the exit."""
    gc.freeze()


def let_hydra_parse() -> None:
    """Switch off the check of help texts in Python 3.14, which fails on one of Hydra 1.3's."""
    if sys.version_info >= (3, 14):
        argparse.ArgumentParser._check_help = lambda *_: None  # noqa: SLF001


def report(error: BaseException, label: str = "") -> None:
    print(f"error: {label}{describe_error(error)}", file=sys.stderr, flush=True)


def is_first_process() -> bool:
    """Whether this is its machine's first process of a job, and so the one that speaks."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def builder(config: DictConfig) -> Callable[..., Any]:
    """What `config` names, with its keys bound. Hydra does not wrap what a call of it raises."""
    return hydra.utils.instantiate(config, _convert_="all", _partial_=True)


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Build the object that `config` names. `arguments` reach it as they are."""
    if "_target_" not in config:  # a dict of objects
        return hydra.utils.instantiate(config, _convert_="all")
    build = builder(config)
    try:
        return build(**arguments)
    except TypeError as error:
        raise WrongSettings(f"The settings do not fit {config._target_}: {error}.") from error


def plain(config: DictConfig) -> dict[str, Any]:
    """A config in Python's own types. `instantiate` resolves twice, and misreads escaped names."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def describe_error(error: BaseException) -> str:
    if isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required. Add {error.full_key}=... to the command."
    message = str(error).split("Config search path")[0]
    if isinstance(error, OSError) and error.strerror and not error.filename:
        message = error.strerror  # without its number
    return _one_line(" ".join([message or type(error).__name__, *getattr(error, "__notes__", ())]))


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
