"""Data that meets the theorems' conditions, and whose risk is known in closed form."""

from dataclasses import dataclass

import numpy as np

NOISE_BOUND = 3**0.5  # uniform noise of unit variance


@dataclass(frozen=True)
class Signs:
    """Features ±1, and `sparsity` coefficients of 1.

    Features come in groups of `copies` that each differ from a common sign with probability
    `flip`. With no flips they are duplicates, and the restricted eigenvalue is zero.
    """

    num_samples: int
    num_features: int
    sparsity: int
    copies: int = 1
    flip: float = 0.0

    @property
    def truth(self) -> np.ndarray:
        theta = np.zeros(self.num_features)
        theta[: self.sparsity * self.copies : self.copies] = 1
        return theta

    def design(self, generator: np.random.Generator) -> np.ndarray:
        common = generator.choice([-1.0, 1.0], (self.num_samples, self.num_features // self.copies))
        x = common.repeat(self.copies, axis=1)
        return np.where(generator.random(x.shape) < self.flip, -x, x)

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        generator = np.random.default_rng(seed)
        x = self.design(generator)
        return x, x @ self.truth + generator.uniform(-NOISE_BOUND, NOISE_BOUND, len(x))

    def excess_risk(self, theta: np.ndarray) -> float:
        error, shared = np.asarray(theta) - self.truth, (1 - 2 * self.flip) ** 2
        group_sums = error.reshape(-1, self.copies).sum(1)
        return float(shared * group_sums @ group_sums + (1 - shared) * error @ error)
