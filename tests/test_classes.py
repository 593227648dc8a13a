"""Classifiers in Python: their labels, their predictions, their head, and what they refuse."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    ModelWarning,
    dictionaries,
    load,
    plots,
    save,
    write_report,
)
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesClassifier

from .internals import summary_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
SHORT = ProjectedLangevin(num_chains=8, num_steps=20, num_warmup=12)
TINY = ProjectedLangevin(num_chains=2, num_steps=4, num_warmup=2)
NAMES = np.array(["ant", "bee", "cat"])
DAYS = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
GENERATOR = np.random.default_rng(0)
X = torch.from_numpy(GENERATOR.standard_normal((3300, 6)))
LOGITS = torch.stack([2 * X[:, 0], 2 * X[:, 1] + 1, 0 * X[:, 0]], dim=1)
THREE = (LOGITS + torch.from_numpy(GENERATOR.gumbel(size=LOGITS.shape))).argmax(1)
TWO = (2 * X[:, 0] - X[:, 1] - 1 + torch.from_numpy(GENERATOR.logistic(size=len(X))) > 0).long()
TRAIN, HELD_OUT, TEST = slice(300), slice(300, 1300), slice(1300, None)


def classifier(likelihood="bernoulli", sampler=SHORT, **settings):
    return GibbsAggregator(likelihood=likelihood, sampler=sampler, **settings)


@cache
def _fitted(likelihood):
    y = TWO if likelihood == "bernoulli" else THREE
    return classifier(likelihood).fit(X[TRAIN], NAMES[y[TRAIN]])


def fitted(likelihood):
    return copy.deepcopy(_fitted(likelihood))


def log_loss(model, x, y):
    return float(nn.functional.nll_loss(model.predict_proba(x).log(), y))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_two_classes_give_the_second_ones_logit_with_defaults():
    model = GibbsAggregator(likelihood="bernoulli").fit(X[TRAIN], NAMES[TWO[TRAIN]])
    oracle = LogisticRegression(C=1e6).fit(X[TRAIN, :2], TWO[TRAIN])
    posterior, best = model.posterior, torch.from_numpy(oracle.predict_proba(X[TEST, :2])[:, 1])
    assert model.classes.tolist() == ["ant", "bee"] and model(X).shape == (3300,)
    assert ((posterior.mean - torch.tensor([2, -1, 0, 0, 0, 0])).abs() < 3 * posterior.std).all()
    assert sorted(each.features for each in posterior.credible_sets()) == [[0], [1]]
    torch.testing.assert_close(model(X), X @ posterior.mean + posterior.intercept)
    probabilities, (lower, upper) = model.predict_proba(X[TEST]), model.predict_interval(X[TEST])
    assert (probabilities[:, 1] - best).abs().mean() < 0.03
    assert ((lower < best) & (best < upper)).all()
    # The oracle's own 90% intervals, by the delta method. Ours also doubt the other features.
    rows, new = (torch.nn.functional.pad(X[part, :2], (1, 0), value=1) for part in (TRAIN, TEST))
    curvatures = torch.from_numpy(oracle.predict_proba(X[TRAIN, :2]).prod(1))
    deviations = (new @ (rows.T * curvatures @ rows).inverse() * new).sum(1).sqrt()
    assert 0.9 < (upper - lower).mean() / (2 * 1.645 * best * (1 - best) * deviations).mean() < 1.6
    assert "log odds of the class bee" in str(posterior)


def test_more_classes_have_the_shapes_of_several_targets():
    model = fitted("categorical")
    posterior, probabilities = model.posterior, model.predict_proba(X[TEST])
    assert posterior.mean.shape == posterior.std.shape == posterior.inclusion.shape == (3, 6)
    assert model(X[:5]).shape == model.predict_interval(X[:5])[0].shape == (5, 3)
    assert (probabilities - LOGITS[TEST].softmax(1)).abs().mean() < 0.04
    assert set(posterior.summary()["target"]) == set(NAMES)
    assert set(posterior.draws()) == {"coef", "intercept"}
    torch.testing.assert_close(model.predict_proba(X[TEST][7:9]), probabilities[7:9])
    with pytest.raises(AttributeError, match="no noise_variance"):
        _ = posterior.noise_variance


def test_the_probabilities_are_the_mean_over_the_draws_of_the_coefficients():
    model = fitted("categorical")
    draws = {name: each.flatten(0, 1) for name, each in model.posterior.draws().items()}
    logits = draws["coef"] @ X[:9].T + draws["intercept"][..., None]
    means = logits.softmax(1).mean(0).T
    torch.testing.assert_close(means, model.predict_proba(X[:9]), atol=0.1 / len(logits), rtol=0)


def test_a_row_far_out_rules_no_class_out_by_more_than_the_draws_can_tell():
    model, far = fitted("categorical"), torch.tensor([[100.0, 0, 0, 0, 0, 0]]).double()
    logits = model(far)[0]
    assert logits.max() - logits.min() > 100 and model.predict_proba(far).min() > 1e-20
    # No class clamps the feature, though only one of them is likely to hold it.
    torch.testing.assert_close(logits, 100 * model.posterior.mean[:, 0] + model.posterior.intercept)


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (lambda y: y.bool(), [False, True]),
        (lambda y: (2 * y - 1).float()[:, None], [-1, 1]),
        (lambda y: NAMES[y].tolist(), ["ant", "bee"]),
        (lambda y: [["x", 7][1 - each] for each in y], [7, "x"]),
        (lambda y: pd.Series(pd.Categorical(NAMES[y], ["bee", "ant"])), ["ant", "bee"]),
        (lambda y: pd.Series(DAYS[y]).astype("category"), ["2020-01-01", "2020-01-02"]),
        (lambda y: pd.DataFrame({"y": pd.array(10 * y.numpy() + 2, "Int64")}), [2, 12]),
    ],
)
def test_labels_of_any_kind_give_the_same_fit(labels, classes):
    x, y = X[:40], TWO[:40]
    model, plain = (classifier(sampler=TINY).fit(x, each) for each in (labels(y), y))
    assert model.classes.tolist() == classes
    torch.testing.assert_close(model(x), plain(x))


def test_a_loader_may_bring_its_classes_late_and_in_any_order():
    order = THREE[:60].argsort(descending=True, stable=True)
    x, y = X[order], NAMES[THREE[order]].tolist()
    loader = DataLoader(list(zip(x, y, strict=True)), batch_size=7)
    model = classifier("categorical", TINY).fit(loader).calibrate(loader)
    whole = classifier("categorical", TINY).fit(x, y).calibrate(x, y)
    torch.testing.assert_close(model.predict_proba(x), whole.predict_proba(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*seem to belong together")
def test_weights_count_as_repeated_rows():
    x, y, counts = X[:60], TWO[:60], torch.arange(60) % 4 * (1 + 2 * TWO[:60])
    sampler = ProjectedLangevin(num_chains=64, num_steps=40)
    weighted = classifier(sampler=sampler).fit(x, y.where(counts > 0, -100), counts).posterior
    # By default it would take the rows for copies.
    repeated = classifier(sampler=sampler, inverse_temperature=float(counts.sum()))
    repeated.fit(*(e.repeat_interleave(counts, 0) for e in (x, y)))
    # Some 500 independent draws each leave an error of 0.06 deviations in the difference.
    assert ((weighted.mean - repeated.posterior.mean).abs() < 0.25 * weighted.std).all()
    torch.testing.assert_close(weighted.std, repeated.posterior.std, rtol=0.2, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "y"), [("bernoulli", TWO), ("categorical", THREE)])
def test_the_scale_of_fractional_weights_does_not_matter(likelihood, y):
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 300)
    fits = [
        classifier(likelihood).fit(X[TRAIN], y[TRAIN], scaled)
        # The last are so large that float32 makes whole numbers of them.
        for scaled in (weights, weights / weights.sum(), 1000 * weights, np.float32(1e9 * weights))
    ]
    for model in fits:
        # A probability's deviation is about 0.05, and so short a run is off by a quarter of that.
        assert (model.predict_proba(X) - fits[0].predict_proba(X)).abs().mean() < 0.02
        assert model.posterior.inclusion[..., 2:].max() < 0.5
    shares = np.random.default_rng(1).dirichlet(np.full(1000, 9.0))
    temperatures = [
        summary_of(model.calibrate(3 * X[HELD_OUT], y[HELD_OUT], each)).temperature
        for each in (shares, 1e4 * shares)
    ]
    assert temperatures[0] == temperatures[1] > 2


def test_fractional_weights_say_as_much_as_their_effective_number_of_rows():
    weights = np.where(np.arange(3000) < 200, 0.5, 1e-6)
    sampler = ProjectedLangevin(16, 60, 20)  # a deviation from a shorter run is too noisy
    few = classifier(sampler=sampler).fit(X[:200], TWO[:200]).posterior
    weighted = classifier(sampler=sampler).fit(X[:3000], TWO[:3000], weights).posterior
    torch.testing.assert_close(weighted.std[:2], few.std[:2], rtol=0.35, atol=0)


@pytest.mark.slow
def test_a_frame_a_dictionary_and_the_choices_work_together(tmp_path):
    frame = pd.DataFrame(X[:400, :3].numpy(), columns=list("abc")).assign(kind=["u", "v"] * 200)
    y = pd.Series(NAMES[(X[:400, 0].abs() > 0.5).long() + (X[:400, 0].abs() > 1.2)], name="animal")
    choices = dict(always_include=["kind"], prior_weights={"c": 0}, sampler=Subsets(8, 20, 30))
    hinges = dictionaries.Hinges(3, interactions=False)
    model = classifier("categorical", dictionary=hinges, **choices).fit(frame, y)
    assert (model.classes[model.predict_proba(frame).argmax(1)] == y).mean() > 0.9
    groups = pd.DataFrame(model.posterior.group_summary()).groupby("group")["inclusion"].max()
    assert groups["a"] > 0.9 and (groups["c"], groups["kind"]) == (0, 1)
    model.calibrate(frame, y).calibrate(frame, y, method="conformal")
    save(model, tmp_path / "model.pt")
    for other in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert other.classes.tolist() == NAMES.tolist()
        assert torch.equal(other.predict_proba(frame), model.predict_proba(frame))
        assert torch.equal(other.predict_set(frame), model.predict_set(frame))


def test_with_every_feature_always_included_it_is_logistic_regression():
    x, y = X[:1000, :2], TWO[:1000]
    posterior = classifier(always_include=[0, 1]).fit(x, y).posterior
    likeliest = torch.from_numpy(LogisticRegression(C=1e6).fit(x, y).coef_[0])
    assert ((posterior.mean - likeliest).abs() < 0.5 * posterior.std).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"always_include": [0]}, {"fit_intercept": False}], ids=str
)
def test_perfect_separation_gives_finite_results(settings):
    x, y = X[:80], X[:80, 0] > 0
    model = classifier(**settings).fit(x, y).calibrate(x, y)
    results = model.posterior.std, *model.posterior.interval(), model.predict_proba(1e3 * x)
    assert all(each.isfinite().all() for each in results)
    assert (model.predict_proba(x).argmax(1) == y).double().mean() > 0.95


@pytest.mark.slow
def test_rare_positives_do_not_hide_the_effects():
    generator = np.random.default_rng(0)
    x = generator.standard_normal((1500, 100))
    scores = x[:, :5].sum(1) + generator.logistic(size=1500)
    model = classifier(sampler=ProjectedLangevin(8, 30)).fit(x, scores > np.quantile(scores, 0.97))
    assert (model.posterior.inclusion > 0.9).nonzero()[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_a_wide_table_is_sharpened_only_if_its_held_out_rows_ask_for_it():
    generator, y = np.random.default_rng(0), np.arange(460) % 2
    noise = generator.standard_normal((460, 300))
    x = noise + 1.2 * y[:, None] * (np.arange(300) < 60)
    sharp, plain = (classifier(inverse_temperature=t).fit(x[:60], y[:60]) for t in ("auto", 60.0))
    new = x[60:], torch.from_numpy(y[60:])
    assert log_loss(sharp, *new) < 0.6 * log_loss(plain, *new)
    assert summary_of(classifier().fit(noise[:60], y[:60])).temperature == 1


@pytest.mark.slow
def test_classes_share_one_support_that_holds_the_true_features():
    generator = np.random.default_rng(0)
    x, effects = generator.normal(size=(2600, 20)), generator.normal(size=(4, 10))
    y = (x[:, :4] @ effects + generator.gumbel(size=(2600, 10))).argmax(1)
    model = GibbsAggregator(likelihood="categorical").fit(x[:600], y[:600])
    posterior, tuned = model.posterior, LogisticRegression(C=0.3).fit(x[:600], y[:600])
    assert posterior.diagnostics.converged and (posterior.inclusion == posterior.inclusion[0]).all()
    assert (posterior.inclusion[0] > 0.5).nonzero()[:, 0].tolist() == [0, 1, 2, 3]
    assert posterior.draws()["coef"].sum(2).abs().max() < 1e-4
    theirs = -tuned.predict_log_proba(x[600:])[np.arange(2000), y[600:]].mean()
    assert log_loss(model, x[600:], torch.tensor(y[600:])) < 0.95 * theirs


@pytest.mark.slow
def test_a_tall_table_that_nearly_separates_gets_its_inverse_temperature_by_validation():
    generator = np.random.default_rng(0)
    y = np.arange(2600) % 30
    x = generator.normal(size=(30, 24))[y] + 0.9 * generator.normal(size=(2600, 24))
    sampler = ProjectedLangevin(8, 30)
    chosen, plain = (
        classifier("categorical", sampler, inverse_temperature=t) for t in ("auto", 600.0)
    )
    losses = [
        log_loss(m.fit(x[:600], y[:600]), x[600:], torch.tensor(y[600:])) for m in (chosen, plain)
    ]
    assert losses[0] < 0.8 * losses[1] and "validation chose an inverse" in str(chosen.posterior)
    head = GibbsLinear(24, 30, likelihood="categorical", sampler=sampler).fit(x[:600], y[:600])
    assert summary_of(head).temperature == 1 != summary_of(chosen).temperature
    assert "validation" not in str(plain.posterior) + str(fitted("categorical").posterior)


@pytest.mark.slow
def test_the_validation_keeps_groups_together():
    """Each group has a class by chance, which its own rows give away."""
    generator, groups = np.random.default_rng(0), np.arange(120) // 4
    x = generator.normal(size=(30, 60))[groups] + 0.2 * generator.normal(size=(120, 60))
    y, new = groups % 2, generator.normal(size=(500, 60))
    leaky, grouped = (classifier().fit(x, y, row_groups=each) for each in (None, groups))
    losses = [log_loss(each, new, torch.arange(500) % 2) for each in (grouped, leaky)]
    assert losses[0] < 0.85 < 1.5 < losses[1]


@pytest.mark.slow
def test_a_class_with_one_row_is_fitted_as_rare():
    for x in (X[:200], X[:200] + 9 * nn.functional.one_hot(THREE[:200], 6)):
        model = classifier("categorical").fit(x, THREE[:200].index_fill(0, torch.tensor(7), 3))
        chances = model.predict_proba(x)
        assert 0 < chances[:, 3].mean() < 0.03 and (chances.argmax(1) == THREE[:200]).sum() > 130


def test_classes_too_many_for_the_memory_are_refused_at_once():
    with pytest.raises(
        ValueError, match=r"200000 classes on 400000 rows needs about .* GB.*sample"
    ):
        classifier("categorical").fit(torch.randn(400_000, 2), torch.arange(400_000) // 2)


@pytest.mark.slow
def test_a_temperature_mends_a_fit_that_is_too_sure():
    model = classifier("categorical").fit(X[TRAIN], LOGITS[TRAIN].argmax(1))
    before, classes = log_loss(model, X[TEST], THREE[TEST]), model.predict_proba(X[TEST]).argmax(1)
    model.calibrate(X[HELD_OUT], THREE[HELD_OUT])
    assert log_loss(model, X[TEST], THREE[TEST]) < 0.7 * before
    assert torch.equal(model.predict_proba(X[TEST]).argmax(1), classes)


@pytest.mark.parametrize("level", [0.6, 0.9])
def test_sets_cover(level):
    model, own = fitted("categorical"), THREE[TEST, None]
    sets, probabilities = model.predict_set(X[TEST], level), model.predict_proba(X[TEST])
    total, least = (probabilities * sets).sum(1), probabilities.where(sets, 1).amin(1)
    assert (total >= level).all() and (total - least < level).all()
    model.calibrate(X[HELD_OUT], NAMES[THREE[HELD_OUT]], method="conformal")
    covered = model.predict_set(X[TEST], level).gather(1, own).double().mean()
    error = (level * (1 - level) * (1 / 1000 + 1 / 2000)) ** 0.5
    assert abs(covered - level) < 3 * error


@pytest.mark.parametrize(("num_logits", "y"), [(1, TWO), (3, THREE)], ids=["two", "three"])
def test_the_layer_trains_a_body_under_cross_entropy(num_logits, y):
    likelihood = "bernoulli" if num_logits == 1 else "categorical"
    body, head = (
        nn.Sequential(nn.Linear(6, 4), nn.Tanh()),
        GibbsLinear(4, num_logits, likelihood=likelihood),
    )
    x, optimizer = X.float(), torch.optim.Adam(body.parameters(), 0.02)
    for _ in range(150):
        optimizer.zero_grad()
        head.loss(body(x[:1000]), y[:1000], 1000).backward()
        optimizer.step()
    features = body(x[TEST]).detach()
    truth = LOGITS if num_logits > 1 else torch.stack([X[:, 1] + 1, 2 * X[:, 0]], dim=1)
    least = float(nn.functional.cross_entropy(truth[TEST], y[TEST]))
    assert float(head.eval().loss(features, y[TEST], 1)) == pytest.approx(least, abs=0.03)
    assert log_loss(head, features, y[TEST]) == pytest.approx(
        float(head.loss(features, y[TEST], 1))
    )
    assert head(features).shape == (2000, num_logits)
    assert head.predict_proba(features.view(50, 40, 4)).shape == (50, 40, max(2, num_logits))
    assert head.predict_set(features[0]).shape == head.classes.shape


def test_an_aggregators_head_grows_as_classes_come():
    model = classifier("categorical")
    assert float(model.eval().loss(X[:50], THREE[:50], 50)) == pytest.approx(np.log(3))
    model.train().loss(X[:50], THREE[:50].clamp_max(1), 50)
    assert model(X).shape == (3300, 2) and model.eval().loss(X[:50], THREE[:50], 50).isfinite()
    model.train().loss(X[:50], THREE[:50], 50)
    assert model.classes.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"class\(es\) 1 have no rows"):
        model.fit(X[:50], 2 * TWO[:50])


@pytest.mark.slow
def test_lightning_trains_fits_and_calibrates():
    model = classifier("categorical", dictionary=dictionaries.MLP(6, [8]))
    parts = (X[TRAIN], LOGITS[TRAIN].argmax(1)), (X[HELD_OUT], THREE[HELD_OUT])  # clean, and noisy
    loaders = (DataLoader(TensorDataset(x.float(), y), 100) for x, y in parts)
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    pl.Trainer(max_epochs=8, accelerator="cpu", **quiet).fit(AggregatorModule(model), *loaders)
    # The true logits have a log loss of 0.65, and constant ones of 1.03.
    assert log_loss(model, X[TEST], THREE[TEST]) < 0.8 and summary_of(model).temperature > 1.5


@pytest.mark.filterwarnings("ignore:.*have no `val_dataloader`")
def test_lightning_refuses_classes_from_one_before_it_trains():
    module = AggregatorModule(classifier("categorical", dictionary=nn.Linear(6, 2)))
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    with pytest.raises(ValueError, match="numbered from 0 without gaps, but y has 1, 2, 3"):
        trainer.fit(module, DataLoader(TensorDataset(X[:40].float(), THREE[:40] + 1), 20))
    assert trainer.global_step == 0


@pytest.mark.parametrize("padding", [-100, 3])
def test_padding_of_weight_zero_is_as_if_absent(padding):
    x, y = X[:80].view(8, 10, 6), THREE[:80].view(8, 10).clone()
    y[:, 7:] = padding
    model = classifier("categorical", TINY, dictionary=nn.Identity())
    assert float(model.eval().loss(x, y, 56, y != padding)) == pytest.approx(np.log(3))
    model.train().loss(x, y, 56, y != padding)
    plain = classifier("categorical", TINY).fit(x[:, :7], y[:, :7])
    torch.testing.assert_close(model.fit(x, y, y != padding)(x), plain(x))


def test_a_head_starts_again_after_a_fit_to_fewer_classes():
    model = classifier("categorical", TINY)
    model.loss(X[:50], THREE[:50], 50)
    model.fit(X[:50], NAMES[TWO[:50]]).loss(X[:50], TWO[:50], 50)
    assert model(X).shape == (3300, 2)


def test_features_of_very_different_sizes_get_a_warning():
    x = X[:300] * torch.tensor([1, 1, 1, 1, 1, 1e4])
    with pytest.warns(ModelWarning, match="times the size of others"):
        model = classifier(standardize=False).fit(x, TWO[:300])
    assert model.posterior.inclusion[:2].min() > 0.9


def test_constant_features_leave_the_classes_shares():
    with pytest.warns(UserWarning, match="only the intercept"):
        model = classifier("categorical").fit(0 * X[:300], THREE[:300])
    assert (model.predict_proba(X[:1]) - THREE[:300].bincount() / 300).abs().max() < 0.02
    assert (
        not classifier(sampler=TINY, always_include=[0])
        .fit(X[:30, :1], TWO[:30])
        .posterior.diagnostics.converged
    )


@pytest.mark.slow
def test_the_adapter_keeps_the_users_own_labels_and_takes_a_fold_that_lacks_a_category():
    x, y = X[:60].numpy(), TWO[:60].numpy()
    for labels in (DAYS[y], pd.Series(pd.Categorical(NAMES[y], NAMES))):
        model = PACBayesClassifier(sampler=SHORT).fit(x, labels)
        assert model.score(x, labels) > 0.7 and model.coef_.shape == (1, 6)


@pytest.mark.slow
def test_the_plots_and_the_report_speak_of_classes(tmp_path):
    model, held_out = fitted("categorical"), (X[TEST], NAMES[THREE[TEST]])
    axes = plots.predictions(model, *held_out, ax=Figure().add_subplot())
    stated, observed = axes.lines[-1].get_data()
    assert len(stated) == 10 and abs(stated - observed).max() < 0.12
    axes = plots.effects(model, target="bee", ax=Figure().add_subplot())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x1", "effect on the logit of bee")
    assert plots.traces(model, ax=Figure().add_subplot()).get_ylabel() == "intercept"
    model, held_out = fitted("bernoulli"), (X[TEST], NAMES[TWO[TEST]])
    write_report(model, tmp_path / "report.html", *held_out)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"<td>{log_loss(model, X[TEST], TWO[TEST]):.3g}</td>" in page and "RMSE" not in page


def test_labels_that_seldom_repeat_get_a_warning():
    with pytest.warns(ModelWarning, match='15 classes in 30 rows.*likelihood="auto"'):
        classifier("categorical", TINY).fit(X[:30], torch.arange(30) // 2)


def layer(out_features=3):
    return GibbsLinear(6, out_features, likelihood="categorical")


SMALL = X[:30]
REFUSALS = {
    "one class only, 1,": lambda: classifier().fit(SMALL, [1] * 30),
    r"class\(es\) 3 have no rows": lambda: layer(4).fit(SMALL, THREE[:30]),
    r"class\(es\) 2 have no rows, or only": lambda: classifier().fit(
        SMALL, THREE[:30], THREE[:30] < 2
    ),
    "'cat' have no rows": lambda: classifier().fit(
        SMALL, pd.Series(pd.Categorical(NAMES[TWO[:30]], NAMES))
    ),
    "fractional label 0.5": lambda: classifier().fit(SMALL, TWO[:30] / 2),
    'two classes, but y has 3.*"categorical"': lambda: classifier().fit(SMALL, THREE[:30]),
    "3 classes.*out_features=2": lambda: layer(2).fit(SMALL, THREE[:30]),
    "nan in row 1": lambda: classifier().fit(SMALL[:3], ["a", None, "b"]),
    "one-hot": lambda: layer().fit(SMALL, nn.functional.one_hot(THREE[:30])),
    "'cat', and the model's classes": lambda: fitted("bernoulli").calibrate(X, NAMES[THREE]),
    "take no sample_weight": lambda: fitted("bernoulli").calibrate(
        X, NAMES[TWO], 1 + TWO, method="conformal"
    ),
    "from 0 to 2, but y has 3": lambda: layer().loss(SMALL, THREE[:30] + 1, 30),
    "from 0 to 2, but y has -100": lambda: layer().eval().loss(SMALL, 0 * THREE[:30] - 100, 30),
    "from 0 to 1, but y has 0.5": lambda: classifier().loss(SMALL, TWO[:30] / 2, 30),
    'To fit classes, use likelihood="bernoulli"': lambda: GibbsAggregator().fit(
        SMALL, NAMES[TWO[:30]]
    ),
    "out_features=2. Use": lambda: GibbsLinear(6, 2, likelihood="bernoulli"),
    "out_features=1. Use": lambda: layer(1),
    'SGLD.*"langevin"': lambda: classifier(sampler="sgld"),
    'Exact.*"langevin"': lambda: classifier("categorical", "exact"),
    "metropolis=True": lambda: classifier(sampler=ProjectedLangevin(metropolis=False)),
    "Use GibbsAggregator": lambda: ExponentialWeightsAggregator(likelihood="bernoulli"),
    "no log": lambda: classifier(target_transform="log"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_by_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_a_regression_has_no_classes_and_holds_no_classifiers_fit():
    model = GibbsAggregator()
    with pytest.raises(RuntimeError, match='likelihood="bernoulli"'):
        model.predict_proba(X)
    assert not hasattr(model, "classes")
    model.load_state_dict(fitted("bernoulli").state_dict())
    with pytest.raises(RuntimeError, match="holds the fit of a classifier"):
        model.predict_interval(X)
