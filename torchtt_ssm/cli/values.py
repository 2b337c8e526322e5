"""A flag, and how a word of the command line or an entry of a configuration becomes its value.

A flag that takes text gets it exactly as it was typed. Only the others read it as a number or as YAML.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from ..runs.config import from_yaml, to_yaml

NONE = type(None)
WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false", dict: "names with values"}
NULLS = ("null", "Null", "NULL", "~")  # YAML's spellings
ASSIGNMENT = re.compile(r"([^={:]+)=(.*)", re.DOTALL)


@dataclass(frozen=True)
class Flag:
    """One option of a command.

    Attributes:
        hint: The type of one value: bool, int, float, str, dict, a `Literal` of words, or a union of these and None.
        metavar: What the help calls the value, if not by the flag's name.
        many: Whether it takes several values.
        group: The heading under which the help lists it.
    """

    name: str
    hint: Any
    default: Any
    help: str
    metavar: str | None = None
    many: bool = False
    positional: bool = False
    group: str | None = None

    @property
    def kinds(self) -> tuple[Any, ...]:
        """The members of the union in `hint`."""
        return (self.hint,) if get_origin(self.hint) in (None, Literal) else get_args(self.hint)

    @property
    def choices(self) -> list[str]:
        return [word for kind in self.kinds if get_origin(kind) is Literal for word in get_args(kind)]

    def of_words(self, given: str | list[str], before: Any) -> Any:
        """The value of what the command line gives. Assignments add to the mapping that the flag had `before`."""
        if self.hint is dict:
            return self._mapping(given, before)
        return None if NONE in self.kinds and self.is_null(given) else self.of_entry(given)

    def is_null(self, given: Any) -> bool:
        """Whether it stands for no value. Any text can be a series' label, so only the file can tell for that flag."""
        return given in NULLS and self.name != "series"

    def of_entry(self, given: Any) -> Any:
        """The value of what `read_config` gives."""
        items = given if isinstance(given, list) else [given]
        if self.hint is dict:
            return self._mapping(items, {})
        return [self._one(item) for item in items] if self.many else self._one(given)

    def _one(self, given: Any) -> Any:
        kinds, value = self.kinds, given
        if isinstance(given, str):
            if kinds[0] is str or given in self.choices:
                return given
            value = _number(given)
        if type(value) in kinds:
            return value
        if type(value) is int and float in kinds:
            return float(value)
        if str in kinds and isinstance(given, str | int | float | NONE):
            return given if isinstance(given, str) else to_yaml(given)
        raise self._refusal(given)

    def _mapping(self, items: Any, before: dict[str, Any]) -> dict[str, Any]:
        """An item NAME=VALUE sets one name, and a whole mapping replaces all."""
        for item in items:
            if isinstance(item, str) and (parts := ASSIGNMENT.fullmatch(item)):
                before = _assigned(before, parts[1].strip().split("."), _value(parts[2], self.name == "fix"))
            elif isinstance(whole := from_yaml(item) if isinstance(item, str) else item, dict):
                before = whole
            else:
                raise self._refusal(item)
        return before

    def _refusal(self, given: Any) -> ValueError:
        takes = " or ".join(self.choices or [WORDS[kind] for kind in self.kinds if kind in WORDS])
        advice = "; if that is text, put quotes around it" if str in self.kinds else ""
        advice = ", as in NAME=VALUE" if self.hint is dict else advice
        return ValueError(f"{self.name} takes {takes}, not {given!r}{advice}")


def _number(text: str) -> Any:
    """A number as Python reads it, so that 010 is ten, or else whatever the text spells in YAML."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text if ":" in text else from_yaml(text)  # YAML would take the time 12:30 for 750


def _value(text: str, numbers: bool) -> Any:
    """The value of an assignment, in YAML. Among `numbers`, a list needs no brackets."""
    if re.fullmatch(r"[-+]?\d+", text):  # YAML would take 010 for eight
        return int(text)
    return from_yaml(f"[{text}]" if numbers and "," in text and "[" not in text else text)


def _assigned(mapping: Any, path: list[str], value: Any) -> dict[str, Any]:
    """A copy of `mapping` with `value` under the nested keys of `path`."""
    mapping = mapping if isinstance(mapping, dict) else {}
    return mapping | {path[0]: _assigned(mapping.get(path[0]), path[1:], value) if path[1:] else value}
