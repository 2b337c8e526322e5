"""The general train: for states of several coordinates, and for a rank or a basis that the user has set."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from tests.inference.states.support import log_likelihoods, posed, run, weighted_paths
from tests.sketch import sketch
from torchtt_ssm.inference.states.protocol import Unsuited
from torchtt_ssm.inference.states.trains.cross.filter import CrossFilter

Y, X = np.array([[0.4], [-1.6], [0.9]]), np.linspace(-7, 7, 281)


def volatility(width):
    return sketch(
        initial=lambda p: Normal(torch.zeros(width), 1.0),
        transition=lambda x, p, step: Normal(0.8 * x, 0.6 * step.dt**0.5),
        observation=lambda x, p, step: Normal(0.0, (x / 2).exp()),
    )


def log_evidence(y):
    mass, kernel = stats.norm.pdf(X) * (X[1] - X[0]), stats.norm.pdf(X[:, None], 0.8 * X, 0.6) * (X[1] - X[0])
    for value in y:
        mass = kernel @ mass * stats.norm.pdf(value, 0, np.exp(X / 2))
    return np.log(mass.sum())


@pytest.mark.parametrize(
    ("width", "options"),
    [(2, {}), (1, {"rank": 3}), (1, {"basis_size": 10}), (1, {"basis": "legendre", "domain": "algebraic"})],
)
def test_independent_volatilities_against_a_dense_grid(device, width, options):
    y = np.c_[Y, Y[::-1]][:, :width]
    with posed(volatility(width), y, device, **options) as problem:
        states, increments = run(CrossFilter, problem, tolerance=1e-4)
        _, log_weights = weighted_paths(states[-1], problem, [[]], 200)
    exact = sum(map(log_evidence, y.T))
    assert log_likelihoods(increments)[-1, 0] == pytest.approx(exact, abs=0.02)
    assert np.log(np.exp(log_weights).mean()) == pytest.approx(exact, abs=0.02)
    assert increments[-1].rank <= options.get("rank", 36)
    assert increments[-1].basis_size == options.get("basis_size", increments[-1].basis_size)


def test_a_step_without_noise_is_left_to_the_next_filter(device):
    with (
        posed(volatility(2), np.c_[Y, Y], device, times=[0.0, 1.0, 1.0]) as problem,
        pytest.raises(Unsuited, match="no noise at step 3"),
    ):
        run(CrossFilter, problem, tolerance=1e-2)
