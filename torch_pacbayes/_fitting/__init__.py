"""The steps of a fit, which the aggregators, `functional` and the commands share."""

from .._checking import check_calibration, check_model
from .._design.design import prepare_design
from .._posterior.summary import summarize
from .sampling import Sampling, run_sampler
from .targets import make_targets

__all__ = [
    "Sampling",
    "check_calibration",
    "check_model",
    "make_targets",
    "prepare_design",
    "run_sampler",
    "summarize",
]
