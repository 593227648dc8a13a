"""The tests' one way to the package's private names, so that moving code changes one test file."""

# ruff: noqa: F401
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from torch_pacbayes import GibbsAggregator, Posterior, _training
from torch_pacbayes._cli import results
from torch_pacbayes._cli import trainers as processes
from torch_pacbayes._cli.stages import Checkpoint
from torch_pacbayes._data import delimited, table
from torch_pacbayes._data.custom import from_source
from torch_pacbayes._data.table import from_table
from torch_pacbayes._design import rows as kept_rows
from torch_pacbayes._design.design import prepare_design
from torch_pacbayes._design.rows import FeatureRows
from torch_pacbayes._design.statistics import Preparation
from torch_pacbayes._fitting import evidence, sharing, validation
from torch_pacbayes._fitting import runs as fitting
from torch_pacbayes._fitting.fit import fit, learn_noise
from torch_pacbayes._fitting.runs import FINAL_RUN, Sampling, progress_bar, sample_posterior
from torch_pacbayes._fitting.settings import SAMPLERS
from torch_pacbayes._inputs import sources
from torch_pacbayes._inputs.dependence import Dependence, links_of
from torch_pacbayes._inputs.sources import make_source
from torch_pacbayes._model import class_target as classes
from torch_pacbayes._model import robust
from torch_pacbayes._model import target as targets
from torch_pacbayes._model.prior import SubsetPrior
from torch_pacbayes._model.risk import Risk
from torch_pacbayes._modules.aggregator import (
    Aggregator,
    fitted_of,
    keep_fit,
    open_fit,
    run_fit,
    settings_of,
)
from torch_pacbayes._modules.effects import InputEffects
from torch_pacbayes._posterior import left_out
from torch_pacbayes._posterior.checks import check_model
from torch_pacbayes._posterior.estimate import mixture_interval, num_points
from torch_pacbayes._posterior.left_out import Folds
from torch_pacbayes._posterior.summary import summarize, warn_of_runs
from torch_pacbayes._storage.migrations import VERSION
from torch_pacbayes._support import hardware
from torch_pacbayes._support import tensors as distributions
from torch_pacbayes._support.hardware import ALONE, Ranks
from torch_pacbayes.dictionaries import _structure
from torch_pacbayes.samplers import Exact, ProjectedLangevin
from torch_pacbayes.samplers import _diffusion as diffusion
from torch_pacbayes.samplers import _jump as jumps
from torch_pacbayes.samplers import _langevin as step
from torch_pacbayes.samplers import _mode_jump as modes
from torch_pacbayes.samplers import _schedule as warmup
from torch_pacbayes.samplers import _subset_sums as exponential_weights
from torch_pacbayes.samplers import _walk as move
from torch_pacbayes.samplers._class_moves import (
    JumpPlan,
    draw_spike_scale,
    hamiltonian,
    resize_spike,
    stretch,
)
from torch_pacbayes.samplers._class_moves import jumps as class_jumps
from torch_pacbayes.samplers._class_step import position_of, set_metric
from torch_pacbayes.samplers._diagnostics import (
    Errors,
    effective_sample_size,
    rhat,
    robust_rhat,
    squared_standard_error,
    trading_places,
)
from torch_pacbayes.samplers._diffusion import (
    adjusted_diffusion,
    diffuse_some_slots,
    interior_diffusion,
)
from torch_pacbayes.samplers._exact import _power_of_two as power_of_two
from torch_pacbayes.samplers._jump import conditional_inclusion, jump
from torch_pacbayes.samplers._kernel import SCALARS, Plan
from torch_pacbayes.samplers._kernel import sets as streams
from torch_pacbayes.samplers._kernel.compiling import entry_point, prepare
from torch_pacbayes.samplers._mode_jump import SlabProposal, fit_each_support, mode_jump
from torch_pacbayes.samplers._run import ChainRun
from torch_pacbayes.samplers._schedule import WALK_SCHEDULE
from torch_pacbayes.samplers._state import (
    draw_noise,
    draw_radius,
    empty_state,
    radius_moves,
    resize_slots,
)
from torch_pacbayes.samplers._sweep import gibbs_sweep

# What tests patch or count calls of, each as an owner and a name.
SECONDS_BEFORE_PROGRESS = fitting, "_SECONDS_BEFORE_PROGRESS"
PATIENCE_STEPS = _training, "_PATIENCE_STEPS"
GRACE_SECONDS = processes, "_GRACE_SECONDS"
RUN_SAMPLER = fitting, "run_sampler"
VALIDATED = fitting, "validated"
RENDER_REPORT = results, "render_report"
BRANCH_DEPTH = exponential_weights, "_BRANCH_DEPTH"
BLOCK_ENTRIES = jumps, "_BLOCK_ENTRIES"
PRIOR_OF_NO_OUTLIER = robust, "_PRIOR_OTHERS"
RADIUS_TAIL_OF_CLASSES = classes, "RADIUS_TAIL"
SMALL_PILOT = validation, "_SMALL_PILOT"
LEAST_EVIDENCE_OF_SHARING = sharing, "_LEAST_EVIDENCE"
FEW_SLOTS, MANY_SLOTS = (diffusion, "_FEW_SLOTS"), (modes, "_MANY_SLOTS")
MOST_DIFFUSED = diffusion, "_MOST_DIFFUSED"
RUN_KERNEL, THREAD_POOL = (move, "run_kernel"), (move, "_pool")
SUIT_TO_START = warmup, "suit_to_start"
WALKS_RISK = move, "risk_of"
WALKS_DIFFUSION = step, "interior_diffusion"
CGROUP_MEMBERSHIP, CGROUP_ROOT = (hardware, "_MEMBERSHIP"), (hardware, "_GROUPS")
CHUNK_ROWS = delimited, "_CHUNK_ROWS"
SCANNED_BYTES = delimited, "_SCANNED_BYTES"
FAINT_ODDS = targets, "_FAINT_ODDS"
LEFT_OUT_DRAWS = [(left_out, name) for name in ("_MOST_DRAWS", "_MOST_ROWS", "_WORK")]
MOST_RANDOM_ROWS = [(kept_rows, name) for name in ("_MOST_RANDOM_ROWS", "_FEWEST_IF_COMPRESSED")]
BATCH_ENTRIES = sources, "_BATCH_ENTRIES"
CHOICE_OF_DEVICE = Aggregator, "_device_for"

POSTERIORS_COLUMNS = Posterior._columns
DICTIONARY_KINDS = _structure._KINDS
KERNEL_FOLDER = Path(streams.__file__).parent


def show_progress(name, sampling):
    with progress_bar() as driver:
        driver(name, sampling)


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
        held = []

        def hold_the_last(name, sampling):
            (held.append if name == FINAL_RUN else partial(show_progress, name))(sampling)

        runs = sample_posterior(FINAL_RUN, design, settings, hold_the_last)
        yield held[0], runs.targets
        runs = replace(runs, outcomes=held[0].outcomes)
        summary = summarize(design, runs.outcomes, runs.temperature, ())
        if not design.classes:
            summary, runs = learn_noise(design, summary, runs, settings, show_progress)
        warn_of_runs(summary, runs.targets, runs.outcomes)
        keep_fit(model, rows, check_model(design, summary))


def left_out_errors(model, *data):
    """The left-out errors of the first response, in y's units."""
    with open_fit(model, *data) as (rows, settings):
        design = prepare_design(rows, settings.preparation)
        runs = sample_posterior(FINAL_RUN, design, settings, show_progress)
        summary, kept = (
            summarize(design, runs.outcomes, 1.0, ()),
            design.diagnostic_rows(lambda b: b.y),
        )
        ones = kept.is_random.double()
        errors = left_out.left_out(kept, summary, 0, runs.targets[0], ones, 0 * ones).errors
        return errors * summary.responses.scale[0]


def shuffled_square(x, errors, score):
    """The z² of a `score` under shuffled errors, for one column `x`."""
    bins = [
        evidence._binned(torch.tensor(v)[:, None], torch.ones(len(v)).double()) for v in (x, errors)
    ]
    return float(evidence._shuffled_squares(*bins[0], *bins[1], torch.tensor([score])))


def summary_of(model):
    return fitted_of(model).summary


def step_of(sampler, target):
    return sampler._step(target)


def tuning_of(runs):
    """Each tuned move's mean acceptance in the last run's kept steps, and its final step size."""
    acceptance = torch.stack([block.acceptance for block in runs._run._trace.blocks]).mean((0, 1))
    return acceptance.tolist(), runs._run._state.tuning.step_sizes.mean(0).tolist()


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
    return next(run.results())


def features_of(*arguments, **keys):
    """The frame of features that `predict` makes of a file, and its notes."""
    encoded, notes = table.features_of(*arguments, **keys)
    return encoded.features, notes
