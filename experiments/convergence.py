"""Langevin against `Exact` as the steps grow, and what the jumps buy when p > n."""

import itertools
import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_pacbayes import GibbsAggregator, functional
from torch_pacbayes.datasets import sparse_linear
from torch_pacbayes.samplers import ProjectedLangevin

from .study import Settings, figure, report, run_study, timed


@dataclass
class Convergence(Settings):
    steps: list[int] = field(default_factory=lambda: [10, 40, 160, 640, 2560])
    spike_scales: list[float] = field(default_factory=lambda: [0.0, 0.1, 0.3])
    spike_widths: list[float] = field(default_factory=lambda: [0.003, 0.01, 0.03, 0.1])
    plain_steps: int = 20_000
    num_seeds: int = 5


def simulate(n: int, p: int, sparsity: int, correlation: float, seed: int) -> tuple[Tensor, ...]:
    data = sparse_linear(n, p, sparsity, correlation=correlation, num_test_samples=0, seed=seed)
    return data.x, data.y, data.coefficients


def errors_by_steps(settings: Convergence) -> pd.DataFrame:
    """The largest error of a mean coefficient, as a root mean square over the sampler's seeds."""
    x, y, _ = simulate(30, 8, 3, 0.5, seed=0)
    rows = []
    for spike_scale in settings.spike_scales:
        model = {"inverse_temperature": 15.0, "radius": 3.5, "spike_scale": spike_scale}
        exact = functional.gibbs_posterior(x, y, sampler="exact", **model).mean
        for metropolis, steps in itertools.product((True, False), settings.steps):
            sampler = ProjectedLangevin(num_chains=16, num_steps=steps, metropolis=metropolis)
            means = [
                functional.gibbs_posterior(x, y, sampler=sampler, seed=seed, **model).mean
                for seed in range(settings.num_seeds)
            ]
            error = (torch.stack(means) - exact).abs().amax(1).square().mean().sqrt()
            label = f"metropolis={metropolis}, τ={spike_scale}"
            rows.append({"sampler": label, "steps": steps, "error": float(error)})
    return pd.DataFrame(rows).pivot(index="steps", columns="sampler", values="error")


def plain_langevin(x: Tensor, y: Tensor, sparsity: int, widths: Tensor, num_steps: int) -> Tensor:
    """The mean (widths, p) of projected Langevin under a mixture of N(0, width²) and N(0, 1).

    It is told the true noise and sparsity, and averages the second half of its run.
    """
    x, y, generator = x.float(), y.float(), torch.Generator().manual_seed(0)
    spike = widths[:, None] ** -2
    log_odds = math.log(sparsity / (x.shape[1] - sparsity)) + widths[:, None].log()
    step = 1 / (torch.linalg.matrix_norm(x, 2) ** 2 + spike)
    theta = total = torch.zeros(len(widths), x.shape[1])
    for count in range(num_steps):
        in_slab = torch.sigmoid(log_odds + (spike - 1) * theta.square() / 2)
        gradient = (y - theta @ x.T) @ x - theta * (in_slab + (1 - in_slab) * spike)
        noise = torch.randn(theta.shape, generator=generator)
        theta = theta + step * gradient + (2 * step).sqrt() * noise
        radius = 2.0 * sparsity + x.shape[1] * widths[:, None]  # leaves room for the spike
        if (theta.abs().sum(1, keepdim=True) > radius).any():
            theta = radius * functional.project_l1_ball(theta / radius, 1.0)
        total = total + theta * (count >= num_steps // 2)
    return total / (num_steps - num_steps // 2)


def jumps_against_plain(settings: Convergence) -> pd.DataFrame:
    """The mean excess risk at (n, p) = (100, 1000)."""
    widths, rows = torch.tensor(list(settings.spike_widths)), []
    for sparsity, seed in itertools.product((5, 10), range(settings.num_seeds)):
        x, y, truth = simulate(100, 1000, sparsity, 0.0, seed)
        means, plain_seconds = timed(plain_langevin, x, y, sparsity, widths, settings.plain_steps)
        model, seconds = timed(GibbsAggregator(fit_intercept=False).fit, x, y)
        risks = (torch.cat([means, model.posterior.mean[None]]) - truth).square().sum(1).tolist()
        labels = [*(f"plain, width {width}" for width in settings.spike_widths), "with jumps"]
        times = {"plain seconds": plain_seconds, "jumps seconds": seconds}
        rows.append({"effects": sparsity, **dict(zip(labels, risks, strict=True)), **times})
    return pd.DataFrame(rows).groupby("effects").mean()


def study(settings: Convergence, folder: Path) -> None:
    if settings.quick:
        settings.steps, settings.spike_scales = [10, 40], [0.0]
        settings.plain_steps, settings.num_seeds = 50, 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # short runs are the point
        errors, risks = errors_by_steps(settings), jumps_against_plain(settings)
    report(errors, folder, "convergence")
    report(risks, folder, "jumps")
    with figure(folder, "convergence", 2) as (left, right):
        styles = ["o-" if "True" in label else "x--" for label in errors]
        errors.plot(ax=left, loglog=True, style=styles, title="Largest error against Exact")
        left.plot(
            errors.index, errors.iloc[0].min() * np.sqrt(errors.index[0] / errors.index), "k:"
        )
        left.legend(fontsize=7)
        risks.iloc[:, :-2].plot.bar(ax=right, logy=True, rot=0, title="Excess risk at (100, 1000)")
        right.legend(fontsize=7)


if __name__ == "__main__":
    run_study(study, Convergence())
