"""`fit(loader)` and `SGLD`."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from torch_pacbayes import ConvergenceWarning, GibbsAggregator
from torch_pacbayes.samplers import SGLD

from .internals import sampling_by_hand
from .problems import CASES, linear_data

# Two strong effects and two near the threshold, in rows that are sorted by y.
X, Y = linear_data(6000, [1.0, -1.0, 0.045, 0.04, 0, 0, 0, 0], correlation=0.5)
X, Y = 3 * X[Y.argsort()] + 10, Y.sort().values
DATASET = TensorDataset(X, Y)


@pytest.fixture(scope="module")
def exact():
    return GibbsAggregator(sampler="exact", spike_scale=0).fit(X, Y).posterior


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_loader",
    [
        lambda: DataLoader(DATASET, batch_size=257),
        lambda: zip(X.split(5999), Y.split(5999), strict=True),
    ],
)
def test_a_loader_gives_the_fit_of_its_arrays(make_loader):
    before = torch.get_rng_state()
    streamed, whole = GibbsAggregator().fit(make_loader()), GibbsAggregator().fit(X, Y)
    assert torch.equal(before, torch.get_rng_state())
    torch.testing.assert_close(streamed.posterior.inclusion, whole.posterior.inclusion)
    torch.testing.assert_close(streamed(X), whole(X))


def test_a_target_shaped_as_a_column_through_a_loader():
    flat, column = (GibbsAggregator().fit([(X[::375], y[::375])]) for y in (Y, Y[:, None]))
    assert torch.equal(flat.posterior.mean, column.posterior.mean)
    assert (flat(X[:16]).shape, column(X[:16]).shape) == ((16,), (16, 1))


@pytest.mark.slow
@pytest.mark.parametrize("through_loader", [False, True])
def test_sgld_matches_exact_on_sorted_rows(exact, through_loader):
    data = [DataLoader(DATASET, batch_size=500)] if through_loader else [X, Y]
    posterior = GibbsAggregator(sampler=SGLD(512)).fit(*data).posterior
    assert ((exact.inclusion - 0.5).abs() < 0.4).any()
    torch.testing.assert_close(posterior.inclusion, exact.inclusion, atol=0.05, rtol=0)
    assert ((posterior.mean - exact.mean).abs() < 0.2 * exact.std).all()
    torch.testing.assert_close(posterior.std[:2], exact.std[:2], rtol=0.1, atol=0)
    torch.testing.assert_close(posterior.noise_variance, exact.noise_variance, rtol=0.01, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loose", "binding"])
def test_sgld_is_exact_when_a_batch_is_all_the_rows(name):
    sampled, exact = CASES[name].posterior(SGLD(tolerance=0.02)), CASES[name].posterior("exact")
    for field in ("mean", "inclusion", "noise_variance"):
        torch.testing.assert_close(
            getattr(sampled, field), getattr(exact, field), atol=0.03, rtol=0
        )


@pytest.mark.slow
def test_sgld_does_not_fit_its_batches_when_they_are_a_tiny_share_of_the_rows():
    x, y = linear_data(60_000, [1.0, -1.0, 1.0, -1.0] + [0.0] * 196, noise=0.3)
    sizes = []
    with sampling_by_hand(GibbsAggregator(sampler=SGLD(128)), x, y) as (sampling, _):
        while not sampling.done:
            sizes.append(sampling.advance()["support_size"])
            assert sizes[-1] < 10
    assert sizes[-1] < 4.5


@pytest.mark.slow
def test_sgld_copes_with_a_rare_column():
    x, y = linear_data(5000, [1.0, 0.0, 0.0])
    x[:, 1] = torch.arange(5000) < 6
    with pytest.warns(ConvergenceWarning, match="so rare"):
        posterior = GibbsAggregator(sampler=SGLD(256)).fit(x, y + 5 * x[:, 1]).posterior
    assert float(posterior.mean[1]) == pytest.approx(5 + float((y - x[:, 0])[:6].mean()), abs=0.15)
    assert float(posterior.std[1]) == pytest.approx(6**-0.5, rel=0.2)


@pytest.mark.slow
def test_sgld_draws_only_the_rows_that_the_loader_uses():
    class Guarded(TensorDataset):
        def __getitem__(self, row):
            assert row % 20 == 0
            return super().__getitem__(row)

    rows = SubsetRandomSampler(range(0, 6000, 20))
    model = GibbsAggregator(sampler=SGLD(128, num_steps=40, num_warmup=20, tolerance=0.5))
    model.fit(DataLoader(Guarded(X, Y), batch_size=64, sampler=rows))
    assert model.posterior.inclusion[:2].min() > 0.99


@pytest.mark.slow
def test_sgld_warns_when_its_batches_are_too_small():
    with pytest.warns(ConvergenceWarning, match="Raise batch_size"):
        model = GibbsAggregator(sampler=SGLD(16, num_steps=40)).fit(X, Y)
    assert not model.posterior.diagnostics.converged


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATASET)


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({}, [[]], "gave no rows"),
        ({}, [DataLoader(DATASET, batch_size=7000, drop_last=True)], "drop_last"),
        ({}, [X], "y is missing"),
        ({}, [DATASET.tensors], r"pair \(x, y\)"),
        ({}, [iter(DATASET)], "batch_size"),
        ({}, [[(X, Y), (X[:, 1:], Y)]], "differ from the first batch"),
        ({}, [[(X, Y), (X, Y * np.nan)]], "y has the value nan in row 6000"),
        ({"sampler": "sgld"}, [iter([(X, Y)])], "only once, but SGLD"),
        ({"sampler": "sgld"}, [DataLoader(Stream(), batch_size=99)], "__getitem__"),
        ({"sampler": "sgld", "spike_scale": 0.1}, [X, Y], "SGLD takes no spike"),
    ],
)
def test_bad_data_is_refused(settings, data, message):
    with pytest.raises(ValueError, match=message):
        GibbsAggregator(**settings).fit(*data)
