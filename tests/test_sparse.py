"""Sparse matrices give the dense result, and are never made dense as a whole."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch import nn

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, GibbsLinear, functional
from torch_pacbayes.dictionaries import Spline
from torch_pacbayes.samplers import SGLD, ProjectedLangevin
from torch_pacbayes.sklearn import PACBayesRegressor

from .internals import BATCH_ENTRIES, hardware
from .problems import QUICK, linear_data
from .sharing import shares_runs

pytestmark = [pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta"), shares_runs]

X = linear_data(60, np.zeros(4))[0]
X = X * (X.abs() > 0.8)
Y = 2 * X[:, 0] - X[:, 2] + linear_data(60, [0.0], noise=0.3)[1]
FEW_STEPS = dict(num_chains=4, num_warmup=6, num_steps=6, tolerance=10.0)
BRIEF = ProjectedLangevin(**FEW_STEPS)


def twice_each(x):
    """Rows whose entries are out of order, and are stored as two halves."""
    csr = sparse.csr_matrix(x.numpy())
    return sparse.csr_matrix(
        (csr.data.repeat(2) / 2, csr.indices.repeat(2), 2 * csr.indptr), x.shape
    )


FORMS = {
    **{
        name: lambda x, name=name: getattr(sparse, name)(x.numpy())
        for name in ("csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array", "bsr_array")
    },
    "repeats": twice_each,
    "coo": torch.Tensor.to_sparse,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "whole rows": lambda x: x.to_sparse(1),
}


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr(*BATCH_ENTRIES, 1)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_dense_result(form):
    x, weights = FORMS[form](X), np.arange(60) % 3
    ours, dense = (GibbsAggregator(sampler=BRIEF).fit(each, Y, weights) for each in (x, X))
    assert torch.equal(ours.posterior.mean, dense.posterior.mean)
    torch.testing.assert_close(ours(x), dense(X))
    ours.calibrate(x, Y), dense.calibrate(X, Y)
    torch.testing.assert_close(ours.predict_interval(x), dense.predict_interval(X))
    assert ours.loss(x, Y, 60) == dense.loss(X, Y, 60)


@pytest.mark.parametrize(
    "make",
    [
        lambda: GibbsAggregator(sampler=SGLD(16, **FEW_STEPS)),
        lambda: GibbsAggregator(sampler=BRIEF, likelihood="robust"),
        lambda: GibbsAggregator(Spline(3), sampler=BRIEF),
        lambda: GibbsAggregator(nn.Tanh(), sampler=BRIEF),
        lambda: GibbsLinear(4, sampler=BRIEF),
        lambda: ExponentialWeightsAggregator(sampler="exact"),
        lambda: PACBayesRegressor(sampler=BRIEF),
    ],
)
@pytest.mark.filterwarnings("ignore:SGLD's batches are too small")
def test_each_model_gives_the_dense_result(make):
    x = sparse.csr_array(X.numpy())
    ours, dense = make().fit(x, Y).predict_interval(x), make().fit(X, Y).predict_interval(X)
    np.testing.assert_allclose(ours, dense)


def test_a_loader_of_sparse_batches_and_a_matrix_of_counts():
    counts = X.round().long()
    batches = [
        (sparse.csr_array(counts[part].numpy()), Y[part]) for part in torch.arange(60).split(16)
    ]
    dense = GibbsAggregator(sampler=BRIEF).fit(counts, Y)
    for data in ([batches], [counts.to_sparse(), Y]):
        torch.testing.assert_close(GibbsAggregator(sampler=BRIEF).fit(*data)(X), dense(X))


def test_gradients_reach_a_sparse_tensors_values():
    model, x = GibbsAggregator(sampler=BRIEF).fit(X, Y), X.to_sparse().requires_grad_()
    model(x).sum().backward()
    torch.testing.assert_close(x.grad.to_dense(), (X != 0) * model.posterior.mean)
    posterior = functional.exponential_weights(x, Y, noise_variance=1.0, sampler="exact")
    assert torch.autograd.grad(posterior.mean.sum(), x)[0].to_dense().abs().sum() > 0


def test_no_dense_copy_of_the_whole_is_made():
    sizes = []

    class Watching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            sizes.append(result.numel() if torch.is_tensor(result) else 0)
            return result

    class Guarded(sparse.csr_array):
        toarray = todense = None

    x = Guarded(sparse.random(100_000, 40, 0.02, random_state=0))
    y = x @ np.eye(40)[0] + np.random.normal(size=100_000)
    with pytest.MonkeyPatch.context() as patch, Watching():
        patch.setattr(*BATCH_ENTRIES, 40_000)
        GibbsAggregator(sampler=BRIEF).fit(x, y)(x)
    assert 30_000 < max(sizes) < 100_000 * 40 / 2


def test_bad_input_is_refused(monkeypatch):
    model, holed = GibbsAggregator(sampler=BRIEF).fit(X, Y), X.clone()
    holed[41, 2] = np.nan
    for call in (model, model.predict_interval, lambda x: model.fit(x, Y)):
        with pytest.raises(ValueError, match="nan in row 41, column 2"):
            call(sparse.csr_array(holed.numpy()))
    with pytest.raises(ValueError, match="fitted on 4 features"):
        model(X[:, :2].to_sparse())
    with pytest.raises(ValueError, match="dense and real"):
        model.fit(sparse.csr_array(X.numpy() * 1j), Y)
    monkeypatch.setattr(hardware, "free_bytes", lambda device: 1e8)
    with pytest.raises(ValueError, match="A dense copy of x needs"):
        model.loss(sparse.csr_array((60, 10**6)), Y, 60)


@pytest.mark.slow
def test_a_source_may_give_a_sparse_matrix(run, no_report):
    for dense in ("true", "false"):
        source = "data.source._target_=tests.sources.sparse", f"+data.source.dense={dense}"
        run("train", "data=custom", *source, *QUICK, f"output_dir={dense}")
    tables = (pd.read_csv(f"{dense}/coefficients.csv") for dense in ("true", "false"))
    pd.testing.assert_frame_equal(*tables)
