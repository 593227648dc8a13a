"""Find features by index, name or mask."""

from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

_MOST_NAMES_SHOWN = 5


def find_features(wanted: Any, names: Sequence[str], key: str = "features") -> list[int]:
    """The positions in `names` of what the user gave as the argument `key`."""
    wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    wanted = [wanted] if isinstance(wanted, str | int) else list(wanted)
    if len(wanted) == len(names) and all(isinstance(each, bool | np.bool_) for each in wanted):
        return [position for position, chosen in enumerate(wanted) if chosen]
    known = {name: position for position, name in enumerate(names)} if wanted else {}

    def find(feature: Any) -> int:
        if isinstance(feature, str) and feature in known:
            return known[feature]
        is_index = isinstance(feature, Integral) and not isinstance(feature, bool)
        if is_index and -len(names) <= int(feature) < len(names):
            return int(feature) % len(names)
        raise ValueError(
            f"There is no feature {feature!r}. In {key}, give an index below {len(names)}, or a "
            f"name such as {suggestions(str(feature), names)}."
        )

    return [find(feature) for feature in wanted]


def suggestions(name: str, names: Sequence[str]) -> str:
    """The names that may have been meant, for a message."""
    return listed(get_close_matches(name, names) or names)


def listed(names: Sequence[object]) -> str:
    """The first few names, for a message."""
    rest = len(names) - _MOST_NAMES_SHOWN
    return ", ".join(map(repr, names[:_MOST_NAMES_SHOWN])) + (f" and {rest} more" * (rest > 0))
