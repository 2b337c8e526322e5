"""One update: from a state and the next observation, a new state and its diagnostics."""

import time
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..models.calling.faults import explain
from ..numerics import weights
from ..numerics.points import Uniforms, seeded
from .factored import Factored
from .joint.state import Joint
from .particles import Particles
from .prediction import Prediction, predict
from .recursion import PREDICTED, Diagnostics, Recursion
from .states.problem import Impossible, InferenceError, Problem

WITNESSES = 64  # draws of the last posterior, at which a failed step is examined


@dataclass(frozen=True, eq=False)
class State:
    """Everything that an update changes. Randomness depends on the seed and the step alone, so none is stored."""

    recursion: Recursion
    particles: Particles | None = None


def first_recursion(problem: Problem) -> Recursion:
    if problem.settings.joint:
        problem.model.require_density("the paper's recursion")
        return Joint()
    return Factored.start(problem)


def _cause(problem: Problem, last: Recursion, series: str | None) -> str:
    model, datum, own = problem.model, problem.data[last.t], slice(None)
    if problem.pool is not None and series is not None:
        place = [name for name, track in problem.pool.tracks.items() if len(track.rows) >= last.t].index(series)
        datum, own = (
            problem.pool.tracks[series].rows[last.t],
            slice(place * model.state_dim, (place + 1) * model.state_dim),
        )
    if not last.t or problem.settings.algorithm == "basic":  # which has no sampler
        return explain(model, datum, model.parameters.sample(WITNESSES), None)
    theta, x = last.ensemble(problem, Uniforms(WITNESSES, model.device))
    return explain(model, datum, theta, x[:, own])


def _with_prediction(step: Diagnostics, found: Prediction) -> Diagnostics:
    figures: dict[str, Any] = dict(zip(PREDICTED, found, strict=False))
    return replace(step, pit=found.completed(step.pit), **figures)


def update(problem: Problem, state: State | None) -> tuple[State, Diagnostics]:
    """Absorb the step after `state`, or the first step."""
    began, model = time.perf_counter(), problem.model
    t = 1 if state is None else state.recursion.t + 1
    with model.context(), model.quietly(), seeded(model.device, problem.seed, "update", t):
        before = None if state is None else state.recursion
        if state is None:
            state = State(first_recursion(problem), Particles.start(problem) if problem.settings.particles else None)
        try:
            recursion, diagnostics = state.recursion.advance(problem)
        except Impossible as error:
            cause = _cause(problem, state.recursion, error.series)
            raise InferenceError(f"{error}: {cause}. Check the data and the model, or pass NaN to skip it") from None
        particles = None if state.particles is None else state.particles.advance(problem, recursion)
        if problem.settings.algorithm != "basic":  # which has no sampler
            with seeded(model.device, problem.seed, "prediction", t):
                diagnostics = _with_prediction(diagnostics, predict(problem, before))
    if particles is not None:
        ess, evidence = torch.stack(
            [weights.ess(particles.log_weights), weights.log_mean(particles.log_weights)]
        ).tolist()
        diagnostics = replace(diagnostics, particle_ess=ess, particle_log_evidence=evidence)
    return State(recursion, particles), replace(diagnostics, seconds=time.perf_counter() - began)
