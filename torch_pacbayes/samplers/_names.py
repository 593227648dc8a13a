"""The names by which users, configs and saved files refer to samplers."""

from ._base import Sampler
from ._exact import Exact
from ._langevin import ProjectedLangevin
from ._sgld import SGLD
from ._subsets import Subsets

SAMPLERS: dict[str, type[Sampler]] = {
    "langevin": ProjectedLangevin,
    "sgld": SGLD,
    "subsets": Subsets,
    "exact": Exact,
}


def resolve_sampler(sampler: str | Sampler) -> Sampler:
    """The sampler itself, or the named one with its defaults."""
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]()
    raise ValueError(
        f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, or a sampler object such as "
        f"ProjectedLangevin(), but got {sampler!r}."
    )
