"""How tight `theory.risk_certificate` is, and how often it fails."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torch_pacbayes import theory

from .bounded import NOISE_BOUND, Signs
from .study import Settings, figure, report, run_study


@dataclass
class Certificate(Settings):
    num_samples: int = 5000
    num_features: int = 1000
    sparsity: int = 5
    radius: float = 10.0
    loss_bound: float = 16.0  # for the truncated certificate
    failure_probability: float = 0.05
    num_draws: int = 200


def study(settings: Certificate, folder: Path) -> None:
    num_features = 20 if settings.quick else settings.num_features
    design = Signs(settings.num_samples, num_features, settings.sparsity)
    limits = {
        "radius": settings.radius,
        "dictionary_bound": 1.0,
        "target_bound": settings.sparsity + NOISE_BOUND,
        "failure_probability": settings.failure_probability,
    }
    rows = []
    for seed in range(1 if settings.quick else settings.num_draws):
        x, y = design.draw(seed)
        whole = theory.risk_certificate(x, y, **limits)
        theta = whole.coefficients
        truncated = theory.risk_certificate(x, y, theta, loss_bound=settings.loss_bound, **limits)
        # Clipping and truncation can only lower this risk, so the count of failures is safe.
        risk = 1 + design.excess_risk(theta.numpy())
        rows.append(
            {"true_risk": risk, "bound": whole.risk_bound, "truncated": truncated.risk_bound}
        )
    draws = pd.DataFrame(rows).assign(best_constant=settings.sparsity + 1.0)
    table = draws.agg(["mean", "min", "max"]).T
    table["failures"] = draws[["bound", "truncated"]].lt(draws["true_risk"], axis=0).sum()
    report(table, folder, "certificate")
    with figure(folder, "certificate", 1) as (panel,):
        draws.plot(ax=panel, style=".", xlabel="draw", ylabel="risk")


if __name__ == "__main__":
    run_study(study, Certificate())
