"""A run in memory: the rows so far, what each step found, and the latest state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ..data.header import Header
from ..data.series import Series
from ..inference.estimate import Estimate, Sampler
from ..inference.parcel import Parcel, copy_to
from ..inference.recursion import PREDICTED, Diagnostics, Recursion
from ..inference.states.problem import Problem
from ..inference.update import State, update
from ..models.base import StateSpaceModel
from ..models.datum import Datum
from ..models.devices import CPU, moved
from ..models.pool import Pool, Track
from ..results.findings import check_names
from ..results.panel import PanelPosterior
from ..results.posterior import Posterior
from ..runs.checkpoint.contents import Engine, Saved, Snapshot
from ..runs.checkpoint.record import Facts
from ..runs.identity import Identity
from ..runs.storage import RunError
from ..settings import Settings
from .devices import choose_dtype
from .rows import rows_of
from .setup import Setup, blaming, make_settings, require_columns

# Settings that leave the steps so far as valid as they were.
FREE_ON_RESUME = ("samples", "budget", "max_seconds", "memory_mb")
INTERVALS = ("parameter_low", "parameter_high", "state_low", "state_high")


def take_again(problem: Problem, on_step: Callable[[], None]) -> tuple[State | None, list[Diagnostics]]:
    """Take every step of `problem.data` from the first, for the last state and for what each step found."""
    state, history = None, []
    for t in range(1, len(problem.data) + 1):
        with blaming(t):
            state, found = update(problem, state)
        history.append(found)
        on_step()
    return state, history


@dataclass(eq=False)
class Run:
    """The first `t` items of each list never change, so a posterior or a checkpoint can share the lists.

    A step takes effect by one assignment, to `state`. An interruption at any point thus leaves a whole run.
    """

    setup: Setup
    problem: Problem
    header: Header
    data: list[Datum]
    labels: list[float] = field(default_factory=list)
    history: list[Diagnostics] = field(default_factory=list)
    state: State | None = None
    seconds: float = 0.0
    identity: Identity | None = None  # of a run that is stored

    @classmethod
    def start(cls, setup: Setup, series: Series, first: Datum, tracks: Mapping[str, Track] | None = None) -> "Run":
        """For a panel of `tracks`, `series` is its first."""
        data: list[Datum] = []
        problem = setup.bind(data, first.step)
        require_columns(problem.model, series.names)
        with blaming(1):
            pool = None if tracks is None else Pool.of(problem.model, tracks)
        run = cls(setup, replace(problem, pool=pool), Header.of(series), data)
        if setup.stored:  # a model whose results could not be written is refused before any work
            check_names(problem.model)
            with blaming(1):
                run.identity = Identity.of(problem.model, first.step)
        return run

    @classmethod
    def restore(cls, setup: Setup, saved: Saved, on_step: Callable[[], None] = lambda: None) -> "Run":
        """The saved run. Without the engine's state it replays the data, and calls `on_step` after each step."""
        record, facts = saved.record, saved.record.facts
        if (fixed := facts.options.get("fix")) != setup.fixed:
            raise RunError(
                f"the run was made with the fixed parameters {fixed or {}}, not {setup.fixed or {}}; keep them, or "
                "start a new run"
            )
        for key, now in setup.options.items():
            if key not in (*FREE_ON_RESUME, "device") and facts.options.get(key, getattr(Settings, key, None)) != now:
                raise RunError(
                    f"the run was made with {key} {facts.options.get(key)}, not {now}; keep it, or start a new run"
                )
        data = [] if record.series is None else rows_of(record.series, setup.like)
        tracks = {
            k: Track(rows_of(s, setup.like), labels, s.open_end) for k, (s, labels) in (record.panel or {}).items()
        }
        first = (data or next(iter(tracks.values())).rows)[0].step
        problem = setup.bind(data, first, tracks or None)
        if problem.pool is not None:
            data += problem.pool.steps[: len(record.history)]
        with blaming(1):
            difference = facts.identity.difference(problem.model, first)
        if difference is not None:
            raise RunError(f"the run was made with another model: {difference}; use that one, or start a new run")
        labels, history = list(record.labels), list(record.history)
        state = None if saved.engine is None else saved.engine.state
        if state is None:
            original = replace(problem, settings=replace(problem.settings, budget=facts.options["budget"]))
            state, again = take_again(original, on_step)
            for k, row in enumerate(history):
                # An earlier release may have stored a row without these figures, which the plots need.
                lacking = [name for name in (*INTERVALS, *PREDICTED) if not getattr(row, name)]
                history[k] = replace(row, **{name: getattr(again[k], name) for name in lacking})
        return cls(setup, problem, facts.header, data, labels, history, state, facts.seconds, facts.identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run._unpacked, (self.setup, *self._packed())

    def to(self, device: torch.device) -> "Run":
        """This run if it is on `device`, and else a copy there. It must have attempted a step."""
        return self if device == self.setup.device else Run._unpacked(self.setup.to(device), *self._packed())

    def _packed(self) -> tuple[Any, ...]:
        """The model is bound again on arrival, since what its methods return may hold lambdas."""
        t, identity = self.t, self.identity and vars(self.identity)
        tracks = self.problem.pool and self.problem.pool.tracks
        parcel = Parcel.of([self.data[0].step, self.data[:t], self.history[:t], self.state, identity, tracks])
        return moved(self.problem.model.module, CPU), parcel, self.header, self.labels[:t], self.seconds

    @classmethod
    def _unpacked(
        cls, setup: Setup, model: StateSpaceModel, parcel: Parcel, header: Header, labels: list[float], seconds: float
    ) -> "Run":
        first, data, history, state, identity, tracks = parcel.open(setup.device)
        problem = replace(setup, model=model).bind(data, first, tracks)
        return cls(setup, problem, header, data, labels, history, state, seconds, identity and Identity(**identity))

    def snapshot(self, finished: bool = False, engine: Engine | None = None) -> Snapshot:
        assert self.identity is not None and self.state is not None
        facts = Facts(self.identity, self.setup.options, self.header, self.seconds, finished)
        return Snapshot(facts, self.data, self.labels, self.history, engine or Engine(self.state), self.problem.pool)

    @property
    def t(self) -> int:
        return 0 if self.state is None else self.state.recursion.t

    def attempt(self, datum: Datum, label: float) -> tuple[State, Diagnostics]:
        """Compute the next step. It counts once the caller assigns its state."""
        t, device = self.t, self.setup.device
        datum = datum if datum.y.device == device else copy_to(datum, device)  # the run has moved since it was read
        self.data[t:], self.labels[t:] = [datum], [label]
        with blaming(t + 1):
            state, diagnostics = update(self.problem, self.state)
        self.history[t:] = [diagnostics]
        return state, diagnostics

    def estimate(self, recursion: Recursion | None = None, sampler: Sampler | None = None) -> Estimate:
        """Of the online state, or of a `recursion` that was refined from it."""
        assert self.state is not None
        return Estimate(self.problem, recursion or self.state.recursion, self.history, sampler)

    def posterior(self, estimate: Estimate | None = None) -> Posterior:
        kind = Posterior if self.problem.pool is None else PanelPosterior
        return kind(estimate or self.estimate(), self.header, self.labels)


def reopen(model: StateSpaceModel, saved: Saved, device: torch.device) -> Posterior:
    """The posterior that `fit` returned, or the online one of a run that has not ended."""
    settings = {key: value for key, value in saved.record.facts.options.items() if key != "device"}
    seed, like = settings.pop("seed"), torch.empty(0, dtype=choose_dtype(settings.pop("dtype")), device=device)
    fixed = settings.pop("fix", None)
    run = Run.restore(Setup(model, make_settings(settings), seed, like, fixed=fixed), saved)
    if saved.engine is not None and saved.engine.concluded:
        return run.posterior(run.estimate(saved.engine.refined))
    with blaming(run.t):
        return run.posterior(run.estimate().refined() if saved.record.facts.finished else None)
