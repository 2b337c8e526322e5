"""Finding which fields of its step a model reads, by calling it with a step that lacks them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

import torch

from ..contract import ModelError, Step
from .stacks import FIELDS, Stack
from .vmapping import first_attempt

T = TypeVar("T")


class _Lacking:
    """A default for a field. Python reaches it only if the step itself has no value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, step: "PartialStep", owner: type) -> NoReturn:
        step.asked.add(self._name)
        raise ModelError(
            f"the model reads step.{self._name} only at some states or parameters, so series that differ in it were "
            "taken for alike. Read it before the branch"
        )


class PartialStep(Step):
    """A step with only some of its fields. Reading another raises, and adds its name to `asked`."""

    asked: set[str]
    t: Any = _Lacking()
    time: Any = _Lacking()
    dt: Any = _Lacking()
    covariates: Any = _Lacking()
    previous: Any = _Lacking()

    @classmethod
    def of(cls, fields: Mapping[str, Any], asked: set[str]) -> Step:
        if len(fields) == len(FIELDS):
            return Step(**fields)
        step = object.__new__(cls)
        vars(step).update(fields, asked=asked)
        return step


class StepUse:
    """Finds whether a series of calls depends on the step. They get only the `given` fields until one fails on that."""

    def __init__(self, **given: Any) -> None:
        self.ignored, self._given = True, given

    def __call__(self, work: Callable[[Step], T], step: Step) -> T:
        """`work(step)`, which must be safe to repeat, and must also evaluate the entries that are functions."""
        if self.ignored:
            asked: set[str] = set()
            with suppress(Exception):  # a fault of the model's own is raised by the second call
                result = work(PartialStep.of(self._given, asked))
                if not asked:  # the model may have caught the error
                    return result
            self.ignored = False
        return work(step)


def learn_reads(stack: Stack, work: Callable[[], T], device: torch.device) -> T | None:
    """Repeat `work`, which calls the model with `stack`, until it asks for no further field. None if it then fails.

    The stack that `work` uses must be on trial.
    """
    while True:
        result, known = None, sum(map(len, stack.read.values()))
        with suppress(Exception), first_attempt(device):
            result = work()
        if sum(map(len, stack.read.values())) == known:
            return result
