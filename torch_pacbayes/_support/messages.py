"""What users are told: warnings, and lists of names for messages."""

import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_MOST_NAMES_SHOWN, _MOST_NOTES = 5, 12


class ConvergenceWarning(UserWarning):
    """The warning that a posterior's Monte Carlo error is larger than was asked for."""


class ModelWarning(UserWarning):
    """The warning that the data do not suit the model, so that its results may mislead."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arose."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").partition(".")[0] in ("contextlib", "torch")
    ):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def response_prefix(response: int, num_responses: int) -> str:
    """What starts a message about one column of y, if there are several."""
    return f"Target {response}: " if num_responses > 1 else ""


def shortened(name: str, longest: int = 44) -> str:
    """A user's name as one short line, for a plot or a printed table. Its middle may be cut."""
    text = "".join(each if each.isprintable() else " " for each in name)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def suggestions(name: str, names: Sequence[str]) -> str:
    """The names that may have been meant, for a message."""
    return listed(get_close_matches(name, names) or names)


def quoted(name: object) -> str:
    """Quote a user's name or cell for a message. The middle of a long one is cut."""
    return shortened(repr(name))


def listed(names: Sequence[object], most: int = _MOST_NAMES_SHOWN) -> str:
    """Quote the first few names for a message, and count the rest."""
    shown, rest = ", ".join(map(quoted, names[:most])), len(names) - most
    return f"{shown} and {rest} more" if rest > 0 else shown


def first_notes(notes: list[str]) -> list[str]:
    """Keep the first few notes and count the rest, since a wide table may have one a column."""
    rest = len(notes) - _MOST_NOTES
    return [*notes[:_MOST_NOTES], f"There are {rest} more such notes."] if rest > 1 else notes
