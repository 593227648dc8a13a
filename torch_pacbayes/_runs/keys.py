"""The keys of `conf/`, and what was meant by an override that misses them."""

import re
from collections.abc import Container, Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from .._support.messages import warn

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
