"""Random numbers from a stream for each chain, so that no draw depends on the threads.

A stream is SplitMix64 (Steele, Lea and Flood, 2014), whose whole state is one integer. The run's
generator seeds it at every step, so a checkpoint holds nothing of it. Making as many NumPy
generators would take longer than a small step.
"""

import math

import numpy as np

from ..records import Scalars
from .compiling import compiled

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@compiled
def uniform(chain: Scalars) -> float:
    """A draw from the open interval (0, 1)."""
    bits = chain.stream = chain.stream + _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    bits ^= bits >> np.uint64(31)
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def exponential(chain: Scalars) -> float:
    """A draw with mean 1."""
    return -math.log(uniform(chain))


@compiled
def normal(chain: Scalars) -> float:
    """A standard normal draw, by the polar method."""
    while True:
        x, y = 2 * uniform(chain) - 1, 2 * uniform(chain) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@compiled
def gamma(chain: Scalars, shape: float) -> float:
    """A Gamma(shape, rate 1) draw, as in Marsaglia and Tsang (2000)."""
    # The method needs a shape of at least 1, and Gamma(a) is Gamma(a + 1)·U^(1/a).
    factor = 1.0
    if shape < 1:
        factor, shape = math.exp(-exponential(chain) / shape), shape + 1
    mode = shape - 1 / 3
    while True:
        x = normal(chain)
        root = 1 + x / math.sqrt(9 * mode)
        cube = root * root * root
        if cube > 0 and -exponential(chain) < x * x / 2 + mode * (1 - cube + math.log(cube)):
            return factor * mode * cube


@compiled
def choice(chain: Scalars, odds: np.ndarray, total: float) -> int:
    """An index drawn by its `odds`, or −1 with the share of `total` that those leave."""
    remaining = uniform(chain) * total
    for index in range(len(odds)):
        remaining -= odds[index]
        if remaining < 0:
            return index
    return -1
