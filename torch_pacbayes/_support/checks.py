"""Checks of scalar settings, so that every refusal reads the same way."""

import math
from numbers import Integral, Real
from typing import Literal

Auto = Literal["auto"]


def check_number(
    name: str, value: object, *, allow_zero: bool = False, allow_auto: bool = False
) -> None:
    """Refuse anything but a finite positive number."""
    if allow_auto and isinstance(value, str) and value == "auto":
        return
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return
    wanted = "a finite number of at least 0" if allow_zero else "a finite number above 0"
    raise ValueError(f"{name} must be {wanted}{_or_auto(allow_auto)}, but got {value!r}.")


def check_count(name: str, value: object, *, least: int, allow_auto: bool = False) -> None:
    """Refuse anything but an integer of at least `least`."""
    if allow_auto and isinstance(value, str) and value == "auto":
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of at least {least}{_or_auto(allow_auto)}, "
            f"but got {value!r}."
        )


def check_fraction(name: str, value: object) -> None:
    """Refuse anything outside the open interval (0, 1)."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse anything but a boolean: the string "false" would otherwise count as true."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, but got {value!r}.")


def _or_auto(allowed: bool) -> str:
    return ' or "auto"' if allowed else ""
