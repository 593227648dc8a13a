"""Make Hydra read a command line as the user meant it, and explain a key that it does not know.

Hydra parses each `key=value` override by a grammar that refuses accents, splits at commas, and
reads 1.10 as the number 1.1. Paths and column names have all of those. So before Hydra sees the
command line, the value of each key that holds such text is put in quotes.

The second half of the file reads the files of `conf/`, to say which key was meant by an override
whose key is in none of them. A *group* is a folder there, such as `data`, and one of its files is
chosen by an override such as data=table. A *sweep* is an override with several values, for each of
which Hydra's -m runs a job.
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

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The folder of the configs: inside the package once installed, and beside it in a checkout."""

# The keys whose values are taken as typed: paths, names, lists of names, mappings from names, and
# single characters.
_PATHS = ("data.path", "output_dir", "model_path", "output_path", "figure_path", "sweep_dir")
_NAMES = ("data.target", "data.sample_weight", "data.sheet", "data.encoding")
_LISTS = ("data.drop", "data.categorical", "data.numeric", "data.missing", "model.always_include")
MAPPINGS = ("model.prior_weights", "model.groups")
_CHARACTERS = ("data.separator", "data.decimal")

# Text that the user has quoted already.
_QUOTED = re.compile(r"""(["'])(?:\\.|(?!\1).)*\1""")
# One item of a list or a sweep. A comma inside brackets or quotes does not end it.
_ITEM = re.compile(r"""(?:\{[^}]*\}|\[[^]]*\]|\([^)]*\)|"[^"]*"|'[^']*'|[^,])+""")
# A function of Hydra's whose arguments are a sweep's values. The groups are the start of the call,
# the values, and the end of the call.
_CALL = re.compile(r"((?:choice|sort|shuffle)\()(.*?)((?:, *reverse=\w+)?\))")
# difflib's similarity from which a key is suggested. Keys of one group share their first part, so
# its default of 0.6 would match almost any two of them.
_LEAST_LIKENESS = 0.85


# Quoting


def prepare_arguments(arguments: Sequence[str], *added: str) -> list[str]:
    """Return the command line to give Hydra: `arguments` quoted, and the overrides `added`.

    If there is a fixed `output_dir`, Hydra is also told to make no folder of its own outside it.
    """
    result = [quote_override(argument) for argument in arguments]
    folders = [each.partition("=")[2] for each in result if re.match(r"\+*output_dir=", each)]
    if folders and "${" not in folders[-1] and folders[-1] != "null":
        added += "hydra.run.dir=.", f"hydra.sweep.dir={folders[-1]}"
    # Hydra takes overrides only as one unbroken sequence, with no option such as -m between them.
    first = next((i for i, each in enumerate(result) if re.match(r"~|[^-].*=", each)), 0)
    return [*result[:first], *added, *result[first:]]


def quote_override(argument: str, *, can_sweep: bool = False) -> str:
    """Quote the value in `argument` if its key holds paths or names, or else return it unchanged.

    With `can_sweep`, a value such as a,b or choice(a,b) is a sweep, and is returned as the list of
    its values, each quoted and with commas between. Otherwise a,b is one name with a comma.
    """
    name, equals, value = argument.partition("=")
    key = name.lstrip("+")
    if not equals or key not in (*_PATHS, *_NAMES, *_LISTS, *MAPPINGS, *_CHARACTERS):
        return argument
    if can_sweep and key != "output_dir":
        # The second try serves the sweeps that hold no names, such as range(3).
        for sweep in (f"{name}={_quote_sweep(key, value)}", argument):
            with suppress(HydraException):  # which is raised for anything but a sweep
                values = OverridesParser.create().parse_override(sweep).sweep_iterator(_requote)
                return f"{name}={','.join(map(str, values))}"
    return f"{name}={_quote_value(key, value)}"


def read_mapping(key: str, value: str) -> dict[str | int, Any]:
    """Parse the text `value` of one of the `MAPPINGS`, such as {a:2,b:0} or {g:[a,b]}.

    A mapping passes through Hydra as one quoted string, since Hydra's grammar cannot quote a name
    such as größe before a colon. A bare integer becomes an int, and a prior weight a float.
    """

    def name(text: str) -> str | int:
        """Read a bare integer as a column's position, and other text as a name without quotes."""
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
            with suppress(ValueError):  # text that is no number is kept, for the model to refuse
                mapping[label] = float(given)
    return mapping


def _quote_sweep(key: str, value: str) -> str:
    """Quote each value of what may be a sweep, such as a,b or sort(choice(a,b))."""
    if call := _CALL.fullmatch(value):
        return call[1] + _quote_sweep(key, call[2]) + call[3]
    return ",".join(_quote_value(key, choice.strip()) for choice in _ITEM.findall(value))


def _requote(value: Any) -> Any:
    """Return one value of a parsed sweep as text, with the quotes that choice() has stripped."""
    return Transformer.str(QuotedString(value, Quote.double) if isinstance(value, str) else value)


def _quote_value(key: str, value: str) -> str:
    """Quote one value of `key`, or each item if the value is a list.

    `null` is left as it is, and so are prior weights that are not a mapping, which hold no names.
    """
    if value == "null" or (key == "model.prior_weights" and "{" not in value.replace("${", "")):
        return value
    if key not in _PATHS and value.startswith("[") and value.endswith("]"):
        return f"[{','.join(_quote_text(key, item) for item in _items(value))}]"
    return _quote_text(key, value)


def _quote_text(key: str, text: str) -> str:
    """Quote one path or name, unless it has quotes or is a position in `model.always_include`.

    In a path, a leading ~ is expanded, and ${seed} refers to another key. In a name, ~ is left as
    it is, and ${ is escaped so that it stays text.
    """
    is_position = key == "model.always_include" and re.fullmatch(r"-?\d+", text)
    if is_position or _QUOTED.fullmatch(text):
        return text
    # A single backslash before ${ would escape it, as in C:\out\${seed}.
    text = re.sub(r"(\\+)\$\{", r"\1\1${", text)
    literal = os.path.expanduser(text) if key in _PATHS else text.replace("${", r"\${")
    return QuotedString(literal, Quote.double).with_quotes()


def _items(value: str) -> list[str]:
    """Split a list or a mapping, given with its brackets, into the text between its commas."""
    return [item.strip() for item in _ITEM.findall(value[1:-1]) if item.strip()]


# The keys of the configs


def reword_unknown_key(error: Exception, config_name: str) -> Exception:
    """Replace Hydra's `error` about an unknown key by one that says what was probably meant.

    Hydra's own advice is always to add the key with a plus, but a misspelt key would then be
    ignored. Any other error is returned as it is.
    """
    if not (found := re.match(r"Could not override '([\w.]+)'", str(error))):
        return error
    key, options = found[1], _options_by_key(config_name)
    if options.get(key):
        return ValueError(f"The key {key} comes with {' or '.join(options[key])}. Add that too.")
    others = [each for each in options if each != key]
    namesakes = [each for each in others if each.split(".")[-1] == key.split(".")[-1]]
    meant = namesakes or get_close_matches(key, others, 1, _LEAST_LIKENESS)
    hint = f"Did you mean {' or '.join(meant)}?" if meant else "--help lists the keys."
    # A group's class may take more arguments than its file lists.
    if any(options[each] for each in others if each.startswith(f"{key.partition('.')[0]}.")):
        hint += f" To pass a further argument, write +{key}."
    return ValueError(f"There is no key {key}. {hint}")


def warn_of_misplaced_keys(config: Mapping[str, Any]) -> None:
    """Warn of a key that was added at the top of `train`'s config, but belongs to a group.

    An example is +likelihood=robust for model.likelihood=robust. There is no warning if the group's
    key has the same value, since the user may then have set it by a reference to the added key.
    """
    expected = {*_read(CONF / "config.yaml"), *os.listdir(CONF)}  # each group has a folder there
    for key in sorted(config.keys() - expected, key=str):
        groups = [name for name, part in config.items() if isinstance(part, dict) and key in part]
        if groups and all(config[name][key] != config[key] for name in groups):
            warn(f"+{key} has no effect. Write {groups[0]}.{key} in its place.")


def leaves(value: Any, key: str = "", *, skipped: Container[str]) -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each leaf in the nested dict `value`.

    The dict itself stands at `key`. All that lies at or under a `skipped` key is left out.
    """
    if key in skipped:
        return
    if not isinstance(value, Mapping):
        yield key, value
        return
    for name, part in value.items():
        yield from leaves(part, f"{key}.{name}" if key else str(name), skipped=skipped)


def _options_by_key(config_name: str) -> dict[str, list[str]]:
    """Map each key that a command can have to the choices, such as data=table, that bring it.

    A key of the command's own file needs no choice, and has an empty list.
    """
    top = _read(CONF / f"{config_name}.yaml")
    own_keys = [key for key, _ in leaves(top, skipped=("defaults", "hydra"))]
    options: dict[str, list[str]] = {key: [] for key in own_keys}
    defaults = [entry for entry in top["defaults"] if isinstance(entry, dict)]
    # This skips `experiment`, which is null by default, and only sets the keys of other groups.
    for group in (name for entry in defaults for name in entry if entry[name]):
        for path in sorted((CONF / group).glob("*.yaml")):
            for key, _ in leaves(_read(path), group, skipped=[f"{group}.defaults"]):
                options.setdefault(key, []).append(f"{group}={path.stem}")
    return options


def _read(path: Path) -> Any:
    """Read a YAML file as plain dicts and lists, with its references left unresolved."""
    return OmegaConf.to_container(OmegaConf.load(path))
