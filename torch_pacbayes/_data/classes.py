"""A job's labels as a column of categories, whose codes are the numbers that `loss` takes."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from .._inputs.arrays import as_responses, check_finite
from .._inputs.labels import Labels


def as_classes(y: Any, counted: np.ndarray, known: list[Any] | None = None) -> pd.Categorical:
    """The labels `y`, in the classes of the `counted` rows (a mask), or else in `known` ones."""
    labels = Labels(known)
    numbers = labels.numbered(y).cpu()
    numbers = as_responses(numbers, len(counted)).view(len(counted), -1)
    check_finite(numbers, "y", is_absent=torch.from_numpy(~counted))
    present, codes = numbers[torch.from_numpy(counted)], np.full(len(counted), -1)
    classes, indices = (
        labels.classes(present) if known is None else (known, labels.indices(present))
    )
    codes[counted] = indices.numpy()
    return pd.Categorical.from_codes(codes.tolist(), pd.Index(classes, dtype=object))
