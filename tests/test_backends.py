"""The choice of backend, and what the compiled one asks of threads, imports and the disk."""

import os
import pty
import shutil
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator
from torch_pacbayes.samplers import SGLD, ProjectedLangevin, Subsets

from .internals import (
    CHOICE_OF_DEVICE,
    KERNEL_FOLDER,
    RUN_KERNEL,
    THREAD_POOL,
    WALKS_DIFFUSION,
    entry_point,
    prepare,
)
from .problems import TABLE, linear_data

X, Y = linear_data(40, [1.0, 0.0, -0.6, 0.3, 0.0, 0.0], correlation=0.5)
MODELS = {
    "langevin": lambda **given: GibbsAggregator(sampler=ProjectedLangevin(**given)),
    "unadjusted": lambda **given: GibbsAggregator(
        sampler=ProjectedLangevin(metropolis=False, **given)
    ),
    "subsets": lambda **given: GibbsAggregator(sampler=Subsets(**given)),
    "fixed ball": lambda **given: GibbsAggregator(radius=2.0, sampler=ProjectedLangevin(**given)),
    "weights": lambda **given: ExponentialWeightsAggregator(sampler=Subsets(**given)),
}
SHORT = dict(num_warmup=2, num_steps=6, tolerance=10.0)


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_runs_at_every_step_unless_torch_is_asked_for(name, monkeypatch):
    calls = count_calls(monkeypatch, *RUN_KERNEL)
    for backend, expected in {"torch": 0, "auto": 8, "numba": 16}.items():
        MODELS[name](backend=backend, **SHORT).fit(X, Y)
        assert len(calls) == expected


def test_every_compiled_step_has_its_langevin_move(monkeypatch):
    calls = count_calls(monkeypatch, *WALKS_DIFFUSION)
    MODELS["langevin"](**SHORT).fit(X, Y)
    assert len(calls) == 8


@pytest.mark.parametrize("name", ["langevin", "weights"])
def test_the_draws_do_not_depend_on_the_threads(name, monkeypatch):
    """Only the kernel is told of more threads, since torch's own sums do depend on them."""
    pools, states = count_calls(monkeypatch, *THREAD_POOL), []
    for num_threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=num_threads: count)
        states.append(MODELS[name](**SHORT).fit(X, Y).state_dict())
    assert {helpers for helpers, _ in pools} == {1, 4}
    for state in states[1:]:
        torch.testing.assert_close(state, states[0], atol=0, rtol=0)


def test_a_fit_goes_on_after_its_threads_are_shut_down(monkeypatch):
    """As they are for a background fit that outlives the main thread."""
    expected = MODELS["langevin"](**SHORT).fit(X, Y).state_dict()
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(*THREAD_POOL, lambda *_: closed)
    state = MODELS["langevin"](**SHORT).fit(X, Y).state_dict()
    torch.testing.assert_close(state, expected, atol=0, rtol=0)


def test_a_backend_that_cannot_serve_is_refused(refusal):
    with pytest.raises(ValueError, match='backend must be "auto", "numba" or "torch"'):
        ProjectedLangevin(backend="cuda")
    with pytest.raises(ValueError, match=r'SGLD cannot use backend="numba".*backend="auto"'):
        SGLD(backend="numba")
    assert "SGLD cannot use" in refusal("train", *TABLE, "sampler=sgld", "sampler.backend=numba")


@pytest.mark.parametrize("name", ["langevin", "weights"])
def test_the_compiled_backend_is_refused_on_a_gpu(name, monkeypatch):
    model = MODELS[name](backend="numba")
    monkeypatch.setattr(*CHOICE_OF_DEVICE, lambda *_: torch.device("cuda"))
    with pytest.raises(ValueError, match=r'on a CPU only.*Use backend="auto"'):
        model.fit(X, Y)


@pytest.mark.slow
def test_only_a_compiled_fit_needs_numba():
    code = """
import sys, torch
from torch_pacbayes import GibbsAggregator, GibbsLinear
from torch_pacbayes.samplers import ProjectedLangevin

x = torch.randn(30, 3)
y = x[:, 0] + torch.randn(30)
in_torch = ProjectedLangevin(backend="torch")
GibbsAggregator(sampler=in_torch).fit(x, y).predict_interval(x)
GibbsLinear(3, sampler=in_torch).loss(x, y, num_data=30)
assert "numba" not in sys.modules
sys.modules["numba"] = None
print(GibbsLinear(3).loss(x, y, num_data=30).isclose(y.var(correction=0)).item())
GibbsAggregator().fit(x, y)
"""
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.stdout.strip() == "True"
    assert "pip install numba" in process.stderr.splitlines()[-1]
    assert 'backend="torch"' in process.stderr.splitlines()[-1]


# The kernel's own way of compiling, on a function that takes a moment and not many seconds. The
# packages above it are stubbed, so that the process need not import torch.
SMALL_KERNEL = """
from kernel import compiling, small
compiling.prepare(small.double, (2.0,))
print(small.double(2.0), sum(small.double.stats.cache_hits.values()))
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process on a copy of the kernel's folder. Its `stderr` is a terminal, if asked."""
    shutil.copytree(
        KERNEL_FOLDER, tmp_path / "kernel", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "kernel/small.py").write_text(
        "from .compiling import entry_point\n@entry_point\ndef double(x):\n    return 2 * x\n"
    )
    kept = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    environment = kept | {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}

    def start(on_terminal=True, **variables):
        reader, writer = pty.openpty() if on_terminal else os.pipe()
        process = subprocess.Popen(
            [sys.executable, "-c", SMALL_KERNEL],
            cwd=tmp_path,
            env=environment | variables,
            stdout=subprocess.PIPE,
            stderr=writer,
            text=True,
        )

        def finish():
            result, hits = process.communicate()[0].split()
            os.write(writer, b"\n")  # so that there is something to read
            notice = os.read(reader, 10_000).decode().strip()
            os.close(reader), os.close(writer)
            assert result == "4.0"
            return notice, hits == "1"

        return finish

    return start


@pytest.mark.slow
def test_jobs_that_start_at_once_compile_and_later_ones_reuse_it(start, tmp_path):
    jobs = [start(on_terminal=False) for _ in range(3)]
    assert [finish()[0] for finish in jobs] == ["", "", ""]
    assert start()() == ("", True)
    with (tmp_path / "kernel/jumps.py").open("a") as file:
        file.write("# An upgrade of a file that the entry point only calls into.\n")
    notice = "Compiling torch_pacbayes, which takes some seconds. Later runs reuse it."
    assert start()() == (notice, False)


@pytest.mark.slow
def test_a_read_only_install_uses_the_users_cache_or_none(start, tmp_path):
    # A file in a folder's place stops root too, which permissions would not.
    (tmp_path / "kernel/__pycache__").touch()
    (tmp_path / "home").touch()
    assert "set NUMBA_CACHE_DIR" in start()()[0]
    (tmp_path / "home").unlink()
    assert "Later runs reuse it" in start()()[0]
    assert start()() == ("", True)


@pytest.mark.slow
def test_a_copy_of_an_images_cache_is_reused(start, tmp_path):
    assert not start(NUMBA_CACHE_DIR="image")()[1]
    shutil.copytree(tmp_path / "image", tmp_path / "scratch", copy_function=shutil.copy)
    assert start(NUMBA_CACHE_DIR="scratch")() == ("", True)


def triple(x):
    return 3 * x


def is_loaded_from_the_cache():
    """Compile or load `triple` as a new process would, and check that it works."""
    kernel = entry_point(types.FunctionType(triple.__code__, globals()))
    prepare(kernel, (2.0,))
    assert kernel(2.0) == 6.0
    return bool(kernel.stats.cache_hits)


DAMAGES = {
    "empty": lambda path, whole: path.write_bytes(b""),
    "cut": lambda path, whole: path.write_bytes(whole[: len(whole) // 2]),
    "garbage": lambda path, whole: path.write_bytes(whole[::-1]),
    "holed": lambda path, whole: path.write_bytes(whole[:150] + bytes(64) + whole[214:]),
    # A link to itself cannot be opened by root either, which permissions would not achieve.
    "unreadable": lambda path, whole: [path.unlink(), path.symlink_to(path)],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_compiled_and_written_again(damage, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_loaded_from_the_cache()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    DAMAGES[damage](path, path.read_bytes())
    assert [is_loaded_from_the_cache() for _ in range(2)] == [False, True]


def test_a_damaged_cache_that_cannot_be_replaced_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    is_loaded_from_the_cache()
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert not is_loaded_from_the_cache()


@pytest.mark.slow
def test_the_kernel_is_plain_python_too(tmp_path):
    code = f"""
import torch
model, x, y = torch.load({str(tmp_path / "job.pt")!r}, weights_only=False)
torch.save(model.fit(x, y).posterior.draws()["coef"], {str(tmp_path / "draws.pt")!r})
"""
    model = MODELS["langevin"](num_chains=4, **SHORT)
    torch.save((model, X, Y), tmp_path / "job.pt")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], env=environment, cwd=root)
    compiled = model.fit(X, Y).posterior.draws()["coef"]
    np.testing.assert_allclose(torch.load(tmp_path / "draws.pt"), compiled, atol=1e-6)
