"""Adjust a command line before Hydra parses it."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, Transformer
from hydra.errors import HydraException

_PATHS = ("data.path", "output_dir", "model_path", "output_path", "figure_path", "sweep_dir")
_NAMES = ("data.target", "data.sample_weight", "data.sheet", "data.encoding")
_LISTS = ("data.drop", "data.categorical", "data.numeric", "data.missing", "model.always_include")
MAPPINGS = ("model.prior_weights", "model.groups")
_SIGNS = ("data.separator", "data.decimal")
_QUOTED = re.compile(r"""(["'])(?:\\.|(?!\1).)*\1""")
# One item of a list or a sweep: commas inside brackets and quotes do not end it.
_CHOICE = re.compile(r"""(?:\{[^}]*\}|\[[^]]*\]|\([^)]*\)|"[^"]*"|'[^']*'|[^,])+""")
# A function of Hydra's whose arguments are a sweep's values: its start, those, and its end.
_CALL = re.compile(r"((?:choice|sort|shuffle)\()(.*?)((?:, *reverse=\w+)?\))")


def prepared(arguments: Sequence[str], *added: str) -> list[str]:
    """Quote paths and names, add overrides, and put Hydra's own folder inside `output_dir`."""
    result = [quoted(argument) for argument in arguments]
    folders = [each.partition("=")[2] for each in result if re.match(r"\+*output_dir=", each)]
    if folders and "${" not in folders[-1] and folders[-1] != "null":
        added += "hydra.run.dir=.", f"hydra.sweep.dir={folders[-1]}"
    # Hydra takes overrides only in one run, with no option between them.
    first = next((i for i, each in enumerate(result) if re.match(r"~|[^-].*=", each)), 0)
    return [*result[:first], *added, *result[first:]]


def quoted(argument: str, *, can_sweep: bool = False) -> str:
    """An argument in which Hydra will read each path or column name as it was typed."""
    name, equals, value = argument.partition("=")
    key = name.lstrip("+")
    if not equals or key not in (*_PATHS, *_NAMES, *_LISTS, *MAPPINGS, *_SIGNS):
        return argument
    if can_sweep and key != "output_dir":
        for sweep in (f"{name}={_as_choices(key, value)}", argument):
            with suppress(HydraException):  # which is raised for anything but a sweep
                values = OverridesParser.create().parse_override(sweep).sweep_iterator(_requoted)
                return f"{name}={','.join(map(str, values))}"
    return f"{name}={_as_text(key, value)}"


def _as_choices(key: str, value: str) -> str:
    """Quote each value of what may be a sweep, such as a,b or sort(choice(a,b))."""
    if call := _CALL.fullmatch(value):
        return call[1] + _as_choices(key, call[2]) + call[3]
    return ",".join(_as_text(key, choice.strip()) for choice in _CHOICE.findall(value))


def _requoted(value: Any) -> Any:
    """One value of a sweep as text. Hydra's functions, such as choice, strip its quotes."""
    return Transformer.str(QuotedString(value, Quote.double) if isinstance(value, str) else value)


def _as_text(key: str, value: str) -> str:
    """Quote a value, since Hydra would refuse accents and commas, and read 1.10 as 1.1."""
    if value == "null" or (key == "model.prior_weights" and "{" not in value.replace("${", "")):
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
    # A backslash before ${ would escape it, as in C:\out\${seed}. Only a path may refer to a key.
    value = re.sub(r"(\\+)\$\{", r"\1\1${", value)
    literal = os.path.expanduser(value) if key in _PATHS else value.replace("${", r"\${")
    return QuotedString(literal, Quote.double).with_quotes()
