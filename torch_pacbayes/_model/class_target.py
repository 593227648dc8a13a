"""Classes: P(y | x) is the sigmoid of one logit, or the softmax of one for each class.

Each logit has its own support, slab, radius and spike, and all share τ. Where the classes can be
separated only the prior holds the coefficients, so its tails are lighter than in regression: R is
Pareto(3, R₀), and the flat part is normal.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._design.compression import Gathered
from .._design.statistics import Classes
from .._inputs.labels import Label
from .._support.messages import listed
from .cross_entropy import CrossEntropy
from .target import Likelihood

LEAST_RADIUS, RADIUS_TAIL = 4.0, 3.0  # R₀ on standardized features, and ν
_FLAT_DEVIATION = 10.0  # of the intercept, and of each always-included direction, in logits


def cross_entropy(rows: Gathered, classes: Classes, used: Tensor, power: float) -> CrossEntropy:
    """The likelihood to a `power`, on the flat part and on the compressed rows that are `used`."""
    basis = torch.cat([rows.flat, rows.basis[:, used]], dim=1).T / classes.weights.sqrt()
    flat = torch.eye(len(basis), rows.flat.shape[1], dtype=basis.dtype, device=basis.device)
    flat /= _FLAT_DEVIATION * math.sqrt(basis.shape[1])
    return CrossEntropy(basis.contiguous(), classes.y, power * classes.counts[None, None], flat)


def _second_class(classes: Sequence[Label], indices: Tensor) -> Tensor:
    if len(classes) > 2:
        raise ValueError(
            f'likelihood="bernoulli" takes two classes, but y has {len(classes)}: '
            f'{listed(classes)}. Use likelihood="categorical" (in train, '
            "model.likelihood=categorical)."
        )
    return indices[:, None]


def _each_class(classes: Sequence[Label], indices: Tensor) -> Tensor:
    return one_hot(indices, len(classes))


# A working response of zeros leaves the logits uncentred and unscaled.
BERNOULLI = Likelihood(working_response=torch.zeros_like, outputs=_second_class)
CATEGORICAL = Likelihood(working_response=torch.zeros_like, outputs=_each_class)
