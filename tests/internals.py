"""The tests' one way to the package's private names, so that moving code changes one test file."""

# ruff: noqa: F401
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from torch_pacbayes import GibbsAggregator, Posterior, _training
from torch_pacbayes._checking import check_model
from torch_pacbayes._data import delimited
from torch_pacbayes._data.custom import from_source
from torch_pacbayes._data.table import features_of, from_table
from torch_pacbayes._design.design import prepare_design
from torch_pacbayes._design.rows import FeatureRows
from torch_pacbayes._design.statistics import Preparation
from torch_pacbayes._fitting import sampling, sharpening
from torch_pacbayes._fitting.sampling import Sampling
from torch_pacbayes._fitting.targets import make_targets
from torch_pacbayes._inputs import sources
from torch_pacbayes._inputs.sources import make_source
from torch_pacbayes._likelihoods import classes, robust
from torch_pacbayes._model.prior import SubsetPrior
from torch_pacbayes._model.risk import Risk
from torch_pacbayes._modules import fits
from torch_pacbayes._modules.aggregator import Aggregator
from torch_pacbayes._modules.fits import fitted_of, keep_fit, open_fit, run_fit, settings_of
from torch_pacbayes._posterior.quantiles import mixture_interval, num_points
from torch_pacbayes._posterior.summary import summarize
from torch_pacbayes._runs import processes, results
from torch_pacbayes._runs.checkpoint import Checkpoint
from torch_pacbayes._support import distributions, hardware
from torch_pacbayes._support.ranks import ALONE, Ranks
from torch_pacbayes._support.storage import VERSION
from torch_pacbayes.dictionaries import _recipes
from torch_pacbayes.samplers import Exact, ProjectedLangevin
from torch_pacbayes.samplers._classes.hamiltonian import hamiltonian
from torch_pacbayes.samplers._classes.rescale import rescale
from torch_pacbayes.samplers._classes.shift import shift
from torch_pacbayes.samplers._classes.step import set_metric
from torch_pacbayes.samplers._classes.swap import swap
from torch_pacbayes.samplers._diagnostics import (
    Errors,
    effective_sample_size,
    rhat,
    robust_rhat,
    squared_standard_error,
    trading_places,
)
from torch_pacbayes.samplers._enumeration import exponential_weights
from torch_pacbayes.samplers._enumeration.gibbs import _power_of_two as power_of_two
from torch_pacbayes.samplers._mcmc import warmup
from torch_pacbayes.samplers._mcmc.schedule import WALK_SCHEDULE
from torch_pacbayes.samplers._moves import diffusion
from torch_pacbayes.samplers._moves import jump as jumps
from torch_pacbayes.samplers._moves.diffusion import adjusted_diffusion, interior_diffusion
from torch_pacbayes.samplers._moves.hyperparameters import draw_noise, draw_radius, radius_moves
from torch_pacbayes.samplers._moves.jump import conditional_inclusion, jump
from torch_pacbayes.samplers._moves.mode_jump import mode_jump
from torch_pacbayes.samplers._moves.proposal import SlabProposal
from torch_pacbayes.samplers._moves.state import empty_state, resize_slots
from torch_pacbayes.samplers._moves.sweep import gibbs_sweep
from torch_pacbayes.samplers._names import SAMPLERS
from torch_pacbayes.samplers._walk import move, step
from torch_pacbayes.samplers._walk.kernel import streams
from torch_pacbayes.samplers._walk.kernel.compiling import entry_point, prepare
from torch_pacbayes.samplers._walk.records import SCALARS, Plan

# What tests patch or count calls of, each as an owner and a name.
SECONDS_BEFORE_PROGRESS = sampling, "_SECONDS_BEFORE_PROGRESS"
PATIENCE_STEPS = _training, "_PATIENCE_STEPS"
GRACE_SECONDS = processes, "_GRACE_SECONDS"
RUN_SAMPLER = fits, "run_sampler"
RENDER_REPORT = results, "render_report"
BRANCH_DEPTH = exponential_weights, "_BRANCH_DEPTH"
BLOCK_ENTRIES = jumps, "_BLOCK_ENTRIES"
PRIOR_OF_NO_OUTLIER = robust, "_PRIOR_OTHERS"
RADIUS_TAIL_OF_CLASSES = classes, "RADIUS_TAIL"
SHARPENINGS_STEPS, SHARPENINGS_WARMUP = (sharpening, "_NUM_STEPS"), (sharpening, "_NUM_WARMUP")
FEW_SLOTS, MANY_SLOTS = (step, "_FEW_SLOTS"), (step, "_MANY_SLOTS")
MOST_DIFFUSED = step, "_MOST_DIFFUSED"
RUN_KERNEL, THREAD_POOL = (move, "run_kernel"), (move, "_pool")
SUIT_TO_START = warmup, "suit_to_start"
WALKS_RISK = move, "risk_of"
WALKS_DIFFUSION = step, "interior_diffusion"
CGROUP_MEMBERSHIP, CGROUP_ROOT = (hardware, "_MEMBERSHIP"), (hardware, "_GROUPS")
CHUNK_ROWS = delimited, "_CHUNK_ROWS"
SCANNED_BYTES = delimited, "_SCANNED_BYTES"
BATCH_ENTRIES = sources, "_BATCH_ENTRIES"
CHOICE_OF_DEVICE = Aggregator, "_device_for"

POSTERIORS_COLUMNS = Posterior._columns
DICTIONARY_KINDS = _recipes._KINDS
WALK_FOLDER = Path(move.__file__).parent
on_some_slots, fit_each_support = step._on_some_slots, step._fit_each_support


def make_design(x, y, center=False, standardize=False):
    """The compressed design of arrays, or with no `y` of a loader."""
    rows = FeatureRows(make_source(x, y), None, torch.device("cpu"))
    return prepare_design(rows, Preparation(center, standardize))


def make_target(x, y, inverse_temperature="auto", radius="auto", spike_scale="auto"):
    """The samplers' view of a problem, with no centring or scaling."""
    model = GibbsAggregator(
        inverse_temperature=inverse_temperature, radius=radius, spike_scale=spike_scale
    )
    return target_of_model(model, make_design(x, y))


def target_of_model(model, design):
    return settings_of(model).target(design, 0)


@contextmanager
def sampling_by_hand(model, *data, ranks=ALONE):
    """Yields a fit's sampling and its targets, for the caller to advance to the end."""
    with open_fit(model, *data, ranks=ranks) as (rows, settings):
        design = prepare_design(rows, settings.preparation)
        targets = make_targets(design, settings)
        runs = Sampling(design, targets, settings)
        yield runs, targets
        keep_fit(model, rows, check_model(design, summarize(design, targets, runs.outcomes)))


def summary_of(model):
    return fitted_of(model).summary


def step_of(sampler, target):
    return sampler._whole_step(target)


def with_step(**changes):
    """`ProjectedLangevin`, with some fields of its step replaced."""

    class Changed(ProjectedLangevin):
        def _step(self, target):
            return replace(super()._step(target), **changes)

    return Changed


def exact_sample(target, generator):
    run = Exact()._start(target, generator)
    while not run.done:
        run.advance()
    return run.result()
