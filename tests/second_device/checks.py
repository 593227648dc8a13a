"""The public path on a second device. `test_devices.py` runs this file in a process of its own."""

import copy
import inspect
import io
import shutil
import textwrap
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import (
    ExponentialWeightsAggregator,
    GibbsAggregator,
    GibbsLinear,
    dictionaries,
    functional,
    load,
    plots,
    save,
    theory,
    write_report,
)
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets
from torch_pacbayes.sklearn import PACBayesRegressor

from ..internals import (
    DICTIONARY_KINDS,
    MOST_RANDOM_ROWS,
    POSTERIORS_COLUMNS,
    SAMPLERS,
    Checkpoint,
    Sampling,
    empty_state,
    sampling_by_hand,
    step_of,
)
from ..problems import QUICK, TABLE, linear_data, read_metrics

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
X, Y = linear_data(60, [1.0, 0.0, -0.6, 0.3], correlation=0.5)
WEIGHTS = torch.arange(60.0) % 5
SHORT = dict(num_chains=8, num_warmup=4, num_steps=4)
MODELS = {
    "langevin": lambda **run: GibbsAggregator(sampler=ProjectedLangevin(**run)),
    "subsets": lambda **run: GibbsAggregator(sampler=Subsets(**run)),
    "robust": lambda **run: GibbsAggregator(likelihood="robust", sampler=ProjectedLangevin(**run)),
    "sgld": lambda **run: GibbsAggregator(sampler=SGLD(48, **run)),
    "exact": lambda **_: GibbsAggregator(sampler="exact"),
    "paper": lambda **run: GibbsAggregator.from_paper(
        inverse_temperature=30.0, radius=4.0, sampler=ProjectedLangevin(metropolis=False, **run)
    ),
    "weights": lambda **run: ExponentialWeightsAggregator(sampler=Subsets(**run)),
    "exact weights": lambda **_: ExponentialWeightsAggregator(sampler="exact"),
}
DICTIONARIES = {
    "identity": nn.Identity,
    "polynomial": lambda: dictionaries.Polynomial(),
    "fourier": lambda: dictionaries.Fourier(1),
    "spline": lambda: dictionaries.Spline(3),
    "wavelet": lambda: dictionaries.Wavelet(2),
    "hinges": lambda: dictionaries.Hinges(1),
    "rbf": lambda: dictionaries.RBF(6, learn=True),
    "mlp": lambda: dictionaries.MLP(None, [6]),
    "blocks": lambda: {"raw": nn.Identity(), "net": dictionaries.Frozen(nn.Linear(2, 1))},
}
COMMAND = (
    *TABLE,
    "sampler.num_chains=8",
    "sampler.num_warmup=4",
    "sampler.num_steps=4",
    "data.drop=[b]",
)
LEARNED = ("dictionary=mlp", "dictionary.hidden_features=[4]", "trainer.max_epochs=3")


def read_everything(model, x):
    """What each method of a fitted model gives, as tensors."""
    posterior = model.posterior
    sets = [each.probability for each in posterior.credible_sets(0.5)]
    groups = posterior.group_summary()
    moments = posterior.mean, posterior.std, posterior.inclusion, posterior.intercept
    return [
        model(x),
        *model.predict_interval(x[:5], 0.8, [1.0, 2, 3, 4, 5]),
        *model.predict_interval(x[:5]),
        *moments,
        posterior.noise_variance,
        *posterior.interval(),
        torch.tensor([*posterior.summary()["upper"], *sets], device="cpu"),
        posterior.draws()["noise_variance"],
        *(torch.tensor(groups[key], device="cpu") for key in ("inclusion", "importance")),
    ]


def assert_same(ours, theirs):
    torch.testing.assert_close(ours, theirs, check_device=False, rtol=1e-4, atol=1e-5)


def assert_like_a_copy_on_the_cpu(model, x, device):
    assert model(x).device == model.posterior.mean.device == device
    assert_same(read_everything(model, x), read_everything(copy.deepcopy(model).cpu(), x))


def test_every_sampler_and_dictionary_is_listed():
    assert set(SAMPLERS) <= set(MODELS)
    assert set(DICTIONARY_KINDS) <= set(DICTIONARIES)


@pytest.mark.parametrize("name", MODELS)
def test_a_sampler_agrees_with_enumeration_on_the_cpu(device, name, tmp_path):
    model = MODELS[name](num_chains=64, num_warmup=12, num_steps=12).to(device).fit(X, Y)
    exact = MODELS[name]()
    exact.sampler, exact.likelihood = "exact", "gaussian"  # these rows hold no outlier
    if name == "sgld":
        exact.spike_scale = 0
    ours, theirs = model.posterior, exact.fit(X, Y).posterior
    # Four standard errors, if each chain that counts gives two independent draws.
    assert (ours.inclusion.cpu() - theirs.inclusion).abs().max() < 0.25
    assert ((ours.mean.cpu() - theirs.mean).abs() < 0.5 * theirs.std).all()
    assert_like_a_copy_on_the_cpu(model, X, device)
    save(model, tmp_path / "model.pt")
    assert_same(load(tmp_path / "model.pt")(X), model(X))
    assert load(tmp_path / "model.pt", map_location=device)(X).device == device


@pytest.mark.parametrize("name", ["langevin", "sgld", "weights"])
def test_weights_forced_columns_several_targets_and_a_loader(device, name):
    y = torch.stack([Y, X[:, 1] + 0.1 * Y], dim=1)
    model = MODELS[name](**SHORT).to(device)
    model.always_include = [1]
    model.fit(DataLoader(TensorDataset(X, y, WEIGHTS), 25)).calibrate(X, y, WEIGHTS)
    assert float(model.posterior.mean[1, 1]) == pytest.approx(1, abs=0.15)
    assert_like_a_copy_on_the_cpu(model, X, device)


@pytest.mark.parametrize("name", ["langevin", "sgld"])
@pytest.mark.parametrize("most_rows", [400, 100])
def test_a_fit_that_learns_its_noise(device, name, most_rows, monkeypatch):
    for constant in MOST_RANDOM_ROWS:
        monkeypatch.setattr(*constant, most_rows)
    x, y = linear_data(300, [1.0, 0.0, -0.6])
    x[:, 1], y = (
        torch.arange(300) % 150 == 9,
        y + (y - x[:, 0] + 0.6 * x[:, 2]).exp() * x[:, 0].exp(),
    )
    y[7], y[9] = 1e6, 40
    model = MODELS[name](**SHORT).to(device).fit(x, y.round())
    assert model.posterior.outlier_probability.cpu()[7] == 1 and "set aside" in str(model.posterior)
    for method in ("gaussian", "conformal"):
        lower, upper = model.calibrate(x[10:], y[10:], method=method).predict_interval(x)
        assert 0.8 < ((lower.cpu() <= y) & (y <= upper.cpu())).double().mean() < 0.97


def test_a_robust_fit_to_a_log_with_conformal_intervals(device):
    y = Y.index_put((torch.tensor([7], device="cpu"),), Y[7] + 30).exp()
    model = MODELS["robust"](**SHORT).to(device)
    model.target_transform, model.always_include = "log", [1]
    model.fit(DataLoader(TensorDataset(X, y, WEIGHTS), 25))
    assert model.posterior.outlier_probability.device == device
    assert int(model.posterior.outlier_probability.argmax()) == 7
    for method in ("gaussian", "conformal"):
        model.calibrate(X, y, WEIGHTS, method=method)
        assert_like_a_copy_on_the_cpu(model, 9 * X, device)  # far enough out for the clamps


@pytest.mark.parametrize("num_features", [4, 70])
def test_a_classifier_trains_fits_and_calibrates(device, num_features, short_sharpening):
    x, y = X.repeat(1, 18)[:, :num_features], Y.argsort().argsort() // 20
    likelihood, y = ("categorical", y) if num_features == 4 else ("bernoulli", y.clamp_max(1))
    model = GibbsAggregator(likelihood=likelihood, sampler=ProjectedLangevin(**SHORT)).to(device)
    assert model.loss(x, y, 60, WEIGHTS).device == device
    model.fit(x, y, WEIGHTS).calibrate(x, y, WEIGHTS).calibrate(x, y, method="conformal")

    def read(model):
        results = model(x), model.predict_proba(x), model.posterior.std, model.eval().loss(x, y, 60)
        return [*results, *model.predict_interval(x), model.predict_set(x, 0.5).double().mean()]

    assert {each.device for each in read(model)} == {device}
    assert_same(read(model)[:-1], read(copy.deepcopy(model).cpu())[:-1])


def test_a_raw_frame_and_a_sparse_matrix(device):
    frame = pd.DataFrame(X.numpy()).assign(kind=["a", "b", None] * 20)
    model = MODELS["exact weights"]().to(device).fit(frame, Y, WEIGHTS.to(device))
    assert model(frame).device == model.predict_interval(frame)[0].device == device
    matrix = csr_array(X.numpy())
    assert_same(model.fit(matrix, Y)(matrix), model(X))
    assert model.predict_interval(matrix)[0].device == device
    regressor = PACBayesRegressor(sampler="exact").fit(X.to(device), Y.to(device))
    assert abs(regressor.predict(X.to(device)) - Y.numpy()).mean() < Y.std()


@pytest.mark.parametrize("name", ["langevin", "sgld", "exact weights"])
def test_groups_and_their_prior_weights(device, name):
    model = MODELS[name](**SHORT).to(device)
    model.groups, model.prior_weights = {"pair": [0, 1]}, {"pair": 0.5, 3: 0}
    assert model.fit(X, Y).posterior.mean[3] == 0
    assert_like_a_copy_on_the_cpu(model, X, device)


def test_plots_and_the_report(device, tmp_path):
    frame = pd.DataFrame(X.numpy()).assign(kind=["a", "b", "c"] * 20)
    settings = dict(sampler=ProjectedLangevin(**SHORT), prior_weights="groups")
    model = GibbsAggregator(dictionaries.Hinges(1), **settings).to(device).fit(frame, Y)
    with device:
        for plot in (plots.inclusion, plots.coefficients, plots.effects, plots.traces):
            assert plot(model, ax=Figure().add_subplot()).has_data()
        assert plots.effects(model, "kind", ax=Figure().add_subplot()).has_data()
        assert "in 8 groups" in str(model.posterior)
        write_report(model, tmp_path / "page.html", frame, Y.to(device), sample_weight=1 + WEIGHTS)
    assert "this model" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["langevin", "weights"])
def test_more_features_than_rows(device, name):
    x, y = linear_data(30, [3.0, -3.0, *[0.0] * 58], noise=0.3)
    model = MODELS[name](**SHORT)
    model.noise_variance = 0.09  # or exponential weights would first run a second sampler
    model.fit(x.to(device), y.to(device))
    assert model.posterior.mean.abs().topk(2).indices.sort().values.tolist() == [0, 1]
    assert_like_a_copy_on_the_cpu(model, x, device)


@pytest.mark.filterwarnings("ignore:The .* has not been trained")
@pytest.mark.parametrize("name", DICTIONARIES)
def test_a_dictionary(device, name):
    x = X[:, :2]
    model = GibbsAggregator(DICTIONARIES[name](), sampler=ProjectedLangevin(4, 4, 0)).to(device)
    model.fit(x, Y)
    assert_same(model(x), copy.deepcopy(model).cpu()(x))
    for _ in range(2):
        model.train().loss(x, Y, 60, WEIGHTS).backward()
    learned = [each for each in model.parameters() if each.requires_grad]
    assert all(each.grad.device == device and each.grad.abs().sum() > 0 for each in learned)


def test_the_layer_trains_and_is_stored(device):
    head, x, y = GibbsLinear(4, sampler=ProjectedLangevin(**SHORT)), X.to(device), Y.to(device)
    losses = [head.loss(x.requires_grad_(), y, num_data=60) for _ in range(30)]
    losses[-1].backward()
    assert losses[-1] < 0.7 * losses[0]
    assert head.weight.device == x.grad.device == device
    head.fit(x, y)
    for place in (device, torch.device("cpu")):
        other = GibbsLinear(4).to(place)
        other.load_state_dict(head.state_dict())
        assert_like_a_copy_on_the_cpu(other, X, place)
        assert_same(other(X), head(X))


def test_the_layer_learns_the_ceiling_of_a_log(device):
    head, x, y = GibbsLinear(4, target_transform="log"), X.to(device), Y.exp().to(device)
    for _ in range(3):
        head.loss(x, y, num_data=60)
    assert float(head(1000 * x).max()) == pytest.approx(1.25 * float(Y.exp().max()))


def test_the_paper_and_its_gradients(device):
    def results(x, y):
        x = x.clone().requires_grad_()
        settings = dict(inverse_temperature=30.0, radius=4.0, sampler="exact")
        means = (
            functional.gibbs_posterior(x, y, **settings).mean,
            functional.exponential_weights(x, y, noise_variance=1.0, sampler="exact").mean,
        )
        gradients = [torch.autograd.grad(mean.sum(), x)[0] for mean in means]
        return [*means, *gradients, functional.project_l1_ball(means[1], 0.5)]

    x, y = X[:, :3].clamp(-1, 1), Y.clamp(-2, 2)
    ours = results(x.to(device), y.to(device))
    assert {each.device for each in ours} == {device}
    torch.testing.assert_close(ours, results(x, y), check_device=False, rtol=0, atol=0.01)
    bounds = dict(radius=2.0, dictionary_bound=1.0, target_bound=2.0)
    theta = torch.tensor([1.0, 0, -0.5])
    ours = theory.risk_certificate(x.to(device), y.to(device), theta, **bounds)
    assert ours.risk_bound == pytest.approx(
        theory.risk_certificate(x, y, theta, **bounds).risk_bound
    )
    assert (
        theory.risk_certificate(x.to(device), y.to(device), **bounds).risk_bound
        < 2 * ours.risk_bound
    )


def test_a_pickle_opens_on_the_cpu(device):
    model = GibbsAggregator(dictionaries.Spline(3), sampler=ProjectedLangevin(**SHORT)).to(device)
    torch.save(model.fit(X, Y), file := io.BytesIO())
    opened = torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=False)
    assert opened(X).is_cpu
    assert_same(read_everything(opened, X), read_everything(model, X))
    assert opened.fit(X, Y).posterior.mean.is_cpu


def test_a_model_follows_its_data_unless_it_was_placed(device, tmp_path):
    def new():
        return GibbsLinear(2, sampler="exact", spike_scale=0)

    x, y = X[:, :2].to(device), Y.to(device)
    save(new(), tmp_path / "model.pt")
    for free in (new(), new().double().share_memory(), load(tmp_path / "model.pt")):
        assert free.fit(x, y).posterior.mean.device == device
    for placed in (new().to("cpu"), new().to(device).cpu(), nn.Sequential(new()).cpu()[0]):
        placed.loss(x, y, num_data=60)
        assert placed.weight.is_cpu
        assert placed.fit(x, y).posterior.mean.is_cpu


@pytest.mark.parametrize("is_on_cpu", [False, True])
@pytest.mark.parametrize("name", ["langevin", "sgld", "exact", "weights", "exact weights"])
def test_the_device_as_torchs_default(device, name, is_on_cpu, tmp_path):
    x, y = X[:, :1].numpy(), Y.numpy()
    with device:
        model = MODELS[name](**SHORT)
        model.dictionary, model.spike_scale = dictionaries.Spline(2, 2), 0
        model = model.cpu() if is_on_cpu else model
        if name == "langevin":
            model.loss(x, y, num_data=60)
        save(model.fit(x, y), tmp_path / "model.pt")
        results = read_everything(model, x)
        assert_same(results, read_everything(load(tmp_path / "model.pt"), x))
    assert results[0].is_cpu == is_on_cpu


def waits_in_steps(pretend, model, *data):
    """What the host waits for in two steps, one with the mode jump and one without."""
    with sampling_by_hand(model, *data) as (sampling, targets):
        target, generator = targets[0], torch.Generator(pretend.DEVICE)
        step, state = step_of(model.sampler, target), empty_state(target, 8)
        for count in range(3):
            state = copy.copy(state)
            vars(state).update(num_steps=count, has_extra_jumps=True)
            with pretend.counting_waits() as waits:
                target, state = step.refresh(target, state, generator)
                for move in step.moves(target, state):
                    state = move(target, state, generator)
                step.inclusion(target, state)
            if count:  # the first fills the caches
                yield from waits
        while not sampling.done:
            sampling.advance()


@pytest.mark.parametrize("name", [name for name in MODELS if "exact" not in name])
def test_a_step_never_waits_for_the_device(pretend, name):
    data = [each.to(pretend.DEVICE) for each in (X, Y, WEIGHTS)]
    model = MODELS[name](**SHORT)
    for model.prior_weights in (None, [1, 2, 3, 4]):
        assert list(waits_in_steps(pretend, model, *data)) == []


@pytest.mark.parametrize("radius", ["auto", 1.0])
def test_a_classifiers_step_waits_no_more_often_for_more_jumps(pretend, radius):
    x, y = X.repeat(1, 18).to(pretend.DEVICE), (Y.argsort().argsort() // 20).to(pretend.DEVICE)
    settings = dict(radius=radius, inverse_temperature=60.0, sampler=ProjectedLangevin(2, 4, 0))
    model, counts = GibbsAggregator(likelihood="categorical", **settings), []
    with sampling_by_hand(model, x, y) as (sampling, targets):
        step, generator = step_of(model.sampler, targets[0]), torch.Generator(pretend.DEVICE)
        target, state = step(targets[0], empty_state(targets[0], 6), generator)
        for effort in (2, 30):
            tuning = replace(state.tuning, effort=effort * state.tuning.effort)
            with pretend.counting_waits() as waits:
                step(target, replace(state, tuning=tuning), generator)
            counts.append(len(waits))
        while not sampling.done:
            sampling.advance()
    assert 0 < counts[0] == counts[1] < 25


@pytest.mark.parametrize("likelihood", ["auto", "bernoulli", "categorical"])
def test_the_heads_step_reads_nothing_back_and_skips_a_bad_batch(pretend, likelihood):
    count = 3 if likelihood == "categorical" else 1
    y = Y if likelihood == "auto" else Y.argsort().argsort() * max(2, count) // len(Y)
    heads = [GibbsLinear(X.shape[1], count, likelihood=likelihood) for _ in range(2)]
    head, x, own = heads[0].to(pretend.DEVICE), X.to(pretend.DEVICE), y.to(pretend.DEVICE)
    head.loss(x, own, 60)
    spoiled = [(x * torch.inf, own), *[(x, own + 2)] * (likelihood != "auto")]
    with pretend.counting_waits() as waits:
        losses = [head.loss(*batch, 60) for batch in (*spoiled, (x, own))]
    assert waits == [] and [bool(each.isnan()) for each in losses] == [True] * len(spoiled) + [
        False
    ]
    for _ in range(2):
        heads[1].loss(X, y, 60)
    assert_same(head.state_dict(), heads[1].state_dict())


def test_sgld_only_uploads_rows_that_lie_on_the_host(pretend):
    model = MODELS["sgld"](**SHORT).to(pretend.DEVICE)
    assert list(waits_in_steps(pretend, model, X, Y)) == ["upload"] * 4  # x and y, in each step


@pytest.mark.parametrize("setting", ["old", "backend", "inherited"])
def test_sampling_keeps_full_precision(pretend, setting):
    x, matmul = X.float().to(pretend.DEVICE), torch.backends.cuda.matmul
    try:
        matmul.fp32_precision = "tf32" if setting == "backend" else "none"
        torch.backends.fp32_precision = "tf32" if setting == "inherited" else "none"
        if setting == "old":
            torch.set_float32_matmul_precision("high")
        before = pretend.STATE.rounded_products
        MODELS["sgld"](**SHORT).fit(x, Y)
        assert pretend.STATE.rounded_products == before
        x.T @ x
        assert pretend.STATE.rounded_products == before + 1
        assert setting != "old" or torch.get_float32_matmul_precision() == "high"
        torch.backends.fp32_precision = "ieee"
        assert (matmul.fp32_precision == "ieee") == (setting == "inherited")
    finally:
        torch.backends.fp32_precision = "none"
        torch.set_float32_matmul_precision("highest")


def lightning_fit(model):
    loader = DataLoader(TensorDataset(X.float(), Y.float()), 20)
    trainer = pl.Trainer(max_epochs=2, logger=False, enable_checkpointing=False)
    trainer.fit(AggregatorModule(model), loader, loader)
    return trainer


def test_lightnings_trainer_picks_the_device(device):
    model = GibbsAggregator(dictionaries.MLP(4, [4]), sampler=ProjectedLangevin(**SHORT))
    assert lightning_fit(model).strategy.root_device == device
    assert_like_a_copy_on_the_cpu(model.to(device), X, device)


def test_a_device_without_float64_is_refused_at_once(pretend, device, refusal, monkeypatch):
    fitted = GibbsAggregator(sampler="exact", spike_scale=0).fit(X, Y)
    monkeypatch.setattr(pretend.STATE, "has_float64", False)
    with pytest.raises(ValueError, match="has no float64"):
        fitted.to(device)
    assert fitted(X).isfinite().all()
    with pytest.raises(ValueError, match="has no float64"):
        GibbsAggregator().to(device).fit(X, Y)
    assert fitted.fit(X.float().to(device), Y.float().to(device)).posterior.mean.is_cpu

    model = GibbsAggregator(dictionaries.MLP(4, [4]))
    with pytest.raises(ValueError, match=r'has no float64.*Trainer\(accelerator="cpu"\)'):
        lightning_fit(model)
    assert all(each.is_cpu and each.grad is None for each in model.parameters())
    assert "has no float64" in refusal("train", *TABLE, *LEARNED, "trainer=gpu")
    assert not Path("out").exists()


@pytest.mark.parametrize("overrides", [(), (*LEARNED, "+trainer.precision=16-mixed")])
def test_the_command_reports_and_resumes(device, run, monkeypatch, overrides):
    command, cuts = ("train", *COMMAND, *overrides, "trainer=gpu"), []
    write, advance = Checkpoint.write, Sampling.advance

    def write_and_copy(self, current):
        write(self, current)
        cuts.append(shutil.copytree("out", f"cut{len(cuts)}"))

    def advance_on_the_device(self):
        figures = advance(self)
        assert all(each.estimate.mean.device == device for each in self.outcomes)
        return figures

    monkeypatch.setattr(Sampling, "advance", advance_on_the_device)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", write_and_copy)
        run(*command, "checkpoint_seconds=0")
    assert "data:image/svg" in Path("out/report.html").read_text("utf-8")
    run(*command, f"output_dir={cuts[0]}", "resume=true")  # in its first stage
    assert read_metrics(cuts[0])["test_mse"] == pytest.approx(read_metrics()["test_mse"], rel=0.05)
    assert "Wrote 60" in run("predict", "model_path=out/model.pt", "data.path=table.csv")


def test_a_cpu_run_beside_the_device_is_quiet(device, run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        run("train", *TABLE, *QUICK)
    assert [str(each.message) for each in caught if issubclass(each.category, UserWarning)] == []


def test_ddp_with_one_gpu(pretend, device, run):
    with pytest.warns(UserWarning, match=r"runs on the 1 GPU\(s\) found"):
        assert "The results are in" in run("train", *COMMAND, *LEARNED, "trainer=ddp")


@pytest.mark.parametrize(
    ("function", "right", "wrong", "message"),
    [
        (empty_state, "num_chains, device=ones.device", "num_chains", "same device"),
        (Sampling.__init__, "Generator(self._device)", "Generator()", "generator"),
        (POSTERIORS_COLUMNS, "numpy(force=True)", "numpy()", "numpy"),
    ],
    ids=["a tensor", "a generator", "a result"],
)
def test_a_planted_mistake_is_seen(device, monkeypatch, function, right, wrong, message):
    source, names = textwrap.dedent(inspect.getsource(function)), dict(function.__globals__)
    assert right in source
    exec(source.replace(right, wrong), names)
    monkeypatch.setattr(function, "__code__", names[function.__name__].__code__)
    with pytest.raises((RuntimeError, TypeError), match=message):
        read_everything(MODELS["langevin"](**SHORT).to(device).fit(X, Y), X)
