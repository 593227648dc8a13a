"""The time from each command to its first line of output and to its end, beside `import torch`."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd

from .study import Settings, report, run_study

PEER = "import torch"
COMMANDS = {
    PEER: ["-c", "import torch; print()"],
    "train --help": ["-m", "torch_pacbayes.train", "--help"],
    "train": ["-m", "torch_pacbayes.train", "output_dir=out", "overwrite=true"],
    "predict": ["-m", "torch_pacbayes.predict", "model_path=out/model.pt", "data.path=new.npy"],
    "collect": ["-m", "torch_pacbayes.collect", "sweep_dir=out"],
}


@dataclass
class Startup(Settings):
    repeats: int = 7


def seconds(arguments: list[str], folder: str, threads: int) -> dict[str, float]:
    # Unbuffered, so that a line arrives when it would on a terminal.
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONUNBUFFERED": "1"}
    start = perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        first_line = perf_counter() - start
        process.communicate()
    if process.returncode:
        raise SystemExit(f"{' '.join(arguments)} has failed.")
    return {"first_line": first_line, "end": perf_counter() - start}


def study(settings: Startup, folder: Path) -> None:
    names = list(COMMANDS)[: 2 if settings.quick else None]
    with TemporaryDirectory() as place:
        np.save(f"{place}/new.npy", np.random.default_rng(0).standard_normal((100, 500)))
        runs = pd.DataFrame(
            {"command": name} | seconds(COMMANDS[name], place, settings.threads)
            for _ in range(1 if settings.quick else settings.repeats)
            for name in names
        )
    medians = runs.groupby("command", sort=False).median()
    ratios = (medians / medians.loc[PEER, "end"]).add_suffix("_over_import")
    report(medians.join(ratios), folder, "startup", bars=["first_line", "end"])


if __name__ == "__main__":
    run_study(study, Startup())
