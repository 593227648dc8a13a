"""`python -m torch_pacbayes.collect`: a table and a figure of the jobs of a sweep."""

from omegaconf import DictConfig

from ._runs.command import freeze_libraries, run_command

__all__: list[str] = []

_OUTPUTS = "output_path", "figure_path"


def _collect(config: DictConfig) -> None:
    from ._commands.collect import collect  # late, so that --help and a typo need not wait for it

    freeze_libraries()
    collect(config)


if __name__ == "__main__":
    run_command(_collect, "collect", lambda c: {key: c[key] for key in _OUTPUTS if c[key]})
