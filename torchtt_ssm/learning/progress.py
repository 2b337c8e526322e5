"""The progress bar."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from tqdm.auto import tqdm

from ..inference.recursion import Diagnostics

LONG_REPLAY = 200  # steps; the run is saved before one


def title(device: torch.device, automatic: bool) -> str:
    """The bar's title. Small steps are bound by the number of kernels, so a GPU that nobody asked for gets a hint."""
    return f"learning on {device}" + " (a small model may be faster on cpu)" * (automatic and device.type == "cuda")


class Progress:
    """Shows steps, replays and refinement while `fit` runs, in a terminal or a notebook."""

    def __init__(self, wanted: bool) -> None:
        self._wanted, self._work = wanted, "replay"
        self._bar: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Progress, (self._wanted,)

    @contextmanager
    def showing(self, done: int, total: int, title: str = "learning") -> Iterator[None]:
        self._work = "replay"
        if self._wanted:
            self._bar = tqdm(desc=title, initial=done, total=total, unit="step", disable=None, miniters=0)
        try:
            yield
        finally:
            bar, self._bar = self._bar, None
            if bar is not None:
                bar.set_description_str(title, refresh=False)
                bar.set_postfix_str("", refresh=False)
                bar.close()

    def step(self, step: Diagnostics) -> None:
        if self._bar is not None:
            size = "" if step.rank is None else f", rank {step.rank}"
            self._bar.set_postfix_str(f"ESS {step.ess:.3f}{size}", refresh=False)
        self.tick()

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def replay(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self._work} {done}/{total}", refresh=done == 0)
            self._bar.update(0)

    def stage(self, text: str) -> None:
        """Say what goes on after the last step."""
        self._work = "refinement"
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.set_description_str(text)


class Replays:
    """Hears of replays. It is apart from the learner so that a posterior does not keep the learner alive."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.save: weakref.WeakMethod[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Replays, (self.progress,)

    def __call__(self, done: int, total: int) -> None:
        if done == 0 and total >= LONG_REPLAY and self.save is not None and (save := self.save()) is not None:
            save()
        self.progress.replay(done, total)
