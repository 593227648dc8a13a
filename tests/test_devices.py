"""What can be shown of other devices without one, and the tests for a GPU."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, GibbsLinear, load, save
from torch_pacbayes.dictionaries import Spline
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets

from .internals import (
    CGROUP_MEMBERSHIP,
    CGROUP_ROOT,
    empty_state,
    hardware,
    map_tensors,
    sampling_by_hand,
    step_of,
)
from .problems import TABLE, linear_data, read_metrics

X, Y = linear_data(60, [1.0, 0.0, -0.6, 0.3, 0.0, 0.0], correlation=0.5)
SHORT = dict(num_chains=8, num_warmup=0, num_steps=4)
MODELS = {
    "langevin": lambda: GibbsAggregator(sampler=ProjectedLangevin(**SHORT)),
    "fixed": lambda: GibbsAggregator.from_paper(
        inverse_temperature=9.0, radius=2.0, sampler=ProjectedLangevin(metropolis=False, **SHORT)
    ),
    "subsets": lambda: GibbsAggregator(sampler=Subsets(**SHORT)),
    "sgld": lambda: GibbsAggregator(sampler=SGLD(16, **SHORT)),
    "weights": lambda: ExponentialWeightsAggregator(sampler=Subsets(**SHORT)),
}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")


class OneDevice(TorchFunctionMode):
    """Refuses what fake tensors let through: waits inside linalg, and tensors on the host."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        waits = (
            "cpu",
            "linalg_cholesky",
            "linalg_solve",
            "linalg_inv",
            "linalg_eigh",
            "linalg_svd",
        )
        assert function.__name__ not in waits, function
        result = function(*args, **(kwargs or {}))
        assert not torch.is_tensor(result) or result.device.type == "meta", function
        return result


def step_without_values(model, use):
    """Calls `use` with the sampler's step, on tensors without values: any read-back raises."""
    with sampling_by_hand(model, X, Y) as (sampling, targets):
        while not sampling.done:
            sampling.advance()
    target, generator = targets[0], torch.Generator()
    state = replace(empty_state(target, 8), is_sweeping=True)
    if refresh := step_of(model.sampler, target).refresh:  # SGLD's batch
        target, state = refresh(target, state, generator)
    with FakeTensorMode():
        target, state = map_tensors(
            lambda t: torch.empty(t.shape, dtype=t.dtype, device="meta"), (target, state)
        )
        with OneDevice():
            return use(step_of(model.sampler, target), target, state, generator)


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_step_stays_on_its_device_and_reads_nothing_back(name):
    def use(step, target, state, generator):
        for count in (0, 1):  # with the mode jump, and without
            for move in step.moves(target, replace(state, num_steps=count)):
                state = move(target, state, generator)
        return step.inclusion(target, state)

    assert step_without_values(MODELS[name](), use).shape == (8, 6)


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
@pytest.mark.parametrize(
    "mistake",
    [
        lambda s: float(s.sum()),
        lambda s: s[s > 0],
        lambda s: s.cpu(),
        lambda s: s.add_(torch.ones(1)),
    ],
)
def test_that_check_sees_a_mistake(mistake):
    with pytest.raises((AssertionError, RuntimeError)):
        step_without_values(MODELS["weights"](), lambda _, __, state, ___: mistake(state.slab))


def test_a_device_without_float64_is_refused(monkeypatch):
    model, empty = GibbsAggregator(sampler="exact").fit(X, Y), torch.empty

    def like_mps(*size, dtype=None, device=None):
        if dtype == torch.float64 and str(device) == "meta":
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return empty(*size, dtype=dtype, device=device)

    monkeypatch.setattr(torch, "empty", like_mps)
    with pytest.raises(ValueError, match="has no float64"):
        model.to("meta")
    assert model(X).isfinite().all()
    with pytest.raises(ValueError, match="has no float64"):
        GibbsAggregator().to("meta").fit(X, Y)


def test_a_job_too_large_for_memory_is_refused(refusal):
    assert 1e8 < hardware.free_bytes(torch.device("cpu")) < 1e14
    x, y = torch.zeros(1, 1).expand(10**7, 10**6), torch.zeros(1).expand(10**7)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*sampler=sgld"):
        GibbsAggregator().fit(x, y)
    with pytest.raises(ValueError, match="Lower the sampler's num_chains"):
        GibbsAggregator(sampler=ProjectedLangevin(10**7)).fit(X, Y)
    assert "Lower data.num_samples" in refusal("train", "data.num_features=10000000000")


def test_a_containers_memory_limit_counts_at_any_depth(tmp_path, monkeypatch):
    monkeypatch.setattr(*CGROUP_MEMBERSHIP, tmp_path / "cgroup")
    monkeypatch.setattr(*CGROUP_ROOT, tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    assert hardware.free_bytes(torch.device("cpu")) == 9000  # a system with no groups
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.stat").write_text("file 3000\nanon 1000\n")
    for limit, free in ((5000, 4000), (50_000, 9000)):
        (tmp_path / "job/memory.max").write_text(f"{limit}\n")
        assert hardware.free_bytes(torch.device("cpu")) == free


@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a CUDA device.")
def test_a_missing_gpu_is_one_line(refusal):
    assert "no CUDA device" in refusal("train", *TABLE, "trainer=gpu")


@needs_cuda
@pytest.mark.parametrize("sampler", ["langevin", "subsets", "sgld", "exact"])
def test_cuda_agrees_with_the_cpu(sampler, tmp_path):
    model = GibbsAggregator(sampler=sampler, spike_scale=0).to("cuda").fit(X, Y)
    exact = GibbsAggregator(sampler="exact", spike_scale=0).fit(X, Y).posterior
    assert model(X).is_cuda
    assert (model.posterior.inclusion.cpu() - exact.inclusion).abs().max() < 0.15
    assert ((model.posterior.mean.cpu() - exact.mean).abs() < 0.3 * exact.std).all()
    assert model.posterior.credible_sets()[0].features == [0]
    save(model, tmp_path / "model.pt")
    intervals = load(tmp_path / "model.pt").predict_interval(X), model.predict_interval(X)
    torch.testing.assert_close(*intervals, check_device=False)


@needs_cuda
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_cuda_serves_dictionaries_weights_and_the_layer():
    model = ExponentialWeightsAggregator(Spline(), always_include=[0]).to("cuda")
    assert np.corrcoef(model.fit(X, Y, X[:, 0].exp())(X).cpu(), Y)[0, 1] > 0.5
    head, x = GibbsLinear(6).to("cuda"), X.cuda().requires_grad_()
    for _ in range(3):
        head.loss(x, Y.cuda(), num_data=60).backward()
    assert x.grad.abs().sum() > 0


@needs_cuda
def test_the_command_on_a_gpu(run):
    run("train", *TABLE, "trainer=gpu")
    assert read_metrics()["test_mse"] < 0.25
