"""Two CPU processes on loopback, against one."""

import os
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies.launchers import subprocess_script
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import ExponentialWeightsAggregator, GibbsAggregator, GibbsLinear, load
from torch_pacbayes.dictionaries import MLP, Polynomial
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.samplers import ProjectedLangevin, Subsets

from .forked import LOOPBACK
from .internals import (
    GRACE_SECONDS,
    MOST_RANDOM_ROWS,
    VERSION,
    Checkpoint,
    Ranks,
    Sampling,
    run_fit,
    sampling_by_hand,
    summary_of,
)
from .problems import TABLE, assert_same_result, linear_data

pytestmark = pytest.mark.slow

DDP = ("trainer=ddp", "trainer.accelerator=cpu")
# An odd count of rows, sorted, and far from the origin.
X, Y = linear_data(41, [1.0, 0.0, -0.6, 0.3, 0.0], correlation=0.5)
X, Y, WEIGHTS = X[Y.argsort()] + 100, Y.sort().values, torch.linspace(0.5, 2, 41)
MODELS = {
    "gibbs": lambda: GibbsAggregator(
        sampler=ProjectedLangevin(63, tolerance=0.03), always_include=[4]
    ),
    "weights": lambda: ExponentialWeightsAggregator(sampler=Subsets(tolerance=0.03)),
}


def shared_fit(model, ranks, snapshot=None):
    snapshots = []
    with sampling_by_hand(model, X, Y, WEIGHTS, ranks=ranks) as (sampling, _):
        if snapshot:
            sampling.restore(snapshot)
        while not sampling.done:
            sampling.advance()
            snapshots.append(sampling.snapshot())
    return snapshots


def uneven_rows():
    x, y = linear_data(601, [1.0, 0.0, -0.6])
    signal = x[:, 0] - 0.6 * x[:, 2]
    return x, (signal + (y - signal) * x[:, 1].exp()).index_fill(0, torch.tensor(77), 1e6)


def on_rank(rank, folder):
    os.environ.update(LOOPBACK, LOCAL_RANK=str(rank), WORLD_SIZE="2")
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results, ranks = {name: make() for name, make in MODELS.items()}, Ranks(rank, 2)
    snapshots = {name: shared_fit(model, ranks) for name, model in results.items()}
    shared_fit(results.setdefault("resumed", MODELS["gibbs"]()), ranks, snapshots["gibbs"][-3])

    for name, dictionary, most_rows in (("mended", None, 9999), ("sample", Polynomial(1), 200)):
        with pytest.MonkeyPatch.context() as patch:
            for constant in MOST_RANDOM_ROWS:
                patch.setattr(*constant, most_rows)
            run_fit(
                results.setdefault(name, GibbsAggregator(dictionary)), *uneven_rows(), ranks=ranks
            )

    head = results["head"] = GibbsLinear(5)
    for _ in range(20):
        head.loss(X[1:][rank::2], Y[1:][rank::2], num_data=4000)

    uneven = results["uneven"] = GibbsLinear(5)
    for kept in (8, 1, 0, 8):
        uneven.loss(X[rank:40:2], Y[rank:40:2], 41, torch.arange(20) < (kept if rank else 20))

    torch.manual_seed(rank)
    model = results["trained"] = GibbsAggregator(
        MLP(5, [3]), sampler=ProjectedLangevin(tolerance=1)
    )
    loader = DataLoader(TensorDataset(X, Y), batch_size=8, shuffle=True)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=3,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(AggregatorModule(model), loader, DataLoader(loader.dataset, batch_size=8))
    torch.save({name: each.state_dict() for name, each in results.items()}, f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_ranks_agree_with_one(tmp_path):
    torch.multiprocessing.start_processes(on_rank, (tmp_path,), nprocs=2, start_method="fork")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for name, make in MODELS.items():
        shared, alone = make(), make()
        shared.load_state_dict(first[name])
        alone.sampler = "exact"
        ours, exact = shared.posterior, alone.fit(X, Y, WEIGHTS).posterior
        # Four times the errors that the tolerance allows.
        assert (ours.inclusion - exact.inclusion).abs().max() < 0.06
        assert ((ours.mean - exact.mean).abs() < 0.12 * exact.std).all()
        assert float(ours.noise_variance / exact.noise_variance) == pytest.approx(1, abs=0.02)
        torch.testing.assert_close(*(vars(summary_of(each).features) for each in (shared, alone)))
        if name == "gibbs":  # the free half of 32 chains and of 31
            assert len(ours.draws()["noise_variance"].unique(dim=0)) == 32
    torch.testing.assert_close(first["resumed"], first["gibbs"], atol=0, rtol=0)

    alone = GibbsAggregator().fit(*uneven_rows()).posterior
    for name, dictionary in (("mended", None), ("sample", Polynomial(1))):
        shared = GibbsAggregator(dictionary)
        shared.load_state_dict(first[name])
        assert [each.kind for each in summary_of(shared).mended][-1] == "uneven_noise"
        assert shared.posterior.outlier_probability.nonzero().tolist() == [[77]]
        assert ((shared.posterior.mean - alone.mean).abs() < 0.03).all()

    for name in ("head", "uneven", "trained", "mended", "sample"):
        torch.testing.assert_close(first[name], second[name], atol=0, rtol=0)
    # No row that pads a rank's share is counted.
    trained = GibbsAggregator(MLP(5, [3]))
    trained.load_state_dict(first["trained"])
    torch.testing.assert_close(summary_of(trained).responses.center, Y.mean()[None])
    head, shared = GibbsLinear(5), GibbsLinear(5)
    for _ in range(20):
        head.loss(X[1:], Y[1:], num_data=4000)
    shared.load_state_dict(first["head"])
    torch.testing.assert_close(shared.weight, head.weight, atol=0.03, rtol=0)


def test_the_command_loses_a_process_and_goes_on_with_two(start, table):
    learned = ("dictionary=mlp", "dictionary.hidden_features=[8]", "trainer.max_epochs=40")
    settings = (*TABLE, *DDP, *learned, "optimizer.lr=0.03", "sampler.tolerance=1")
    job = start("train", *settings, "checkpoint_seconds=0", **LOOPBACK).at("out/last.ckpt")
    (helper,) = psutil.Process(job.pid).children()
    helper.send_signal(signal.SIGKILL)
    status, _, (line,) = job.finish()
    assert status == 2
    assert "Another process of this job has ended" in line
    assert line.endswith("resume=true output_dir=out")

    status, printed, errors = start("train", *settings, "resume=true", **LOOPBACK).finish()
    assert (status, errors) == (0, [])
    assert printed.count("Starting the job") == printed.count("The results are in") == 1
    assert not list(Path("out").glob("*.ckpt"))
    errors = load("out/model.pt")(table) - torch.tensor(table["y"])
    assert errors.square().mean() < 0.1 * table["y"].var()


@pytest.mark.filterwarnings("always:The checkpoint was made")
def test_two_processes_resume_after_a_pilot_and_set_an_outdated_checkpoint_aside(
    start, monkeypatch, no_report
):
    x, y = linear_data(24, [3.0] + [0.0] * 15, noise=0.3)  # so wide that the noise needs a pilot
    pd.DataFrame(x.numpy()).add_prefix("x").assign(y=y.numpy()).to_csv("table.csv", index=False)
    settings = ("model=exponential_weights", "data.test_fraction=0", "checkpoint_seconds=0")
    job = ("train", *TABLE, *DDP, *settings, "sampler.tolerance=1", "resume=true")
    write, advance = Checkpoint.write, Sampling.advance

    def write_and_copy(self, current):
        write(self, current)
        if not Path("cut").exists():
            shutil.copytree("out", "cut")

    def hurry_when_alone(self):
        figures = advance(self)
        return advance(self) if self.ranks.size == 1 and not self.done else figures

    # Only the first process is forked, and so patched. Its pilot then takes fewer calls.
    monkeypatch.setattr(Checkpoint, "write", write_and_copy)
    monkeypatch.setattr(Sampling, "advance", hurry_when_alone)
    assert start(*job, **LOOPBACK).finish()[0] == 0
    assert len(list(Path("out").rglob("metrics.csv"))) == 1
    stored = torch.load("cut/last.ckpt")
    assert [list(each) for each in stored["current"]] == [["noise_0_for_posterior"]] * 2
    assert start(*job, "output_dir=cut", **LOOPBACK).finish()[0] == 0
    assert_same_result("out", "cut")

    # A process that came too late to see this checkpoint would take the job for finished.
    stored["job"]["data"] = "as it was once read"
    torch.save(stored | {"version": VERSION - 1}, "cut/last.ckpt")
    status, printed, errors = start(*job, "output_dir=cut", **LOOPBACK).finish()
    assert (status, "already finished" in printed) == (0, False)
    assert sum("kept as cut/earlier.ckpt" in line for line in errors) == 1
    assert [path.name for path in Path("cut").glob("*.ckpt")] == ["earlier.ckpt"]
    assert_same_result("out", "cut")


def starting_helper(job):
    job.until(lambda: psutil.Process(job.pid).children())
    (helper,) = psutil.Process(job.pid).children()
    return helper


def test_a_process_that_is_lost_before_all_have_met_ends_the_job(start, monkeypatch):
    monkeypatch.setattr(*GRACE_SECONDS, 0.1)
    job = start("train", *TABLE, *DDP, "overwrite=true", **LOOPBACK)
    helper = starting_helper(job)
    Path("out/last.ckpt").touch()  # the advice must count a checkpoint that came after the start
    helper.kill()
    status, _, (line,) = job.finish()
    assert status == 2
    assert line.endswith("resume=true output_dir=out")


def test_a_signal_to_the_first_process_ends_them_all(start):
    job = start("train", *TABLE, *DDP, **LOOPBACK)
    helper = starting_helper(job)
    job.until(lambda: psutil.Process(job.pid).num_threads() > 2)  # both watchers have started
    os.kill(job.pid, signal.SIGTERM)
    status, _, (line,) = job.finish()
    assert (status, line[:18]) == (143, "Stopped by SIGTERM")
    assert not helper.is_running()


def test_a_signal_just_as_a_process_starts_ends_that_one_too(start, monkeypatch):
    def start_and_signal(*arguments, **options):
        helper = subprocess.Popen(*arguments, **options)
        Path("pid").write_text(str(helper.pid))
        signal.raise_signal(signal.SIGTERM)
        return helper

    monkeypatch.setattr(subprocess_script, "subprocess", SimpleNamespace(Popen=start_and_signal))
    status, _, (line,) = start("train", *TABLE, *DDP, **LOOPBACK).finish()
    assert (status, line[:18]) == (143, "Stopped by SIGTERM")
    assert not psutil.pid_exists(int(Path("pid").read_text()))


@pytest.mark.parametrize("sampler", ["exact", "sgld"])
def test_a_sampler_that_cannot_be_shared_is_refused(refusal, sampler):
    assert "cannot be shared" in refusal("train", *TABLE, *DDP, f"sampler={sampler}")
