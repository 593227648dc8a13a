"""Many classes and many targets: a head beside `nn.Linear`, and fits beside scikit-learn's."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss
from torch import nn
from torch.nn.functional import nll_loss

from torch_pacbayes import GibbsAggregator, save

from .class_heads import GibbsHead, LinearHead
from .classes import tuned
from .heads import make_body, round_seconds, train
from .study import Settings, report, run_study, timed

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_NUM_TEST = 2000


@dataclass
class Outputs(Settings):
    parts: list[str] = field(default_factory=lambda: list(PARTS))
    num_seeds: int = 3


def digits(count: int, num_rows: int, seed: int) -> Split:
    """`count` images side by side, whose class is the number that they spell.

    No image of the test rows is in a training row.
    """
    (images, labels), generator = load_digits(return_X_y=True), np.random.default_rng(seed)
    order, parts = generator.permutation(len(labels)), []
    for pool, size in [(order[:1200], num_rows), (order[1200:], _NUM_TEST)]:
        rows = generator.choice(pool, (size, count)) if count > 1 else pool[:, None]
        parts += [images[rows].reshape(len(rows), -1) / 16, labels[rows] @ 10 ** np.arange(count)]
    return parts[0], parts[1], parts[2], parts[3]


def clusters(shares: np.ndarray, num_rows: int, seed: int) -> Split:
    """A normal cluster in 24 dimensions for each class, which has its share of the rows."""
    generator = np.random.default_rng(seed)
    y = generator.choice(len(shares), num_rows + _NUM_TEST, p=shares / shares.sum())
    x = generator.normal(size=(len(shares), 24))[y] + 0.9 * generator.normal(size=(len(y), 24))
    return x[:num_rows], y[:num_rows], x[num_rows:], y[num_rows:]


def softmax_rows(num_rows: int, width: int, count: int, size: int, seed: int) -> Split:
    """Normal features, of which `size` have a standard normal effect in each of `count` classes."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(num_rows + _NUM_TEST, width))
    logits = x[:, :size] @ generator.normal(size=(size, count))
    y = (logits + generator.gumbel(size=logits.shape)).argmax(1)
    return x[:num_rows], y[:num_rows], x[num_rows:], y[num_rows:]


def heads(seed: int, quick: bool) -> Iterator[dict]:
    """The test log loss after the same steps of Adam, on one hidden layer of 64 units."""
    for power in (1,) if quick else (1, 2, 3):
        ranks = np.arange(1.0, 10**power + 1)
        tasks = {"digits": digits(power, 12_000 if power == 3 else 4000, seed)}
        shares = {
            "even": ranks**0,
            "zipf": 1 / ranks,
            "half": np.where(ranks == 1, len(ranks), 1.0),
        }
        tasks |= {name: clusters(each, 12_000, seed) for name, each in shares.items()}
        for name, (x, y, new, own) in tasks.items():
            rows, test = (
                (torch.tensor(a).float(), torch.tensor(b)) for a, b in [(x, y), (new, own)]
            )
            losses = []
            for kind in (GibbsHead, LinearHead):
                torch.manual_seed(seed)
                body = nn.Sequential(nn.Linear(x.shape[1], 64), nn.GELU())
                network = nn.Sequential(body, kind(len(ranks), len(y)))
                train(network, rows, test, 3 if quick else 2000, 3e-3, early_stopping=False)
                losses.append(nll_loss(network(test[0]), test[1]).item())
            found = {"ours": losses[0], "linear": losses[1], "ratio": losses[0] / losses[1]}
            yield {"case": f"{len(ranks)} {name}"} | found


def steps(seed: int, quick: bool) -> Iterator[dict]:
    """The time of a training step over a linear head's, on two hidden layers and 128 rows."""
    for width, count in [(w, k) for w in (64, 512) for k in (10, 100, 1000)][
        : 1 if quick else None
    ]:
        batches = list(zip(torch.randn(20, 128, 24), torch.randint(count, (20, 128)), strict=True))
        kinds = {"ours": GibbsHead, "linear": LinearHead}
        networks = {
            name: nn.Sequential(make_body(24, width), kind(count, 10_000, width))
            for name, kind in kinds.items()
        }
        times = round_seconds(networks, batches, 1 if quick else 15)
        yield {"case": f"{width} {count}", "ratio": (times["ours"] / times["linear"]).median()}


def fits(seed: int, quick: bool) -> Iterator[dict]:
    """A classifier's fit beside `LogisticRegressionCV` with 17 penalties."""
    tasks = {"small": softmax_rows(60, 3, 3, 2, seed)}
    GibbsAggregator(likelihood="categorical").fit(*tasks["small"][:2])  # which loads the kernel
    if not quick:
        tasks = {"1000 20 10": softmax_rows(1000, 20, 10, 5, seed)}
        tasks |= {
            "2000 200 20": softmax_rows(2000, 200, 20, 8, seed),
            "pairs": digits(2, 4000, seed),
        }
    for name, (x, y, new, own) in tasks.items():
        model, seconds = timed(GibbsAggregator(likelihood="categorical").fit, x, y)
        peer, theirs = timed(tuned(y, is_l1=False).fit, x, y)
        losses = [log_loss(own, each.predict_proba(new)) for each in (model, peer)]
        many = np.resize(new, (10 if quick else 10_000, new.shape[1]))
        yield {
            "case": name,
            "seconds": seconds,
            "time_ratio": seconds / theirs,
            "ours": losses[0],
            "l2": losses[1],
            "converged": model.posterior.diagnostics.converged,
            "proba_seconds": timed(model.predict_proba, many)[1],
            "interval_seconds": timed(model.predict_interval, many)[1],
        }


def targets(seed: int, quick: bool) -> Iterator[dict]:
    """100 targets, each with 5% of 100 features, beside a `LassoCV()` for each."""
    generator, count = np.random.default_rng(seed), 2 if quick else 100
    x = generator.normal(size=(1000, count))
    effects = generator.normal(size=(count, count)) * (generator.random((count, count)) < 5 / count)
    y = effects @ x.T + generator.normal(size=(count, 1000))
    model, seconds = timed(GibbsAggregator().fit, x, y.T)
    peers, theirs = timed(lambda: [LassoCV().fit(x, each).coef_ for each in y])
    errors = [((each - effects) ** 2).sum() for each in (model.posterior.mean.numpy(), peers)]
    ratios = {"time_ratio": seconds / theirs, "error_ratio": errors[0] / errors[1]}
    yield {"case": "100 targets", "seconds": seconds} | ratios


def sharing(seed: int, quick: bool) -> Iterator[dict]:
    """Ten targets with five effects of ±0.2 on (200, 500), together and each by itself."""
    generator, (count, width) = np.random.default_rng(seed), (2, 12) if quick else (10, 500)
    for name, num_sharing in {"all share": count, "half share": count // 2, "none": 0}.items():
        x, effects = generator.normal(size=(200, width)), np.zeros((count, width))
        for t, own in enumerate(effects):
            features = range(5) if t < num_sharing else generator.choice(width, 5, replace=False)
            own[features] = 0.2 * generator.choice([-1, 1], 5)
        y = effects @ x.T + generator.normal(size=(count, 200))
        together = GibbsAggregator().fit(x, y.T).posterior
        apart = [GibbsAggregator().fit(x, each).posterior for each in y]
        found = together.inclusion.numpy() > 0.5
        means = together.mean.numpy(), np.stack([each.mean for each in apart])
        errors = [((each - effects) ** 2).sum() for each in means]
        yield {
            "case": name,
            "found": found[effects != 0].mean(),
            "found_apart": (np.stack([each.inclusion for each in apart]) > 0.5)[
                effects != 0
            ].mean(),
            "false_a_target": found[effects == 0].sum() / count,
            "error_ratio": errors[0] / errors[1],
        }


def files(seed: int, quick: bool) -> Iterator[dict]:
    """The size of the file of 20 targets on 384 features, which 40 factors drive."""
    generator, (width, count) = np.random.default_rng(seed), (5, 2) if quick else (384, 20)
    factors = generator.normal(size=(2000, 40)) / 6
    x, y = (
        factors @ generator.normal(size=(40, size)) + 0.5 * generator.normal(size=(2000, size))
        for size in (width, count)
    )
    with TemporaryDirectory() as folder:
        save(GibbsAggregator().fit(x, y), path := Path(folder) / "model.pt")
        yield {"case": "20 targets", "megabytes": path.stat().st_size / 1e6}


PARTS = {each.__name__: each for each in (heads, steps, fits, targets, sharing, files)}


def study(settings: Outputs, folder: Path) -> None:
    for name in settings.parts:
        seeds = range(1 if settings.quick else settings.num_seeds)
        rows = pd.DataFrame(row for seed in seeds for row in PARTS[name](seed, settings.quick))
        rows.to_csv(folder / f"{name}_runs.csv", index=False)
        means = rows.groupby("case", sort=False).mean()
        report(means, folder, name, bars=means.columns[:1].tolist())


if __name__ == "__main__":
    run_study(study, Outputs())
