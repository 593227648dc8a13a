"""The simulations as the rows of a job. Checkpoints and configs name these functions' path."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from .. import datasets
from .split import Rows, Split


def sparse_linear(**settings: Any) -> Split:
    return _split(datasets.sparse_linear, settings)


def friedman(**settings: Any) -> Split:
    return _split(datasets.friedman, settings)


def _split(simulate: Callable[..., datasets.Simulation], settings: dict[str, Any]) -> Split:
    try:
        data = simulate(**settings)
    except ValueError as error:  # on a command line the arguments are keys of `data`
        keys = "|".join(settings.keys() - {"seed"})
        raise ValueError(re.sub(rf"\b({keys})\b", r"data.\1", str(error))) from None
    train, test = (
        Rows(pd.DataFrame(x.numpy(), copy=False).add_prefix("x"), pd.DataFrame({"y": y.numpy()}))
        for x, y in ((data.x, data.y), (data.x_test, data.y_test))
    )
    theta = None if data.coefficients is None else data.coefficients.numpy()
    return Split(train, test, test_signal=data.signal_test.numpy(), true_coefficients=theta)
