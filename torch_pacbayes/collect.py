"""`python -m torch_pacbayes.collect`: a table and a figure of the jobs of a sweep."""

from pathlib import Path

from omegaconf import DictConfig

from ._cli.command import freeze_libraries, run_command

__all__: list[str] = []


def _outputs(config: DictConfig) -> dict[str, object]:
    figure = config.figure_path or Path(str(config.output_path)).with_suffix(".svg")
    return {"output_path": config.output_path, "figure_path": figure}


def _collect(config: DictConfig) -> None:
    from ._cli.collect_job import collect  # late, so that --help and a typo need not wait for it

    freeze_libraries()
    collect(config)


if __name__ == "__main__":
    run_command(_collect, "collect", _outputs)
