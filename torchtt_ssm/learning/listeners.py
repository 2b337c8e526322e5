"""The user's callbacks and loggers."""

from collections.abc import Iterable, Mapping
from typing import Any

HOOKS = ("on_step_end", "on_fit_end")


class Listeners:
    """Calls them through Lightning Fabric, which takes seconds to import and so is loaded only if there are any."""

    def __init__(self, callbacks: Iterable[Any], loggers: Any) -> None:
        self._callbacks = list(callbacks)
        self.loggers = list(loggers) if isinstance(loggers, Iterable) else [] if loggers is None else [loggers]
        for callback in self._callbacks:
            if isinstance(callback, type) or not any(hasattr(callback, hook) for hook in HOOKS):
                raise TypeError(f"a callback must be an object with {' or '.join(HOOKS)}, got {callback!r}")
        for logger in self.loggers:
            if isinstance(logger, type) or not hasattr(logger, "log_metrics"):
                raise TypeError(f"a logger must be one of Lightning's, such as CSVLogger('logs'); got {logger!r}")
        self._fabric: Any = None
        self._unsaved = False
        if self._callbacks or self.loggers:
            from lightning.fabric import Fabric
            from lightning.fabric.plugins.environments import LightningEnvironment

            self._fabric = Fabric(
                accelerator="cpu",  # it only passes calls on, wherever the run computes
                devices=1,
                plugins=LightningEnvironment(),  # a learner is one process, also inside a job of many
                callbacks=self._callbacks,
                loggers=self.loggers,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Listeners, (self._callbacks, self.loggers)

    def call(self, hook: str, **arguments: Any) -> None:
        if self._fabric is not None:
            self._fabric.call(hook, **arguments)

    def log(self, values: Mapping[str, Any], step: int) -> None:
        """Only the numbers: loggers share no way to take text or images."""
        if self.loggers:
            self._unsaved = True
            self._fabric.log_dict({tag: x for tag, x in values.items() if isinstance(x, int | float)}, step)

    def flush(self, status: str) -> None:
        for logger in self.loggers if self._unsaved else ():
            logger.finalize(status)
        self._unsaved = False
