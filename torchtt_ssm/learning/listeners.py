"""The user's callbacks and loggers."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from ..runs.signals import held

HOOKS = {"on_step_end": ("learner", "diagnostics"), "on_fit_end": ("learner", "posterior")}
TRAINER_PACKAGES = ("lightning.pytorch.", "pytorch_lightning.")


def _hooks(callback: Any) -> SimpleNamespace:
    """The methods of `callback` that a learner calls.

    Every callback of Lightning's `Trainer` inherits an `on_fit_end(trainer, pl_module)`, which is passed over.
    """
    found = {hook: getattr(callback, hook) for hook in HOOKS if callable(getattr(callback, hook, None))}
    own = {k: f for k, f in found.items() if not str(getattr(f, "__module__", "")).startswith(TRAINER_PACKAGES)}
    if isinstance(callback, type) or not own:
        cause = "; it needs a Trainer, and a learner has none" * (len(own) < len(found))
        raise TypeError(f"a callback must be an object with {' or '.join(HOOKS)}, got {callback!r}{cause}")
    for hook, method in own.items():
        if needed := [name for name in _required(method) if name not in HOOKS[hook]]:
            raise TypeError(
                f"{type(callback).__name__}.{hook} needs {' and '.join(needed)}, but a learner has no Trainer, and "
                f"passes only {' and '.join(HOOKS[hook])}, by name"
            )
    return SimpleNamespace(**own)


def _required(method: Any) -> list[str]:
    """The names of the arguments without a default."""
    try:
        entries = inspect.signature(method).parameters.values()
    except ValueError:  # compiled code may have no signature
        return []
    return [x.name for x in entries if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]


def _warn_of_rank(loggers: list[Any]) -> None:
    """Lightning wraps its loggers' methods so that they do nothing unless the process has rank 0 in its job."""
    from lightning.fabric.utilities import rank_zero_only

    wrapped = [type(logger).__name__ for logger in loggers if hasattr(logger.log_metrics, "__wrapped__")]
    if wrapped and (rank := getattr(rank_zero_only, "rank", 0)):
        warnings.warn(
            f"{wrapped[0]} logs nothing here, since this process has rank {rank} by RANK, LOCAL_RANK or SLURM_PROCID; "
            "use out=, or give each task's logger its own folder and set "
            "lightning.fabric.utilities.rank_zero_only.rank = 0",
            stacklevel=4,
        )


class _Buffers:
    """What the loggers have yet to write. It outlives a learner, so it is apart from callbacks, which may hold that."""

    def __init__(self, loggers: list[Any]) -> None:
        self._loggers, self.filled = loggers, False

    def flush(self, status: str = "success") -> None:
        if self.filled:
            with held():
                for logger in self._loggers:
                    logger.finalize(status)
                self.filled = False


class Listeners:
    """Calls them through Lightning Fabric, which takes seconds to import and so is loaded only if there are any."""

    def __init__(self, callbacks: Iterable[Any], loggers: Any) -> None:
        self._callbacks = list(callbacks)
        self.loggers = list(loggers) if isinstance(loggers, Iterable) else [] if loggers is None else [loggers]
        hooks = list(map(_hooks, self._callbacks))
        for logger in self.loggers:
            if isinstance(logger, type) or not hasattr(logger, "log_metrics"):
                raise TypeError(f"a logger must be one of Lightning's, such as CSVLogger('logs'); got {logger!r}")
        self._fabric: Any = None
        self._buffers = _Buffers(self.loggers)
        self.flush = self._buffers.flush
        if self._callbacks or self.loggers:
            from lightning.fabric import Fabric
            from lightning.fabric.plugins.environments import LightningEnvironment

            self._fabric = Fabric(
                accelerator="cpu",  # it only passes calls on, wherever the run computes
                devices=1,
                plugins=LightningEnvironment(),  # a learner is one process, also inside a job of many
                callbacks=hooks,
                loggers=self.loggers,
            )
            _warn_of_rank(self.loggers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Listeners, (self._callbacks, self.loggers)

    def call(self, hook: str, **arguments: Any) -> None:
        if self._fabric is not None:
            self._fabric.call(hook, **arguments)

    def log(self, values: Mapping[str, Any], step: int) -> None:
        """Only the numbers: loggers share no way to take text or images."""
        if self.loggers:
            self._buffers.filled = True
            with held():  # a logger may write its file now
                self._fabric.log_dict({tag: x for tag, x in values.items() if isinstance(x, int | float)}, step)
