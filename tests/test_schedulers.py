"""What a cluster does to a job: real signals, requeues, two runs in one folder, and full disks."""

import errno
import fcntl
import os
import resource
import signal
import time
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path

import pytest
from pytorch_lightning.utilities import rank_zero_only

from torch_pacbayes import load

from .forked import LOOPBACK
from .internals import Checkpoint
from .problems import QUICK, TABLE, assert_same_result

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning"),
]
without_report = pytest.mark.usefixtures("no_report")
JOB = ("train", *TABLE, "sampler.num_steps=12", "sampler.num_chains=8", "checkpoint_seconds=0")
LEARNED = ("dictionary=mlp", "dictionary.hidden_features=[4]", "trainer.max_epochs=6")
SLURM = dict(SLURM_NTASKS="1", SLURM_JOB_ID="4711", SLURM_JOB_NAME="fit", SLURM_PROCID="0")


@pytest.fixture
def pause(start, monkeypatch):
    """Starts a job that waits, after its first checkpoint, until there is a file named go."""
    write = Checkpoint.write

    def write_and_wait(self, current):
        write(self, current)
        Path("paused").touch()
        while not os.path.exists("go"):
            time.sleep(0.002)

    def pause(*arguments, **environment):
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "write", write_and_wait)
            return start(*arguments, **environment).at("paused")

    return pause


@without_report
@pytest.mark.parametrize(
    ("name", "overrides"),
    [("SIGTERM", ()), ("SIGTERM", LEARNED), ("SIGINT", ()), ("SIGUSR1", ()), ("SIGKILL", ())],
)
def test_a_signal_keeps_the_checkpoint_and_frees_the_folder(run, pause, name, overrides):
    job, number = pause(*JOB, *overrides), signal.Signals[name]
    os.kill(job.pid, number)
    status, _, errors = job.finish()
    if name != "SIGKILL":
        advice = "To go on, run it again with resume=true output_dir=out"
        assert (status, errors) == (128 + number, [f"Stopped by {name}. {advice}"])
    assert {"last.ckpt", "model.pt"} & set(os.listdir("out")) == {"last.ckpt"}
    Path(f"out/.{'0' * 32}.partial").touch()  # as a kill in the middle of a write leaves
    run(*JOB, *overrides, "resume=true")
    assert not list(Path("out").glob(".*.partial"))
    run(*JOB, *overrides, "output_dir=whole")
    assert_same_result("out", "whole")


def test_a_signal_that_a_destructor_swallows_still_stops_the_job(start, monkeypatch):
    class Swallows:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Checkpoint, "write", lambda *_: Swallows())
    assert start(*JOB).finish()[0] == 143
    assert not os.path.exists("out/model.pt")


@without_report
def test_a_launchers_own_handler_stays_in_charge(pause):
    earlier = signal.signal(signal.SIGTERM, lambda *_: Path("go").touch())
    try:
        job = pause(*JOB)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    os.kill(job.pid, signal.SIGTERM)
    assert job.finish()[0] == 0
    assert os.path.exists("out/model.pt")


@without_report
def test_a_signal_ends_a_sweep_and_the_advice_finishes_it(run, pause):
    run("train", "-m", *TABLE, *QUICK, "seed=5,6")
    sweep = ("train", "-m", *JOB[1:], "seed=0,1", "overwrite=true")
    job = pause(*sweep)
    os.kill(job.pid, signal.SIGTERM)
    status, _, (line,) = job.finish()
    assert (status, line[-26:]) == (143, "resume=true output_dir=out")
    assert "1 jobs, 0 of them finished" in run("collect", "sweep_dir=out")
    run(*sweep, "resume=true")
    assert [load(f"out/{number}/model.pt").seed for number in range(2)] == [0, 1]


def test_a_signal_among_the_last_writes_lets_them_all_land(start, monkeypatch):
    replace = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *a: [replace(*a), signal.raise_signal(signal.SIGTERM)]
    )
    assert start("train", *TABLE, *QUICK).finish()[0] == 143
    assert {"metrics.json", "model.pt", "report.html", "job.json"} <= set(os.listdir("out"))


def test_a_job_that_is_killed_in_a_launchers_pool_is_one_line(refusal, monkeypatch):
    def broken(*_, **__):
        raise BrokenProcessPool

    monkeypatch.setattr("joblib.Parallel.__call__", broken)
    line = refusal("train", "-m", *TABLE, "hydra/launcher=joblib")
    assert line.endswith("resume=true and the same output_dir.")


@without_report
@pytest.mark.parametrize("resumes", [True, False])
def test_slurm_requeues_a_job_that_will_resume(run, start, pause, resumes):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked.txt\n')
    os.chmod("scontrol", 0o755)
    cluster = SLURM | {"PATH": os.getcwd()}
    job = pause(*JOB, *LEARNED, f"resume={resumes}", **cluster)
    os.kill(job.pid, signal.SIGUSR1)
    assert job.finish()[0] == 128 + signal.SIGUSR1
    assert not list(Path().rglob("hpc_ckpt*"))
    if not resumes:
        assert not os.path.exists("asked.txt")
        return
    assert Path("asked.txt").read_text() == "requeue 4711\n"
    Path("out/hpc_ckpt_1.ckpt").write_text("as release 1 left one")
    assert start(*JOB, *LEARNED, "resume=true", **cluster).finish()[0] == 0
    run(*JOB, *LEARNED, "output_dir=whole")
    assert_same_result("out", "whole")


@without_report
def test_a_second_run_into_one_folder_is_refused(pause, refusal):
    job = pause(*JOB)
    for more in ([], ["overwrite=true"], ["resume=true"]):
        assert "Another run is using out" in refusal(*JOB, *more)
    Path("go").touch()
    assert job.finish()[0] == 0


@without_report
def test_a_second_sweep_cannot_reach_the_finished_jobs_of_the_first(run, pause, refusal):
    sweep = ("train", "-m", *JOB[1:])
    run(*sweep, "seed=0")
    job = pause(*sweep, "seed=0,1", "resume=true")
    assert "Another run is using out." in refusal(*sweep, "seed=5,6", "overwrite=true")
    Path("go").touch()
    assert job.finish()[0] == 0
    assert "Wrote 2 jobs, 2 of them finished" in run("collect", "sweep_dir=out")
    assert load("out/0/model.pt").seed == 0


@without_report
def test_a_file_system_without_locks_gets_a_warning(run, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="out cannot be locked"):
        assert "The results are in" in run(*JOB)


@contextmanager
def room_for(num_bytes):
    """Makes the system refuse to write more than this to any file, as it does on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (num_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def files_in_out():
    return {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def test_a_full_disk_is_one_line_with_the_path_and_loses_nothing(run, refusal, monkeypatch):
    run(*JOB)
    before, again = files_in_out(), (*JOB, "overwrite=true", "seed=1")
    for room, overrides, place in (
        (3000, ["logger=none"], "out/last.ckpt"),
        (3000, ["logger=none", "checkpoint_seconds=99"], "out/report.html"),
        (1, ["checkpoint_seconds=99"], "out/logs"),
    ):
        with room_for(room):
            line = refusal(*again, *overrides)
        assert line.startswith(f"error: Cannot write to {place} (File too large).")
        assert files_in_out() == before

    outcomes = iter([None, None, OSError(errno.ENOSPC, "No space left on device")])

    def full_at_the_third_file(_):
        if error := next(outcomes):
            raise error

    monkeypatch.setattr(os, "fsync", full_at_the_third_file)
    assert "No space" in refusal(*again, "checkpoint_seconds=99")
    assert files_in_out() == before


def test_a_failed_write_keeps_the_checkpoint_before_it(pause, refusal):
    pause(*JOB).kill()
    before = files_in_out()
    with room_for(3000):
        assert refusal(*JOB, "resume=true").endswith("resume=true output_dir=out")
    assert files_in_out() == before


def task_of(count, number=0, **more):
    """The variables that srun sets for one of `count` tasks on this machine."""
    ours = dict(NTASKS=count, PROCID=number, LOCALID=number, NODEID=0, NODELIST="127.0.0.1")
    return SLURM | {f"SLURM_{name}": str(value) for name, value in (ours | more).items()}


@without_report
def test_a_job_of_one_process_runs_and_stops_in_an_allocation_of_several_tasks(start, pause):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked.txt\n')
    os.chmod("scontrol", 0o755)
    job = pause(*JOB, "resume=true", **task_of(4), PATH=os.getcwd())
    status, _, (line,) = start(*JOB, "resume=true", **task_of(4, 1)).finish()
    assert (status, line[:31]) == (2, "error: Another run is using out")
    os.kill(job.pid, signal.SIGUSR1)
    assert job.finish()[0] == 128 + signal.SIGUSR1
    assert Path("asked.txt").read_text() == "requeue 4711\n"
    assert start(*JOB, "resume=true", **task_of(4)).finish()[::2] == (0, [])


@without_report
def test_a_later_task_with_a_folder_of_its_own_keeps_its_logs(start, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # as Lightning reads it when it is imported
    assert start(*JOB, **task_of(4, 2)).finish()[0] == 0
    assert list(Path("out/logs").rglob("metrics.csv"))


@pytest.mark.parametrize(
    "variables", [task_of(1), task_of(2), task_of(4, NTASKS_PER_NODE=2, NNODES=2)]
)
def test_tasks_that_do_not_match_the_processes_are_one_line(refusal, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    line = refusal("train", *TABLE, "trainer=ddp", "trainer.accelerator=cpu")
    assert "srun --nodes=1 --ntasks-per-node=2" in line
    assert not os.path.exists("out")


@without_report
@pytest.mark.parametrize(
    "tasks",
    [
        [task_of(2, number, NTASKS_PER_NODE=2) for number in range(2)],
        [task_of(1, JOB_ID=7 + number, ARRAY_JOB_ID=7, ARRAY_TASK_ID=number) for number in (0, 1)],
    ],
    ids=["srun", "array"],
)
def test_a_late_task_does_not_overwrite_what_another_has_finished(start, tasks):
    job = ("train", *TABLE, *QUICK, "overwrite=true")
    assert start(*job, **tasks[0]).finish()[0] == 0
    before = files_in_out()
    status, _, (line,) = start(*job, "seed=1", **tasks[1]).finish()
    assert (status, files_in_out()) == (2, before)
    assert "its own output_dir" in line
    assert start(*job, "seed=1", **tasks[1], SLURM_STEP_ID="1").finish()[0] == 0


@pytest.mark.parametrize(
    ("arguments", "status", "num_models"),
    [
        (("train", *TABLE, *QUICK), 0, 1),
        (("train", "-m", *TABLE, *QUICK, "seed=0,1"), 0, 2),
        (("predict", "--help"), 0, 0),
        (("--help",), 0, 0),
        (("collect", "sweep_dir=absent"), 2, 0),
    ],
)
@without_report
def test_a_closed_pipe_changes_no_ending(start, monkeypatch, arguments, status, num_models):
    def closed_pipe(*_, **__):
        reader, writer = os.pipe()
        os.close(reader)
        return open(writer, "w", buffering=1)

    monkeypatch.setattr(os, "fdopen", closed_pipe)  # which gives the command its two streams
    assert start(*arguments).finish()[0] == status
    assert len(list(Path().rglob("model.pt"))) == num_models


@without_report
def test_only_the_first_task_says_that_a_job_has_finished(start):
    job = (*JOB, "resume=true", "trainer=ddp", "trainer.accelerator=cpu")
    assert start(*job, **LOOPBACK).finish()[0] == 0
    for number in range(2):
        task = task_of(2, number, NTASKS_PER_NODE=2)
        status, printed, _ = start(*job, **task, **LOOPBACK).finish()
        assert (status, "already finished" in printed) == (0, number == 0)
