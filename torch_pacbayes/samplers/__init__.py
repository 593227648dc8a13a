"""The ways to compute a posterior. Pass one as `sampler=`, or pass its name for its defaults."""

from ._exact import Exact
from ._langevin import ProjectedLangevin
from ._sgld import SGLD
from ._subsets import Subsets

__all__ = ["SGLD", "Exact", "ProjectedLangevin", "Subsets"]
