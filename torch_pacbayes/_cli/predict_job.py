"""The job of `predict`: load a saved model, and write its predictions for the rows of a table.

The table's columns are matched to the model's inputs by name, and encoded as they were in training.
The output has one row for each row of the table.

A model's *dictionary* is the module that maps its inputs to features. A saved file cannot rebuild
one that is of the user's own class, so the config's `dictionary` key must describe it again.
"""

from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig

from .._data.table import features_of
from .._inputs.arrays import Encoded
from .._inputs.frame_encoder import Encoder
from .._modules.aggregator import Aggregator, fitted_of
from .._modules.gibbs import GibbsAggregator, probabilities_and_sets
from .._modules.saving import load
from .._report.tables import write_csv
from .command import instantiate, plain
from .roles import trying_rows

_IN_PYTHON = "For images, tokens and the like, use torch_pacbayes.load in Python."


@torch.no_grad()
def predict(config: DictConfig) -> None:
    """Predict the table `data.path` with the model `model_path`, and write `output_path`."""
    output, inputs = Path(str(config.output_path)), (config.data.path, config.model_path)
    if output.resolve() in (Path(str(path)).resolve() for path in inputs):
        raise ValueError(f"{output} is an input, and would be lost. Choose another output_path.")
    model = load(Path(str(config.model_path)), dictionary=instantiate(config.dictionary))
    fitted = fitted_of(model)
    if fitted.num_inputs == 0:  # the x of its fit was no single tensor, and so had no columns
        raise ValueError(f"The model takes a dict or a tuple, and no table. {_IN_PYTHON}")
    # A model that was fitted on plain numbers has no encoder, and takes its columns as they are.
    names = list(fitted.layout.input_names or (f"x{j}" for j in range(fitted.num_inputs)))
    encoder = Encoder(**(fitted.layout.encoder or {"order": names}))
    features, notes = features_of(encoder, **plain(config.data))  # reads the file, and encodes it
    with trying_rows(model.dictionary, _IN_PYTHON):  # one line if a module of the user's fails
        make_columns = _classes if fitted.summary.classes else _intervals
        columns = make_columns(model, features, config.level)
    write_csv(pd.DataFrame(columns), output)
    print(*notes, f"Wrote {len(features.features)} predictions to {output}", sep="\n")


def _intervals(model: Aggregator, features: Encoded, level: float) -> dict[str, Any]:
    """Return a regression's columns: `prediction`, and the `lower` and `upper` bound at `level`.

    If y had several columns, each of them gets these three, with its name as a suffix.
    """
    lower, upper = model.predict_interval(features, level)
    results = {"prediction": model(features), "lower": lower, "upper": upper}
    count = lower[0].numel()
    responses = fitted_of(model).layout.response_names or range(count)
    suffixes = [f"_{response}" for response in responses] if count > 1 else [""]
    return {
        name + suffix: values.reshape(-1, count)[:, position].numpy()
        for position, suffix in enumerate(suffixes)
        for name, values in results.items()
    }


def _classes(model: Aggregator, features: Encoded, level: float) -> dict[str, Any]:
    """Return a classifier's columns: the likeliest class, and each class's probability.

    After a conformal calibration, further columns say whether each class is in the row's prediction
    set, which holds the true class with the probability `level`.
    """
    assert isinstance(model, GibbsAggregator)
    if fitted_of(model).summary.scores is None:  # these are a conformal calibration's scores
        results = {"probability": model.predict_proba(features)}
    else:
        probabilities, sets = probabilities_and_sets(model, features, level)
        results = {"probability": probabilities, "in_set": sets.bool()}
    classes = model.classes
    return {"prediction": classes[results["probability"].argmax(1).numpy()]} | {
        f"{name}_{label}": values[:, position].numpy()
        for name, values in results.items()
        for position, label in enumerate(classes)
    }
