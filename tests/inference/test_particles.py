"""Algorithm 3 against a Kalman filter and a bootstrap filter."""

import numpy as np
import pytest
from scipy import special, stats
from torch.distributions import Normal

from tests.oracles import kalman_filter, kalman_model_posterior
from tests.sketch import sketch
from torchtt_ssm import SequentialLearner
from torchtt_ssm.models import Kalman

COUNT = 200
NOISE = 0.15


def bootstrap_evidence(y, random):
    x, total = random.normal(size=COUNT), 0.0
    for value in y:
        x = random.normal(0.8 * x, 0.6)
        log_weights = stats.norm.logpdf(value, x, NOISE)
        total += special.logsumexp(log_weights) - np.log(COUNT)
        x = x[special.softmax(log_weights).cumsum().searchsorted((np.arange(COUNT) + random.random()) / COUNT)]
    return total


def steps(model, y, device, **settings):
    learner = SequentialLearner(model, device=device, **settings)
    return [learner.update(row) for row in y]


@pytest.mark.parametrize("preconditioner", ["auto", "linear"])
def test_evidence_is_right_with_a_tenth_of_the_bootstrap_variance(preconditioner, device):
    model, random = sketch(observation=lambda x, p, step: Normal(x, NOISE)), np.random.default_rng(0)
    y = model.simulate(6, seed=2).observations.numpy()
    exact = kalman_filter(y, *np.reshape([0.8, 0.36, 1, NOISE**2], (4, 1, 1)), np.zeros(1), np.eye(1))
    runs = [steps(model, y, device, seed=seed, particles=COUNT, preconditioner=preconditioner) for seed in range(8)]
    found = np.array([run[-1].particle_log_evidence for run in runs])
    assert found.mean() == pytest.approx(exact.log_evidence[-1], abs=0.08)
    assert found.var(ddof=1) < np.var([bootstrap_evidence(y, random) for _ in range(100)]) / 10


@pytest.mark.parametrize("preconditioner", ["auto", "tempered"])
def test_unknown_parameters_a_missing_row_and_resampling(preconditioner, device):
    y = np.array([[2.0], [np.nan], [-1.5], [1.0], [0.5]])
    found = steps(Kalman([[1.0]]), y, device, particles=4000, preconditioner=preconditioner, rank=8, basis_size=8)
    exact = kalman_model_posterior(y, [[1.0]]).log_evidence
    np.testing.assert_allclose([step.particle_log_evidence for step in found], exact, atol=0.2)
    assert found[0].particle_ess < 0.5 and found[1].particle_ess > 0.9  # resampled, then moved without a weight
