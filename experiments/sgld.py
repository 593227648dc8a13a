"""`SGLD` beside the full-batch sampler on compressed rows: agreement, and time on large data."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import torch

from torch_pacbayes import GibbsAggregator
from torch_pacbayes._design.design import prepare_design
from torch_pacbayes._design.rows import FeatureRows
from torch_pacbayes._design.statistics import Preparation
from torch_pacbayes._inputs.sources import make_source
from torch_pacbayes.samplers import SGLD, ProjectedLangevin

from .study import Settings, report, run_study, timed


@dataclass
class StochasticGradients(Settings):
    agreement_shape: list[int] = field(default_factory=lambda: [20_000, 500])
    timing_shape: list[int] = field(default_factory=lambda: [100_000, 4000])
    num_seeds: int = 5


def simulate(num_samples: int, num_features: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """AR(0.5) columns in rows sorted by y. Of eight effects, four are near the threshold."""
    generator = torch.Generator().manual_seed(seed)
    columns = torch.randn(num_features, num_samples, generator=generator)
    for j in range(1, num_features):
        columns[j].mul_(0.75**0.5).add_(columns[j - 1], alpha=0.5)
    weak = torch.tensor([3.5, -4.0, 4.5, -5.0]) / num_samples**0.5
    effects = torch.cat([torch.tensor([1.0, -1.0, 0.5, -0.5]), weak])
    support = torch.randperm(num_features, generator=generator)[:8]
    y = effects @ columns[support] + torch.randn(num_samples, generator=generator)
    y, order = y.sort()
    return columns.T[order], y


def agreement(num_samples: int, num_features: int, seed: int, tolerance: float) -> dict[str, float]:
    x, y = simulate(num_samples, num_features, seed)
    precise = ProjectedLangevin(tolerance=tolerance)
    full = GibbsAggregator(spike_scale=0, sampler=precise).fit(x, y).posterior
    sgld = GibbsAggregator(sampler="sgld").fit(x, y).posterior
    gaps = (sgld.mean - full.mean).abs()
    # A feature that is all but never drawn has a standard deviation that no run can measure.
    seen = full.inclusion > 0.01
    return {
        "inclusion_gap": float((sgld.inclusion - full.inclusion).abs().max()),
        "mean_gap_in_sd": float((gaps / full.std)[seen].max()),
        "others_gap_in_standard_errors": float(gaps.masked_fill(seen, 0).max() * num_samples**0.5),
        "uncertain_features": int(((full.inclusion - 0.5).abs() < 0.45).sum()),
        "converged": sgld.diagnostics.converged,
    }


def study(settings: StochasticGradients, folder: Path) -> None:
    shape = (2000, 20) if settings.quick else settings.agreement_shape
    seeds = range(1 if settings.quick else settings.num_seeds)
    tolerance = 0.1 if settings.quick else 0.02  # of the reference
    report(
        pd.DataFrame(agreement(*shape, seed, tolerance) for seed in seeds),
        folder,
        "sgld",
        bars=["inclusion_gap", "mean_gap_in_sd"],
    )

    x, y = simulate(*(shape if settings.quick else settings.timing_shape), seed=0)
    rows = FeatureRows(make_source(x, y), None, x.device)
    preparation = Preparation(center=True, standardize=True)
    sampler = SGLD(num_warmup=4, num_steps=4) if settings.quick else SGLD()
    seconds = {
        "whole SGLD fit": timed(GibbsAggregator(sampler=sampler).fit, x, y)[1],
        "compression alone": timed(prepare_design, rows, preparation)[1],
    }
    seconds["ratio"] = seconds["compression alone"] / seconds["whole SGLD fit"]
    report(pd.Series(seconds).to_frame("seconds"), folder, "timing")


if __name__ == "__main__":
    run_study(study, StochasticGradients())
