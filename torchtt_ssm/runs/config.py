"""Configuration files: flat YAML whose keys are the flags of `fit`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from .storage import check_version, write

VERSION = 1


def read_config(path: Path) -> dict[str, Any]:
    """The keys and values, without the version. A file that states no version has the first."""
    try:
        values = get_loader("yaml")(path.read_text(encoding="utf-8-sig")) or {}
    except (yaml.YAMLError, UnicodeError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold keys and values, such as 'model: sv'")
    check_version(values.pop("version", 1), VERSION, path)
    return values


def write_config(path: Path, values: Mapping[str, Any]) -> None:
    content = {"version": VERSION, **values}
    write(path, yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=False))
