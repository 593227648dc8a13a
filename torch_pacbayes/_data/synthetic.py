"""The simulations of `datasets` as the rows of a command-line job.

Configs and checkpoints name `sparse_linear` and `friedman` by their path, so neither may move.
"""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from .. import datasets
from .split import Rows, Split


def sparse_linear(**settings: Any) -> Split:
    """Simulate a sparse linear problem, with the `settings` of `datasets.sparse_linear`."""
    return _split(datasets.sparse_linear, settings)


def friedman(**settings: Any) -> Split:
    """Simulate Friedman's first problem, with the `settings` of `datasets.friedman`."""
    return _split(datasets.friedman, settings)


def _split(simulate: Callable[..., datasets.Simulation], settings: dict[str, Any]) -> Split:
    """Call `simulate(**settings)`, and return its rows as the columns x0, x1, … and y.

    An error from the simulation names Python arguments, such as `sparsity`. On the command line
    each is a key such as `data.sparsity`, so it gets that prefix. `seed` is a top-level key.
    """
    try:
        data = simulate(**settings)
    except ValueError as error:
        keys = "|".join(settings.keys() - {"seed"})
        raise ValueError(re.sub(rf"\b({keys})\b", r"data.\1", str(error))) from None
    train, test = (
        Rows(pd.DataFrame(x.numpy(), copy=False).add_prefix("x"), pd.DataFrame({"y": y.numpy()}))
        for x, y in ((data.x, data.y), (data.x_test, data.y_test))
    )
    theta = None if data.coefficients is None else data.coefficients.numpy()
    return Split(train, test, test_signal=data.signal_test.numpy(), true_coefficients=theta)
