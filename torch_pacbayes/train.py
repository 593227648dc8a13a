"""The command `python -m torch_pacbayes.train`, which fits a model and writes its results.

Its settings are `conf/config.yaml` and the overrides on the command line. Hydra makes one config of
them, or with -m a sweep of several, and calls `_train` for each. One such call is a *job*. The work
itself is in `_cli/train_job.py`.
"""

import sys

from omegaconf import DictConfig

from ._cli.command import freeze_libraries, is_first_process, run_command
from ._cli.folder import RunFolder, locate

__all__: list[str] = []

_ARGUMENTS = sys.argv[1:]  # read here, since a launcher may run a job in another process


def _train(config: DictConfig) -> float | None:
    """Run one job in its folder, and return its test error, or None if it has no test rows.

    A sweeper minimizes that error. When the job ends, the folder's context frees any lock on it,
    and adds to an interruption the advice on how to resume.
    """
    with RunFolder(config, _ARGUMENTS) as folder:
        if is_first_process():
            print(f"Starting the job in {folder.path}", flush=True)
        from ._cli.train_job import train  # late, since torch and Lightning take seconds to load

        freeze_libraries()  # keeps the garbage collector from scanning what was just imported
        return train(config, folder)


if __name__ == "__main__":
    run_command(
        _train,
        "config",
        outputs=lambda config: {"output_dir": locate(config)[0]},
        if_stopped="To go on, give it resume=true and the same output_dir.",
    )
