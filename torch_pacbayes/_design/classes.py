"""A classifier's training rows: their classes, and their weights as counts."""

from dataclasses import dataclass

from torch import Tensor

from .._inputs.labels import Label, Labels
from .rows import NumberedRows, weights_of
from .statistics import Outputs


@dataclass(frozen=True)
class Classes:
    labels: tuple[Label, ...]  # sorted
    y: Tensor  # (K, n) from `Outputs`
    counts: Tensor  # (n,) how many rows each stands for

    @classmethod
    def of(cls, rows: NumberedRows, labels: Labels, outputs: Outputs) -> "Classes":
        classes, indices = labels.classes(rows.batch.y)
        return cls(
            classes, outputs(classes, indices).T.double().contiguous(), weights_of(rows.batch)
        )

    @property
    def weights(self) -> Tensor:
        """The counts over their mean, under which features are scaled as repeated rows would be."""
        return self.counts / self.counts.mean()
