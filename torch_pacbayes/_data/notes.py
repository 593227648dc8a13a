"""What a command prints of the way in which a table's columns became features."""

from collections.abc import Mapping

from .._frames.encoder import Encoded, Encoder
from .._support.messages import first_notes, listed, quoted

MOST_COLUMNS_SHOWN = 10  # in a list of those that the user may have to act on


def encoder_notes(encoder: Encoder, aside: Mapping[str, list[str]]) -> list[str]:
    """Describe the categories and the units, and the columns that were set `aside`, by reason."""
    categories = [
        f"Encoded {quoted(name)} as {len(shares)} categories: {listed(list(shares))}."
        for name, shares in encoder.shares.items()
    ]
    unused = [
        f"Set aside as {why}: {listed(names, MOST_COLUMNS_SHOWN)}."
        for why, names in aside.items()
        if names
    ]
    return first_notes(categories) + unit_notes(encoder.units) + unused


def unit_notes(units: Mapping[str, str]) -> list[str]:
    return first_notes([f"{quoted(name)} is in {unit}." for name, unit in units.items() if unit])


def encoding_notes(encoded: Encoded) -> list[str]:
    count, names = sum(encoded.filled.values()), listed(list(encoded.filled), MOST_COLUMNS_SHOWN)
    filled = [f"Filled {count} gap(s) with the training median, in {names}."] if count else []
    return encoded.doubts + filled
