"""The public simulations follow their formulas, and are the rows that `train` fits."""

import numpy as np
import pytest
import torch

from torch_pacbayes import GibbsAggregator, datasets, load

from .problems import read_metrics


def test_sparse_linear_follows_its_formula():
    data = datasets.sparse_linear(20_000, 6, 2, noise_std=0.5, correlation=0.7, num_test_samples=9)
    assert sorted(data.coefficients.abs().tolist()) == [0, 0, 0, 0, 1, 1]
    error = 4 * (2 / 20_000) ** 0.5  # four standard errors of a unit variance
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(data.x.T.cov(), 0.7**lags, atol=error)
    assert float((data.y - data.x @ data.coefficients).var()) == pytest.approx(0.25, rel=error)
    assert data.y_test.shape == (9,)
    torch.testing.assert_close(data.signal_test, data.x_test @ data.coefficients)


def test_friedman_follows_its_formula():
    data = datasets.friedman(50, 7, noise_std=0)
    a, b, c, d, e, _, _ = data.x.T
    expected = 10 * torch.sin(torch.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    torch.testing.assert_close(data.y, expected)
    assert torch.equal(data.y_test, data.signal_test)
    assert data.coefficients is None


def test_the_seed_alone_decides_the_training_rows():
    first, again, other = (
        datasets.sparse_linear(9, 4, 1, num_test_samples=count, seed=seed).y
        for count, seed in ((0, 1), (5, 1), (0, 2))
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.slow
def test_train_fits_the_same_rows(run, no_report):
    sizes = ("data.num_samples=30", "data.num_features=6", "data.sparsity=2", "data.noise_std=0.5")
    run("train", *sizes, "data.correlation=0.3", "seed=2", "output_dir=out")
    data = datasets.sparse_linear(30, 6, 2, noise_std=0.5, correlation=0.3, seed=2)
    predictions = GibbsAggregator(seed=2).fit(data.x, data.y)(data.x_test)
    torch.testing.assert_close(load("out/model.pt")(data.x_test), predictions)
    excess_risk = float((predictions - data.signal_test).square().mean())
    assert read_metrics()["excess_risk"] == pytest.approx(excess_risk)


@pytest.mark.parametrize(
    "mistake",
    [{"sparsity": 5}, {"correlation": 1}, {"noise_std": -1}, {"num_samples": 1}, {"seed": None}],
    ids=str,
)
def test_a_bad_argument_is_named(mistake):
    with pytest.raises(ValueError, match=f"^{next(iter(mistake))} must"):
        datasets.sparse_linear(**{"num_samples": 9, "num_features": 4, "sparsity": 1} | mistake)
