"""Keep two runs out of one folder.

Before a sweep starts any job, make sure that none can replace another's results.

Run a job under Hydra, with a user's mistakes and any warnings as one line each.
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
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, cast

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
from .arguments import CONF, prepared, quoted, reworded
from .stopping import Stopped, make_printing_safe, stopping_on_signals

_LOCK = ".lock"
_RANKS = "RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK"


class InUse(ValueError):
    """The error for a folder that another run has locked."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder`, and hold its lock."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _LOCK).touch()
    except OSError as error:
        raise cannot_write(folder, error) from None
    # The system's own lock, which ends with its process. A marker file would outlive a kill.
    lock = filelock.FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except filelock.Timeout:
            raise InUse(
                f"Another run is using {folder}. Wait for it to end, or choose another output_dir."
            ) from None
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so keep other runs out of it.")
        yield


def slurm_task() -> list[str]:
    """Slurm's job and step, which tasks that start together share, and this task's two numbers."""
    job = "ARRAY_JOB_ID" if "SLURM_ARRAY_JOB_ID" in os.environ else "JOB_ID"
    return [os.environ.get(f"SLURM_{n}", "") for n in (job, "STEP_ID", "ARRAY_TASK_ID", "PROCID")]


def lock_of_sweep(config: DictConfig) -> AbstractContextManager[None]:
    """Hold the one folder of a sweep's jobs, if it has one, so that finished jobs are safe too."""
    unresolved: Any = OmegaConf.to_container(config)
    folder = str(unresolved.get("output_dir") or unresolved["hydra"]["sweep"]["dir"])
    # A scheduler may start one copy of the command for each device, and the first stands for all.
    is_first = all(os.environ.get(name, "0") == "0" for name in _RANKS)
    return locked(Path(folder)) if is_first and "${" not in folder else nullcontext()


Outputs = Callable[[DictConfig], Mapping[str, object]]
"""A function that gives the paths that a job writes, each under the key that sets it."""

CALLBACK = f"++hydra.callbacks.plan._target_={__name__}.SweepStart"
"""The override that makes Hydra call `SweepStart`, whichever config the command names."""


class SweepStart(Callback):
    """Hydra's call at the start of a sweep, whether a flag or a config has asked for one."""

    plan: Callable[[DictConfig], None]  # set by `planning_sweeps`, since Hydra makes the instance

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            SweepStart.plan(config)
        except Exception as error:
            raise _Refused(error) from None


class _Refused(BaseException):
    """Carries an error out of a callback. Hydra would turn an `Exception` into a warning."""


@contextmanager
def planning_sweeps(typed: Sequence[str], outputs: Outputs) -> Iterator[None]:
    """If the `typed` arguments start a sweep in the block, check its jobs and lock its folder."""

    def plan(config: DictConfig) -> None:
        random.seed(0)  # so that shuffle() gives a resumed sweep's jobs the same numbers
        # Only now is it known that a comma parts a sweep's values, and is no part of a name.
        given: Any = OmegaConf.to_container(config.hydra.overrides.task)
        overrides = [quoted(each, can_sweep=True) for each in typed if quoted(each) in given]
        config.hydra.overrides.task = overrides
        _require_own_outputs(config, overrides, outputs)
        held.enter_context(lock_of_sweep(config))

    SweepStart.plan = plan
    with ExitStack() as held:
        try:
            yield
        except _Refused as refusal:
            raise refusal.args[0] from None


def _require_own_outputs(sweep: DictConfig, overrides: list[str], outputs: Outputs) -> None:
    """Compose each job as its launcher will, and refuse the sweep if two would write one path."""
    loader = GlobalHydra.instance().config_loader()
    values = _values(sweep.hydra.sweeper, overrides, OverridesParser.create(loader))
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


def _values(sweeper: DictConfig, overrides: list[str], parser: OverridesParser) -> dict[str, Any]:
    """The values that each key takes, by the sweeper's `params` and then by the command line."""
    values: dict[str, list[Any]] = {}
    lines = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    # Other sweepers choose their jobs as they go. Two values show whether a path follows a key.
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
