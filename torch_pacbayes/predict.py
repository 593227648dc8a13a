"""`python -m torch_pacbayes.predict`: predictions and intervals for the rows of a table."""

from pathlib import Path

import pandas as pd
import torch
from omegaconf import DictConfig

from ._data.table import read_table
from ._data.writing import write_csv
from ._modules.saving import load
from ._runs.command import instantiate, run_command

__all__: list[str] = []


@torch.no_grad()
def _predict(config: DictConfig) -> None:
    model = load(str(config.model_path), dictionary=instantiate(config.dictionary))
    table = read_table(config.data.path)
    lower, upper = model.predict_interval(table, config.level)
    results = {"prediction": model(table), "lower": lower, "upper": upper}

    count = lower[0].numel()
    targets = model._require_fit().layout.target_names or range(count)
    suffixes = [f"_{target}" for target in targets] if count > 1 else [""]
    columns = {
        name + suffix: values.reshape(len(table), count)[:, position].numpy()
        for position, suffix in enumerate(suffixes)
        for name, values in results.items()
    }
    write_csv(pd.DataFrame(columns), Path(str(config.output_path)))
    print(f"Wrote {len(table)} predictions to {config.output_path}")


if __name__ == "__main__":
    run_command(_predict, "predict")
