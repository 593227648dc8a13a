"""The settings that a warning may name: those that suit y, and are not yet in use."""

from dataclasses import dataclass

from .._posterior.summary import Summary

ROBUST, LOG = 'likelihood="robust"', 'target_transform="log"'
GAUSSIAN = 'likelihood="gaussian"'
BERNOULLI, CATEGORICAL = 'likelihood="bernoulli"', 'likelihood="categorical"'
CONFORMAL = 'For intervals that hold, use calibrate(x, y, method="conformal") on held-out rows.'


@dataclass(frozen=True)
class Remedies:
    is_robust: bool
    may_take_log: bool

    @classmethod
    def of(cls, summary: Summary, t: int) -> "Remedies":
        is_positive = bool(summary.responses.low[t] > 0)
        is_robust = summary.estimates[t].outlier_probability is not None
        return cls(is_robust, is_positive and not summary.takes_log)

    def advice(self, *, robust: bool = False, log: bool = False) -> str:
        """Those of the two settings that are asked for and open, and then conformal intervals."""
        options = (LOG, log and self.may_take_log), (ROBUST, robust and not self.is_robust)
        settings = " or ".join(setting for setting, is_open in options if is_open)
        return f"Fit with {settings}. {CONFORMAL}" if settings else CONFORMAL


def as_overrides(remedy: str, is_conformal: bool) -> str:
    """A `remedy` as a user of `train` would type it."""
    for setting in (ROBUST, GAUSSIAN, BERNOULLI, CATEGORICAL, LOG):
        remedy = remedy.replace(setting, "model." + setting.replace('"', ""))
    advice = "For intervals that hold, use calibration=conformal."
    return remedy.replace(CONFORMAL, "Conformal intervals still hold." if is_conformal else advice)
