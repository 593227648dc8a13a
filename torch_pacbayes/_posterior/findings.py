"""What the check of the model found, as it is stored and as it is told."""

from dataclasses import dataclass

from .._support.messages import listed

HELD_OUT_OUTLIERS = "held_out_outliers"
"""The one kind whose rows are those of the calibration, and not those of the fit."""


@dataclass(frozen=True)
class Finding:
    """One way in which the data do not suit the model."""

    kind: str
    fault: str
    rows: tuple[int, ...]  # that show it, the worst first, as numbered in `NumberedRows`
    remedy: str

    def message(self, counting: str = "(counting from 0)") -> str:
        """The warning, with `counting` after the rows' numbers."""
        if not self.rows:
            return f"{self.fault} {self.remedy}"
        place = f"{'row' if len(self.rows) == 1 else 'rows'} {listed(self.rows)}"
        return f"{self.fault} See {place} {counting}. {self.remedy}"
