"""Before a sweep starts any job, make sure that none can replace another's results."""

import itertools
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from .arguments import quoted
from .locking import lock_of_sweep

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
