"""Named states through the whole learner: streaming, resuming, paths, forecasts and tables."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Normal, Uniform

from torchtt_ssm import SequentialLearner, StateSpaceModel

Y = np.array([0.4, 1.6, 1.1, -0.3, np.nan, -0.6, 0.8, 1.0])


class Lagged(StateSpaceModel):
    def prior(self):
        return {"pull": Uniform(0.0, 1.0)}

    def initial(self, p):
        return {"value": Normal(0.0, 1.0), "lag": 0.0}

    def transition(self, x, p, step):
        return {"value": Normal(x.value - p.pull * x.lag, 0.5), "lag": x.value}

    def observation(self, x, p, step):
        return x.value


class Switched(Lagged):
    def initial(self, p):
        return {"value": Bernoulli(0.5), "lag": 0.0}

    def transition(self, x, p, step):
        return {"value": Bernoulli(0.2 + 0.6 * x.value), "lag": x.value}

    def observation(self, x, p, step):
        return Normal(x.value + p.pull * x.lag, 0.5)


def likelihood(pull):
    """Of `Lagged`, from the covariance of all its values."""
    differences = np.eye(9) - np.eye(9, k=-1) + pull * np.eye(9, k=-2)
    root = (np.linalg.inv(differences) * np.r_[1, [0.5] * 8])[1:][~np.isnan(Y)]
    return stats.multivariate_normal.pdf(Y[~np.isnan(Y)], cov=root @ root.T)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_exact_observation_gives_the_true_evidence_and_is_met_by_every_path(dtype, device):
    posterior = SequentialLearner(Lagged(), device=device, dtype=dtype, samples=300).fit(Y)
    exact = np.log(np.mean([likelihood(pull) for pull in np.arange(0.005, 1, 0.01)]))
    assert posterior.verdict.reliable
    assert (posterior.log_evidence, posterior.paths.log_evidence) == pytest.approx((exact, exact), abs=0.02)
    states, table = posterior.paths.states.cpu(), posterior.to_pandas()
    np.testing.assert_allclose((states[:, 1:, 0] - torch.tensor(Y)).nan_to_num(), 0, atol=1e-5)
    np.testing.assert_allclose(states[:, 1:, 1], states[:, :-1, 0], atol=1e-5)
    np.testing.assert_allclose(table["value_sd"] > 1e-4, np.isnan(Y))
    pull = float(posterior.paths.parameters().mean)
    assert float(posterior.forecast(1, 4000).observations.mean) == pytest.approx(1 - 0.8 * pull, abs=0.05)


@pytest.mark.parametrize("model", [Lagged, Switched])
def test_a_resumed_stream_equals_a_whole_fit(model, device, tmp_path):
    whole = SequentialLearner(model(), device=device, samples=100).fit(Y)
    for part in (Y[:3], Y[3:]):
        learner = SequentialLearner(model(), device=device, samples=100, out=tmp_path, resume=len(part) > 3)
        for value in part:
            learner.update(value)
        learner.close()
    assert [step.state_mean for step in learner.posterior.history] == [step.state_mean for step in whole.history]
    assert ("value_p1" in whole.to_pandas()) == (model is Switched)
