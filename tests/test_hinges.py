import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torch_pacbayes import GibbsAggregator, load
from torch_pacbayes.dictionaries import Hinges
from torch_pacbayes.samplers import ProjectedLangevin

from .problems import TABLE, linear_data

BRIEF = ProjectedLangevin(num_chains=4, num_steps=8, num_warmup=10, tolerance=100.0)
X, NOISE = linear_data(300, [0.0] * 3, noise=0.1)


def names_of(x, y=NOISE, **arguments):
    return GibbsAggregator(Hinges(**arguments), sampler=BRIEF).fit(x, y).posterior.feature_names


def test_each_feature_is_what_its_name_says():
    frame = pd.DataFrame((X * 10).round().numpy(), columns=list("abc")).assign(z=[0, 0, 1] * 100)
    model = GibbsAggregator(Hinges(), sampler=BRIEF).fit(frame, NOISE)
    names, features = model.posterior.feature_names, model.dictionary(frame)
    assert len(names) == 4 + 3 * 21 + 3 * 4 + 3 * 2
    for name, values in zip(names, features.T, strict=True):
        factors = [each.removesuffix("+") for each in name.split("*")]
        parts = [frame.eval(each).astype(float) for each in factors]
        expected = parts[0] if name in frame else np.prod([each.clip(0) for each in parts], axis=0)
        np.testing.assert_allclose(values, expected, err_msg=name)
    knots = [float(name[1:-4]) for name in names if name.endswith("-a)+") and "*" not in name]
    np.testing.assert_allclose(knots, frame["a"].quantile(np.arange(1, 8) / 8), atol=1)


def test_indicators_pass_through_and_the_rest_stops_at_the_training_range():
    indicators = (X > 0).double()
    assert torch.equal(Hinges(interactions=False)(indicators), indicators)
    hinges = Hinges().adapt(X)
    seen, far = hinges(X), hinges(torch.cat([1000 * X, -1000 * X]))
    assert torch.equal(far[:300, :3], 1000 * X)
    torch.testing.assert_close(far[:, 3:].amax(0), seen[:, 3:].amax(0))


def test_no_term_rests_on_a_few_rows_or_repeats_another():
    rare, few = 5.0 * (torch.arange(300) < 4) * X[:, 1], (X[:, 2] * 0.7).round().clamp(-1, 1)
    x = torch.stack([X[:, 0], X[:, 0] + NOISE, rare, few], dim=1)
    features = Hinges()(x)
    assert (features[:, 4:] > 0).sum(0).min() >= 10
    assert features.unique(dim=1).shape == features.shape


def test_close_knots_get_distinct_names():
    names = names_of(1e6 + X[:, :1] / 100)
    assert len(set(names)) == 22 and names[1].startswith("(x0-999999.9")


@pytest.mark.slow
def test_pairs_are_bounded_and_are_among_the_columns_that_matter():
    x, noise = linear_data(2000, [0.0] * 40, noise=0.5)
    y = x[:, 31] + x[:, 33].abs() + x[:, 31] * x[:, 35] + x[:, 37] * x[:, 39] + noise
    hinges = Hinges(1).adapt(x, y)
    assert hinges(x).shape[1] == 40 * 4 + 15 * 14 * 2
    groups = GibbsAggregator(hinges, sampler=BRIEF).fit(x[:300], y[:300]).posterior.group_summary()
    assert {"x31*x33", "x31*x35", "x37*x39"} <= set(groups["group"])
    batches = list(zip(x[:600].split(50), y[:600].split(50), strict=True))
    from_batches = GibbsAggregator(Hinges(1), sampler=BRIEF).fit(batches).dictionary
    torch.testing.assert_close(from_batches(x), Hinges(1).adapt(x[:600], y[:600])(x))
    with pytest.warns(UserWarning, match=r"no y to choose.*adapt\(x, y\)"):
        Hinges().adapt(x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One row lies")  # the noise is smaller than what the knots miss
def test_it_fits_bends_jumps_and_an_interaction():
    def truth(x):
        return x[:, 0].abs() + 2 * (x[:, 1] > X[:, 1].median()) + x[:, 0] * x[:, 2]

    model, new = GibbsAggregator(Hinges()).fit(X, truth(X) + NOISE), X.roll(1, 1).clamp(-2, 2)
    assert (model(new) - truth(new)).abs().median() < 0.05


def test_it_keeps_no_training_row_and_a_failed_fit_changes_nothing():
    model = GibbsAggregator(Hinges(), sampler=BRIEF).fit(X, X[:, 0].abs() + NOISE)
    tables = [each for each in model.state_dict().values() if each.shape[1:] == (3,)]
    assert sum(int((each[:, None] == X).all(2).sum()) for each in tables) <= 1
    before, blank = model(X), GibbsAggregator(Hinges())
    blank.load_state_dict(model.state_dict())
    model.sampler = "exact"
    with pytest.raises(ValueError, match="at most 16"):
        model.fit(X[:50] * 3, NOISE[:50])
    for each in (model, blank, copy.deepcopy(model)):
        assert torch.equal(each(X), before)


@pytest.mark.filterwarnings("ignore:Hinges pairs at most")
def test_loss_copes_with_a_width_that_changes():
    model = GibbsAggregator(Hinges(), sampler=BRIEF)
    with pytest.warns(UserWarning, match="40 rows allow few"):
        model.loss(X[:40], NOISE[:40], 300)
    assert model.fit(X, NOISE).loss(X[:40], NOISE[:40], 300).isfinite()
    with pytest.raises(ValueError, match=r"Hinges' adapt\(x, y\) first"):
        GibbsAggregator(nn.Sequential(Hinges(), nn.LazyLinear(2))).fit(X, NOISE)


@pytest.mark.slow
def test_it_is_differentiable_and_exports():
    hinges, x = Hinges().adapt(X), (0.9 * X[:4]).requires_grad_()
    assert torch.autograd.gradcheck(hinges, x)
    assert torch.equal(torch.export.export(hinges, (X,)).module()(2 * X), hinges(2 * X))


def test_too_many_features_for_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 2e8}))
    x = torch.rand(2000, 20, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"Hinges with [\d,]+ features of 2,000 rows needs about"):
        GibbsAggregator(Hinges(200)).fit(x, x[:, 0])


@pytest.mark.slow
def test_train_then_predict(run, table, no_report):
    table.assign(y=table["y"].abs()).to_csv("table.csv", index=False)
    run("train", *TABLE, "dictionary=hinges", "dictionary.num_knots=1")
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert "a*c" in set(pd.read_csv("out/groups.csv")["group"])
    predictions = pd.read_csv("predictions.csv")["prediction"]
    np.testing.assert_allclose(predictions, load("out/model.pt")(table))
    assert np.corrcoef(predictions, table["y"].abs())[0, 1] > 0.85
