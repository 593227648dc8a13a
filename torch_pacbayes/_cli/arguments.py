"""Adjust a command line before Hydra parses it.

The keys of `conf/`, and what was meant by an override that misses them.
"""

import os
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, Transformer
from hydra.errors import HydraException
from omegaconf import OmegaConf

from .._support.messages import warn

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


_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_UNKNOWN_KEY = re.compile(r"Could not override '([\w.]+)'")
_LEAST_LIKENESS = 0.85


def leaves(value: Any, key: str = "", *, skipped: Container[str]) -> Iterator[tuple[str, Any]]:
    """The values of a nested config, each with its dotted key, less those under a `skipped` key."""
    if key in skipped:
        return
    if not isinstance(value, Mapping):
        yield key, value
        return
    for name, part in value.items():
        yield from leaves(part, f"{key}.{name}" if key else str(name), skipped=skipped)


def reworded(error: Exception, config_name: str) -> Exception:
    """Hydra's `error`, with the key or the option that was meant, if it is about an unknown key.

    Hydra's own advice is always to add the key with a plus, after which nothing may read it.
    """
    if not (found := _UNKNOWN_KEY.match(str(error))):
        return error
    key, options = found[1], _options_by_key(config_name)
    if options.get(key):
        return ValueError(f"The key {key} comes with {' or '.join(options[key])}. Add that too.")
    others = [each for each in options if each != key]
    namesakes = [each for each in others if _last_part(each) == _last_part(key)]
    meant = namesakes or get_close_matches(key, others, 1, _LEAST_LIKENESS)
    hint = f"Did you mean {' or '.join(meant)}?" if meant else "--help lists the keys."
    # A group's class may take more arguments than its file lists.
    if any(options[each] for each in others if each.startswith(f"{key.partition('.')[0]}.")):
        hint += f" To pass a further argument, write +{key}."
    return ValueError(f"There is no key {key}. {hint}")


def warn_of_misplaced_keys(config: Mapping[str, Any]) -> None:
    """Warn of a key that was added at the top, where it has no effect, in place of a group's."""
    at_top = _read(CONF / "config.yaml")
    for key in sorted(config.keys() - at_top.keys(), key=str):
        groups = [name for name, part in config.items() if isinstance(part, dict) and key in part]
        if groups and all(config[name][key] != config[key] for name in groups):
            warn(f"+{key} has no effect. Write {groups[0]}.{key} in its place.")


def _options_by_key(config_name: str) -> dict[str, list[str]]:
    """Each key that a command can have, and the choices such as `data=table` that bring it."""
    top = _read(CONF / f"{config_name}.yaml")
    options: dict[str, list[str]] = {
        key: [] for key, _ in leaves(top, skipped=("defaults", "hydra"))
    }
    defaults = [entry for entry in top["defaults"] if isinstance(entry, dict)]
    # `experiment`, which is null by default, only sets the keys of other groups.
    for group in (name for entry in defaults for name in entry if entry[name]):
        for path in sorted((CONF / group).glob("*.yaml")):
            for key, _ in leaves(_read(path), group, skipped=[f"{group}.defaults"]):
                options.setdefault(key, []).append(f"{group}={path.stem}")
    return options


def _read(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def _last_part(key: str) -> str:
    return key.rpartition(".")[2]
