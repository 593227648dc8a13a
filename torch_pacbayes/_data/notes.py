"""What a command prints of the way in which a table's columns became features."""

from collections.abc import Iterable, Mapping

from .._frames.encoder import Encoded, Encoder
from .._support.messages import listed


def encoder_notes(encoder: Encoder, aside: Mapping[str, list[str]]) -> list[str]:
    """The categories and the units, and the columns that were set `aside`, by reason."""
    notes = [
        f"Encoded {name!r} as {len(shares)} categories: {listed(list(shares))}."
        for name, shares in encoder.shares.items()
    ]
    notes += [f"{name!r} is in {unit}." for name, unit in encoder.units.items() if unit]
    return notes + [f"Set aside as {why}: {_all(names)}." for why, names in aside.items() if names]


def encoding_notes(encoded: Encoded) -> list[str]:
    filled = f"Filled {sum(encoded.filled.values())} gap(s) with the training median"
    return [*encoded.doubts, *([f"{filled}, in {_all(encoded.filled)}."] if encoded.filled else [])]


def _all(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
