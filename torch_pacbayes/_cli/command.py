"""Run a command under Hydra, and build the objects that its config names.

`run_command` is the entry point of `train`, `predict` and `collect`. A *job* is one call of the
command's function with one config, and a *sweep* is Hydra's multirun of several jobs. Around Hydra,
this file adds three things:

- A user's mistake, a warning or a signal becomes one line on standard error.
- Before a sweep starts any job, it checks that no two jobs would write to the same path.
- A lock keeps two runs out of one folder.

Nothing here imports torch, so that --help and a mistyped key are answered at once.
"""

import argparse
import functools
import gc
import itertools
import os
import random
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.errors import HydraException, InstantiationException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from .._support.files import cannot_write
from .._support.messages import warn
from .arguments import CONF, prepare_arguments, quote_override, reword_unknown_key
from .stopping import Stopped, make_printing_safe, stopping_on_signals

_Outputs = Callable[[DictConfig], Mapping[str, object]]
"""A function that gives the paths that a job writes, each under the key that sets it."""

# The errors that a user can mend, and which therefore get one line and no traceback.
_MISTAKES = (ValueError, OSError, ModuleNotFoundError, HydraException, OmegaConfBaseException)
# The new objects after which Python looks for cycles. Its default, in the hundreds or thousands,
# slows the import of torch, which makes very many.
_OBJECTS_BETWEEN_SCANS = 200_000
# The variables in which torchrun, Lightning, Slurm and MPI give a process its number.
_RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK"


class InUse(ValueError):
    """The error for a folder that belongs to another run. It ends a whole sweep."""


class WrongSettings(ValueError):
    """The error for keys that a function or class does not take."""


class _Reported(Exception):
    """The error of a sweep's job that has failed, and has already said why."""


class _Refused(BaseException):
    """A wrapper that carries an error out of a Hydra callback.

    Hydra catches an `Exception` there, warns of it and goes on. It lets a `BaseException` through.
    """


# Running a command


def run_command(
    job: Callable[[DictConfig], Any], config_name: str, outputs: _Outputs, if_stopped: str = ""
) -> None:
    """Run `job` on the config conf/`config_name`.yaml, with the overrides in `sys.argv`.

    Hydra is given what the job returns, for a sweeper to minimize. `outputs` gives the paths that a
    job writes, which no two jobs of a sweep may share.

    A mistake exits with the status 2, or raises under HYDRA_FULL_ERROR=1. A signal exits with 128
    plus its number, after a line of advice. That advice is the note that the job has added to the
    `Stopped` exception, or else `if_stopped`.
    """
    # Set before torch loads. Its idle threads would spin, and stall other jobs on the same cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # Figures go to files, and the backend that a notebook names may not be installed.
    os.environ.pop("MPLBACKEND", None)
    full_error = os.environ.get("HYDRA_FULL_ERROR", "0")
    reported = () if full_error == "1" else _MISTAKES

    @functools.wraps(job)
    def guarded(config: DictConfig) -> Any:
        """Run one job, and report its error. A launcher may call this in another process."""
        warnings.formatwarning = lambda message, *_, **__: f"warning: {_one_line(message)}\n"
        make_printing_safe()
        try:
            # The processes that the job starts must inherit the user's own HYDRA_FULL_ERROR.
            with _setting_full_error(full_error), stopping_on_signals():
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
    gc.set_threshold(_OBJECTS_BETWEEN_SCANS)
    let_hydra_parse()
    make_printing_safe()
    typed = sys.argv[1:]
    # The callback is added as an override, so that it also serves a config file of the user's own.
    callback = f"++hydra.callbacks.plan._target_={__name__}.SweepStart"
    sys.argv[1:] = prepare_arguments(typed, callback)  # which quotes paths and column names
    try:
        # With HYDRA_FULL_ERROR=1, Hydra raises its errors to us and does not print them.
        with _setting_full_error("1"), stopping_on_signals(), _planning_sweeps(typed, outputs):
            main()
    except _Reported:
        raise SystemExit(2) from None
    except BrokenExecutor:  # a worker of the joblib launcher has died
        report(ConnectionError(f"A job was killed, perhaps for lack of memory. {if_stopped}"))
        raise SystemExit(2) from None
    except reported as error:
        report(reword_unknown_key(error, config_name))
        raise SystemExit(2) from None
    except (Stopped, KeyboardInterrupt) as stop:
        cause = stop.signal if isinstance(stop, Stopped) else signal.SIGINT
        if is_first_process():
            advice = getattr(stop, "__notes__", [if_stopped])
            print(_one_line(f"Stopped by {cause.name}. {' '.join(advice)}"), file=sys.stderr)
        raise SystemExit(128 + cause) from None


@functools.cache
def freeze_libraries() -> None:
    """Keep the objects made so far out of Python's scans for cycles, which would slow the exit.

    A job calls this once it has imported its libraries. Only a process's first call counts, so that
    the garbage of a sweep's earlier jobs can still be collected.
    """
    gc.freeze()


def let_hydra_parse() -> None:
    """Switch off Python 3.14's check of help texts, which fails on one of Hydra 1.3's."""
    if sys.version_info >= (3, 14):
        argparse.ArgumentParser._check_help = lambda *_: None  # noqa: SLF001


def is_first_process() -> bool:
    """Say whether this process is to print that the job has started or has been stopped.

    The answer is no for the further processes that Lightning or torchrun starts on a machine, which
    have a LOCAL_RANK above 0. It is yes for each task of Slurm or MPI, which may be a separate job.
    """
    return os.environ.get("LOCAL_RANK", "0") == "0"


def is_sweep() -> bool:
    """Say whether the current job is one of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def report(error: BaseException, label: str = "") -> None:
    """Print `error` as one line on standard error, with `label` in front of its message."""
    print(f"error: {label}{describe_error(error)}", file=sys.stderr, flush=True)


def describe_error(error: BaseException) -> str:
    """Return the message and the notes of `error` as one line, without what Hydra adds to them."""
    if isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required. Add {error.full_key}=... to the command."
    message = str(error).split("Config search path")[0]
    if isinstance(error, OSError) and error.strerror and not error.filename:
        message = error.strerror  # without the "[Errno 28]" in front
    return _one_line(" ".join([message or type(error).__name__, *getattr(error, "__notes__", ())]))


def _one_line(message: object) -> str:
    """Return `message` as text, with one space for each run of whitespace or line breaks."""
    return " ".join(str(message).split())


@contextmanager
def _setting_full_error(value: str) -> Iterator[None]:
    """Set the environment variable HYDRA_FULL_ERROR to `value` during the block."""
    earlier = os.environ.get("HYDRA_FULL_ERROR", "0")
    os.environ["HYDRA_FULL_ERROR"] = value
    try:
        yield
    finally:
        os.environ["HYDRA_FULL_ERROR"] = earlier


# Building objects from a config


def instantiate(config: DictConfig, **arguments: Any) -> Any:
    """Call the `_target_` of `config` with its other keys and with `arguments`.

    Unlike Hydra's function of this name, this passes `arguments` on as they are, and does not wrap
    the errors of the call. A `TypeError` becomes `WrongSettings`. A config with no `_target_` gives
    a dict, in which each part that has a `_target_` is built, and `arguments` are then unused.
    """
    if "_target_" not in config:
        return hydra.utils.instantiate(config, _convert_="all")
    build = builder(config)
    try:
        return build(**arguments)
    except TypeError as error:
        raise WrongSettings(f"The settings do not fit {config._target_}: {error}.") from error


def builder(config: DictConfig) -> Callable[..., Any]:
    """Import the `_target_` of `config`, and return it uncalled, with the other keys bound."""
    return hydra.utils.instantiate(config, _convert_="all", _partial_=True)


def plain(config: DictConfig) -> Any:
    """Return `config` as a resolved dict of Python's own types. A missing value is refused.

    Use this for keys that hold a user's column names. Hydra's `instantiate` resolves twice, and so
    takes an escaped name such as `${x}` for a reference to a key.
    """
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


# Keeping runs apart


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder`, and hold its lock during the block. Raise `InUse` if another run holds it.

    The lock is the system's own, which ends with its process. A marker file would outlive a kill.
    On a file system without locks, the block runs after a warning.
    """
    path = folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.touch()
    except OSError as error:
        raise cannot_write(folder, error) from None
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0, fallback_to_soft=False))
        except filelock.Timeout:
            raise InUse(
                f"Another run is using {folder}. Wait for it to end, or choose another output_dir."
            ) from None
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so keep other runs out of it.")
        yield


class SweepStart(Callback):
    """The callback by which Hydra announces a sweep, whether a flag or a config asked for it."""

    plan: Callable[[DictConfig], None]  # set on the class, since Hydra makes the instance

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        """Call `plan` before any job starts, and wrap its error so that Hydra lets it through."""
        try:
            SweepStart.plan(config)
        except Exception as error:
            raise _Refused(error) from None


@contextmanager
def _planning_sweeps(typed: list[str], outputs: _Outputs) -> Iterator[None]:
    """If the `typed` arguments start a sweep in the block, check its jobs and lock its folder.

    The lock lasts until the block ends, so that it guards the finished jobs too. A folder whose
    name depends on a key, such as out/${seed}, differs between jobs, so each job locks its own.
    """

    def plan(config: DictConfig) -> None:
        """Quote the sweep's values, refuse jobs that share a path, and lock the sweep's folder."""
        # An override such as seed=shuffle(1,2,3) draws from Python's generator. A resumed sweep
        # must get the same order, since its jobs' folders are numbered in that order.
        random.seed(0)
        unresolved: Any = OmegaConf.to_container(config)
        # Hydra was given data.target=a,b quoted as one column name, "a,b". In a sweep it means two
        # values, so each override is quoted anew from its typed form. Comparing with what Hydra was
        # given leaves out the arguments that are no overrides of the job, such as -m.
        given = unresolved["hydra"]["overrides"]["task"]
        overrides = [quote_override(a, can_sweep=True) for a in typed if quote_override(a) in given]
        config.hydra.overrides.task = overrides
        _require_own_outputs(config, overrides, outputs)
        folder = str(unresolved.get("output_dir") or unresolved["hydra"]["sweep"]["dir"])
        # A scheduler may start a copy of the command for each device. The first locks for all.
        if all(os.environ.get(name, "0") == "0" for name in _RANKS) and "${" not in folder:
            locks.enter_context(locked(Path(folder)))

    SweepStart.plan = plan
    with ExitStack() as locks:
        try:
            yield
        except _Refused as refusal:
            raise refusal.args[0] from None


def _require_own_outputs(sweep: DictConfig, overrides: list[str], outputs: _Outputs) -> None:
    """Compose each job as its launcher will, and refuse the sweep if two would write one path."""
    loader = GlobalHydra.instance().config_loader()
    values = _swept_values(sweep.hydra.sweeper, overrides, OverridesParser.create(loader))
    writers: dict[Path, int] = {}
    for number, chosen in enumerate(itertools.product(*values.values())):
        job = loader.load_sweep_config(sweep, list(map("{}={}".format, values, chosen)))
        job.hydra.job.id = job.hydra.job.num = number
        job.hydra.runtime.output_dir = "${hydra.sweep.dir}/${hydra.sweep.subdir}"
        HydraConfig.instance().set_config(job)  # which `${hydra:...}` reads
        for key, path in outputs(job).items():
            if (first := writers.setdefault(Path(str(path)).resolve(), number)) != number:
                swept = ", ".join(name for name in values if len(values[name]) > 1)
                raise ValueError(
                    f"Jobs {first} and {number} would share {path}. Put the swept keys ({swept}) "
                    f"in {key}, or ${{hydra:job.num}}."
                )
        OmegaConf.copy_cache(job, sweep)  # so that `${now:...}` is one time, here and in every job


def _swept_values(sweeper: DictConfig, overrides: list[str], parser: OverridesParser) -> Any:
    """Return a dict from each overridden key to the list of values that the sweep gives it.

    The `overrides` of the command line win over the sweeper's own `params`. A sweeper other than
    Hydra's basic one chooses its jobs as it goes. For such a sweeper two values of each key are
    listed at most, which is enough to show whether a path depends on the key. A continuous interval
    is given by its two ends.
    """
    values: dict[str, list[Any]] = {}
    lines = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    most = None if sweeper._target_.endswith(".BasicSweeper") else 2
    for each in parser.parse_overrides([*lines, *overrides]):
        key, given = each.get_key_element(), each.value()
        if isinstance(given, IntervalSweep):
            values[key] = [given.start, given.end]
        elif each.is_sweep_override():
            values[key] = list(itertools.islice(each.sweep_string_iterator(), most))
        else:
            values[key] = [each.get_value_element_as_str()]
    return values
