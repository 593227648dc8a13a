"""Adjust a command line before Hydra parses it."""

import re

from hydra.core.override_parser.types import Quote, QuotedString

_PATHS = ("data.path", "output_dir", "model_path", "output_path", "sweep_dir")
_NAMES = ("data.target", "data.sample_weight", "data.sheet")
_LISTS_OF_NAMES = ("data.drop", "data.categorical", "data.numeric", "data.missing")
_SIGNS = ("data.separator", "data.decimal")
_TEXTS = (*_PATHS, *_NAMES, *_LISTS_OF_NAMES, *_SIGNS)


def prepared(arguments: list[str]) -> list[str]:
    """With paths and column names taken as typed, and Hydra's own folder inside `output_dir`."""
    is_sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    result: list[str] = []
    folder = "null"
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and (key in _TEXTS or key == "model.always_include"):
            value = _as_text(key, value, is_sweep)
        if key == "output_dir":
            folder, position = value, len(result)
        result.append(key + equals + value)
    if folder != "null" and "${" not in folder:
        result[position:position] = ["hydra.run.dir=.", f"hydra.sweep.dir={folder}"]
    return result


def _as_text(key: str, value: str, is_sweep: bool) -> str:
    """Hydra would refuse accents and commas, and read the name 1.10 as the number 1.1."""
    if value == "null" or re.search(r"^([\"']).*\1$|^\[\s*[\"']", value, re.DOTALL):
        return value
    if key not in _PATHS and value.startswith("[") and value.endswith("]"):
        items = [item.strip() for item in value[1:-1].split(",") if item.strip()]
        return f"[{','.join(_as_item(key, item) for item in items)}]"
    if is_sweep and key not in (*_SIGNS, "output_dir"):
        return ",".join(_as_item(key, item) for item in value.split(","))
    return _as_item(key, value)


def _as_item(key: str, value: str) -> str:
    if re.fullmatch(r"([\"']).*\1", value) or (
        key == "model.always_include" and re.fullmatch(r"-?\d+", value)
    ):
        return value
    # Only a path may refer to other keys.
    literal = value if key in _PATHS else value.replace("${", r"\${")
    return QuotedString(literal, Quote.double).with_quotes()
