"""The command `python -m torch_pacbayes.predict`, which predicts a table with a saved model.

Its settings are `conf/predict.yaml` and the overrides on the command line. The work itself is in
`_cli/predict_job.py`.
"""

from omegaconf import DictConfig

from ._cli.command import freeze_libraries, run_command

__all__: list[str] = []


def _predict(config: DictConfig) -> None:
    """Run the command on one config. The import is late, so that --help and a typo are quick."""
    from ._cli.predict_job import predict

    freeze_libraries()  # keeps the garbage collector from scanning what was just imported
    predict(config)


if __name__ == "__main__":
    run_command(_predict, "predict", lambda config: {"output_path": config.output_path})
