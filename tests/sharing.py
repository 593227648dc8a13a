"""Work that many tests would repeat, done once in each process."""

import hashlib
import io
import pickle
from types import SimpleNamespace

import pytest
import torch
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra

from torch_pacbayes.samplers import SGLD

from .internals import RUN_SAMPLER

_MERGE = "_compose_config_from_defaults_list"
_PICKLES = {}

shares_runs = pytest.mark.usefixtures("shared_runs")
"""For tests of what goes before or after the sampler, and never for tests of the sampler."""


def share_runs(monkeypatch):
    """Run the sampler once for each problem that reaches it. One other bit is another problem."""
    run_sampler = getattr(*RUN_SAMPLER)

    def run_once(name, design, targets, settings, driver):
        # SGLD's targets read rows as they go, and the driver of `train` logs and checkpoints.
        if isinstance(settings.sampler, SGLD) or getattr(driver, "__name__", "") not in (
            "drive",
            "show_progress",
        ):
            return run_sampler(name, design, targets, settings, driver)
        kept_names = [design.feature_names[j] for j in design.statistics.features.kept]
        problem = targets, kept_names, repr(settings.sampler), settings.seed
        torch.save(problem, stored := io.BytesIO())
        key = hashlib.sha256(stored.getvalue()).digest()

        def results():
            done = run_sampler(name, design, targets, settings, driver)
            return SimpleNamespace(outcomes=done.outcomes, samples=done.samples)

        return _copy_of(key, results)

    monkeypatch.setattr(*RUN_SAMPLER, run_once)


def share_configs(monkeypatch):
    """Have Hydra read and merge the files of `conf/` once. It still applies each override."""
    read, merge = ConfigRepository.load_config, getattr(ConfigLoaderImpl, _MERGE)

    def read_once(self, config_path):
        return _copy_of(config_path, lambda: read(self, config_path))

    def merge_once(self, defaults, repo):
        return _copy_of(repr(defaults), lambda: merge(self, defaults, repo))

    monkeypatch.setattr(ConfigRepository, "load_config", read_once)
    monkeypatch.setattr(ConfigLoaderImpl, _MERGE, merge_once)
    # Hydra would compose the whole config once more, to learn that it sets no mode.
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)


def _copy_of(key, make):
    """What `make` gave at the first call with this key. A test may change its own copy."""
    if key not in _PICKLES:
        _PICKLES[key] = pickle.dumps(make())
    return pickle.loads(_PICKLES[key])
