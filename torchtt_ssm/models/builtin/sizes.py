"""Refusing a built-in model that is beyond the library's limits, before any array of its size is made."""

from ..calling.parameters import MAX_PARAMETERS
from ..calling.probing import MAX_STATES
from ..contract import ModelError


def check_parameters(count: int, **arguments: object) -> None:
    """`count` is the number of the parameters' coordinates that these `arguments` of a model give it."""
    _check("the prior", count, MAX_PARAMETERS, arguments)


def check_states(count: int, **arguments: object) -> None:
    """`count` is the number of the state's coordinates that these `arguments` of a model give it."""
    _check("the state", count, MAX_STATES, arguments)


def _check(what: str, count: int, limit: int, arguments: dict[str, object]) -> None:
    if count > limit:
        given = " and ".join(f"{name} {value}" for name, value in arguments.items() if value)
        raise ModelError(f"with {given}, {what} has {count:,} coordinates; the limit is {limit}")
