"""The command `python -m torch_pacbayes.collect`, which makes a table and a figure of a sweep.

Its settings are `conf/collect.yaml` and the overrides on the command line. The work itself is in
`_cli/collect_job.py`.
"""

from pathlib import Path

from omegaconf import DictConfig

from ._cli.command import freeze_libraries, run_command

__all__: list[str] = []


def _outputs(config: DictConfig) -> dict[str, object]:
    """Return the paths of the table and the figure by key. No two jobs of a sweep may share one."""
    figure = config.figure_path or Path(str(config.output_path)).with_suffix(".svg")
    return {"output_path": config.output_path, "figure_path": figure}


def _collect(config: DictConfig) -> None:
    """Run the command on one config. The import is late, so that --help and a typo are quick."""
    from ._cli.collect_job import collect

    freeze_libraries()  # keeps the garbage collector from scanning what was just imported
    collect(config)


if __name__ == "__main__":
    run_command(_collect, "collect", _outputs)
