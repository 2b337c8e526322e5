"""Configuration files: flat YAML whose keys are the flags of `fit`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from .storage import check_version, write

VERSION = 1
LAST_KEY = "memory_mb"  # A run's own file ends with this key, so a file without it was cut short.


class _Loader(yaml.SafeLoader):
    """Safe YAML in which 1e-3 and -.5 are numbers, as in YAML 1.2, and a date is text."""


class _Dumper(yaml.SafeDumper):
    """It puts quotes around the text that `_Loader` would take for a number."""


_FLOAT = re.compile(r"^[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$")
for _kind in (_Loader, _Dumper):
    _kind.add_implicit_resolver("tag:yaml.org,2002:float", _FLOAT, list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def from_yaml(text: str) -> Any:
    """The number, truth value, null, list or mapping that `text` spells. Any other text comes back as it is."""
    try:
        value = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError):
        return text
    is_text = isinstance(value, str) or text.strip() in ("", "-")
    return text if is_text or ("#" in text and not isinstance(value, list | dict)) else value


def to_yaml(value: bool | int | float | None) -> str:
    """How a configuration spells a value that is not text."""
    return yaml.dump(value, Dumper=_Dumper).partition("\n")[0]


def _as_typed(value: Any, node: yaml.Node | None) -> Any:
    """The value, or its text where the value would be spelled differently, as those of NO, 007 and 1E3 would.

    No label is changed that way. A flag that takes no text converts it.
    """
    if isinstance(node, yaml.ScalarNode) and node.value not in ("", "~") and not isinstance(value, str):
        return value if to_yaml(value) == node.value else node.value
    return value


def read_config(path: Path) -> dict[str, Any]:
    """The keys and values, without the version. A file that states no version has the first."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        values, tree = yaml.load(text, _Loader) or {}, yaml.compose(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        advice = "put quotes around text with signs such as : or *"
        raise ValueError(f"{path} is not valid YAML: {error}; {advice}") from error
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold keys and values, such as 'model: sv'")
    if (version := values.pop("version", None)) is not None:
        check_version(version, VERSION, path)
    nodes = {key.value: node for key, node in tree.value} if tree and values else {}
    for key, value in values.items():
        if isinstance(node := nodes.get(key), yaml.SequenceNode) and isinstance(value, list):
            values[key] = list(map(_as_typed, value, node.value))
        else:
            values[key] = _as_typed(value, node)
    return values


def read_own_config(path: Path) -> dict[str, Any] | None:
    """The configuration that a run wrote into its folder; None if it is missing, damaged or cut short."""
    try:
        values = read_config(path)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return values if LAST_KEY in values else None


def write_config(path: Path, values: Mapping[str, Any]) -> None:
    content = {"version": VERSION, **dict(sorted(values.items(), key=lambda item: item[0] == LAST_KEY))}
    write(path, yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=False))
