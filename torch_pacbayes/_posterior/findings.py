"""What the check of the model found, as it is stored and as it is told."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._support.messages import listed


@dataclass(frozen=True)
class Finding:
    """One way in which the data do not suit the model."""

    kind: str
    fault: str
    rows: tuple[int, ...]  # that show it, the worst first, as numbered in `NumberedRows`
    remedy: str

    def message(self, labels: Sequence[object] | None = None, counting: str = "") -> str:
        """The warning. It names the rows by their `labels`, which follow `counting`, if given."""
        if not self.rows:
            return f"{self.fault} {self.remedy}"
        named = listed(self.rows if labels is None else [labels[row] for row in self.rows])
        place = f"{'row' if len(self.rows) == 1 else 'rows'} {named}"
        return f"{self.fault} See {place} {counting or '(counting from 0)'}. {self.remedy}"
