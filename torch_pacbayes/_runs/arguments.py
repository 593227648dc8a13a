"""Adjust a command line before Hydra parses it."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

_PATHS = ("data.path", "output_dir", "model_path", "output_path", "figure_path", "sweep_dir")
_NAMES = ("data.target", "data.sample_weight", "data.sheet", "data.encoding")
_LISTS = ("data.drop", "data.categorical", "data.numeric", "data.missing", "model.always_include")
MAPPINGS = ("model.prior_weights", "model.groups")
_SIGNS = ("data.separator", "data.decimal")
_QUOTED = re.compile(r"([\"']).*\1")
# One of a sweep's values: commas inside brackets and quotes do not end it.
_CHOICE = re.compile(r"""(?:\{[^}]*\}|\[[^]]*\]|"[^"]*"|'[^']*'|[^,])+""")


def asks_for_sweep(arguments: Sequence[str]) -> bool:
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def prepared(arguments: list[str]) -> list[str]:
    """Quote paths and column names as typed, and put Hydra's own folder inside `output_dir`."""
    is_sweep = asks_for_sweep(arguments)
    result: list[str] = []
    folder, swept = "null", []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        can_sweep = is_sweep and key not in (*_SIGNS, "output_dir")
        choices = _CHOICE.findall(value) if can_sweep else [value]
        if len(choices) > 1:
            swept.append(key.lstrip("+"))
        if equals and key in (*_PATHS, *_NAMES, *_LISTS, *MAPPINGS, *_SIGNS):
            value = ",".join(_as_text(key, choice) for choice in choices)
        if key == "output_dir":
            folder, position = value, len(result)
        result.append(key + equals + value)
    absent = [key for key in swept if f"${{{key}}}" not in folder]
    if "${" not in folder and folder != "null":
        result[position:position] = ["hydra.run.dir=.", f"hydra.sweep.dir={folder}"]
    elif "${" in folder and "${hydra" not in folder and absent:
        raise ValueError(
            f"Jobs that differ in {absent[0]} would share one output_dir. Put ${{{absent[0]}}} in "
            "it, or give a plain folder."
        )
    return result


def _as_text(key: str, value: str) -> str:
    """Quote a value, since Hydra would refuse accents and commas, and read 1.10 as 1.1."""
    if value == "null" or (key == "model.prior_weights" and not value.startswith("{")):
        return value
    if key not in _PATHS and value.startswith("[") and value.endswith("]"):
        return f"[{','.join(_as_item(key, item) for item in _items(value))}]"
    return _as_item(key, value)


def read_mapping(key: str, value: str) -> dict[str | int, Any]:
    """A mapping as it was typed. It comes as text, since Hydra cannot quote a key such as größe."""

    def name(text: str) -> str | int:
        if re.fullmatch(r"0|-?[1-9]\d*", text):
            return int(text)
        return text[1:-1] if _QUOTED.fullmatch(text) else text

    if not value.endswith("}"):
        raise ValueError(f"{key} is {value!r}, which lacks its closing brace. Add it.")
    mapping: dict[str | int, Any] = {}
    for item in _items(value):
        if not (found := re.fullmatch(r"(.+?)\s*:\s*(\[.*\]|[^:]+)", item)):
            raise ValueError(f"{key} has {item!r}, and needs a name, a colon and a value there.")
        label, given = name(found[1]), found[2]
        mapping[label] = list(map(name, _items(given))) if given.startswith("[") else name(given)
        if key == "model.prior_weights":
            with suppress(ValueError):  # which the model words
                mapping[label] = float(given)
    return mapping


def _items(value: str) -> list[str]:
    """What stands between the commas of a list or a mapping."""
    return [item.strip() for item in _CHOICE.findall(value[1:-1]) if item.strip()]


def _as_item(key: str, value: str) -> str:
    if _QUOTED.fullmatch(value) or (
        key == "model.always_include" and re.fullmatch(r"-?\d+", value)
    ):
        return value
    # Only a path may refer to other keys.
    literal = os.path.expanduser(value) if key in _PATHS else value.replace("${", r"\${")
    return QuotedString(literal, Quote.double).with_quotes()
