"""`python -m torch_pacbayes.predict`: predictions and intervals for the rows of a table."""

from pathlib import Path

import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf

from ._data.encoding import Encoding
from ._data.table import features_of
from ._data.writing import write_csv
from ._modules.aggregator import Aggregator
from ._modules.saving import load
from ._runs.command import instantiate, is_sweep, plain, run_command

__all__: list[str] = []


@torch.no_grad()
def _predict(config: DictConfig) -> None:
    output, inputs = Path(str(config.output_path)), (config.data.path, config.model_path)
    if output.resolve() in (Path(str(path)).resolve() for path in inputs):
        raise ValueError(f"{output} is an input, and would be lost. Choose another output_path.")
    if is_sweep() and not OmegaConf.is_interpolation(config, "output_path"):
        raise ValueError("Each job would write the same file. Put the swept key in output_path.")
    model = load(Path(str(config.model_path)), dictionary=instantiate(config.dictionary))
    table, notes = features_of(_encoding_of(model), **plain(config.data))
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
    write_csv(pd.DataFrame(columns), output)
    print(*notes, f"Wrote {len(table)} predictions to {output}", sep="\n")


def _encoding_of(model: Aggregator) -> Encoding:
    """A model that was fitted in Python takes its columns as they are."""
    if model._fitted is None:
        raise ValueError("The model was saved before it was fitted. Fit it, and save it again.")
    if model._fitted.encoding:
        return Encoding(**model._fitted.encoding)
    layout = model._fitted.layout
    return Encoding(list(layout.input_names or (f"x{j}" for j in range(model._fitted.num_inputs))))


if __name__ == "__main__":
    run_command(_predict, "predict")
