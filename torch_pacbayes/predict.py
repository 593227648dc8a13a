"""`python -m torch_pacbayes.predict`: predictions and intervals for the rows of a table."""

from omegaconf import DictConfig

from ._cli.command import freeze_libraries, run_command

__all__: list[str] = []


def _predict(config: DictConfig) -> None:
    from ._cli.predict_job import predict  # late, so that --help and a typo need not wait for it

    freeze_libraries()
    predict(config)


if __name__ == "__main__":
    run_command(_predict, "predict", lambda config: {"output_path": config.output_path})
