"""What users are told: warnings, names quoted in messages, and refusals of bad settings.

Nothing here imports torch, so a command can use it before torch has loaded.
"""

import math
import sys
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Literal

_PACKAGE = str(Path(__file__).parents[1])
_MOST_NAMES_SHOWN, _MOST_NOTES = 5, 12  # a message counts the rest, so that it stays readable
Auto = Literal["auto"]
MOST_COLUMNS_SHOWN = 10
"""The length of a list of columns that the user may have to act on."""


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
    """Return the start of a message about one column of y: "Target 2: ", or "" if y has one."""
    return f"Target {response}: " if num_responses > 1 else ""


def shortened(name: str, longest: int = 44) -> str:
    """Return a user's name as one printable line of at most `longest` characters, for display.

    A longer name loses its middle, since names often differ only at their start or their end.
    """
    text = "".join(each if each.isprintable() else " " for each in name)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def suggestions(name: str, names: Sequence[str]) -> str:
    """List those of `names` that are close to the mistyped `name`, or else the first few."""
    return listed(get_close_matches(name, names) or names)


def quoted(name: object) -> str:
    """Return a user's name or cell in quotes, for a message. The middle of a long one is cut."""
    return shortened(repr(name))


def listed(names: Sequence[object], most: int = _MOST_NAMES_SHOWN) -> str:
    """Quote the first `most` names for a message, and count the rest: "'a', 'b' and 7 more"."""
    shown, rest = ", ".join(map(quoted, names[:most])), len(names) - most
    return f"{shown} and {rest} more" if rest > 0 else shown


def first_notes(notes: list[str]) -> list[str]:
    """Keep the first few `notes` and count the rest: a wide table may have one for each column."""
    rest = len(notes) - _MOST_NOTES
    return [*notes[:_MOST_NOTES], f"There are {rest} more such notes."] if rest > 1 else notes


def check_number(
    name: str, value: object, *, allow_zero: bool = False, allow_auto: bool = False
) -> None:
    """Raise `ValueError` unless the setting called `name` is a finite number above 0.

    The flags also admit 0, and the string "auto". A boolean is never a number here.
    """
    if allow_auto and isinstance(value, str) and value == "auto":
        return
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return
    wanted = "a finite number of at least 0" if allow_zero else "a finite number above 0"
    raise ValueError(f"{name} must be {wanted}{_or_auto(allow_auto)}, but got {value!r}.")


def check_count(name: str, value: object, *, least: int, allow_auto: bool = False) -> None:
    """Raise `ValueError` unless the setting `name` is an integer of at least `least`.

    `allow_auto` also admits the string "auto". A boolean is never an integer here.
    """
    if allow_auto and isinstance(value, str) and value == "auto":
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of at least {least}{_or_auto(allow_auto)}, "
            f"but got {value!r}."
        )


def check_fraction(name: str, value: object) -> None:
    """Raise `ValueError` unless the setting `name` lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Raise `ValueError` unless the setting `name` equals True or False, as 1 and 0 do too.

    Without this check, the string "false" would count as true.
    """
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, but got {value!r}.")


def _or_auto(allowed: bool) -> str:
    """Return the words by which a message offers "auto", if that is `allowed`."""
    return ' or "auto"' if allowed else ""
