"""The callback that measures the true error, against the Kalman filter in NumPy."""

import numpy as np
import pytest
from torch import distributions as dist

from tests.oracles import kalman_model_posterior
from tests.sketch import sketch
from torchtt_ssm import ModelError, SequentialLearner
from torchtt_ssm.learning.reference import NotLinearGaussian, ReferenceErrors
from torchtt_ssm.models import Kalman


def test_other_models_are_refused_with_the_reason(device):
    model = sketch(lambda: {"a": dist.Uniform(0.0, 1.0)}, transition=lambda x, p, step: dist.Normal(x.abs(), p.a))
    with pytest.raises(NotLinearGaussian, match=r"needs a linear Gaussian model, but transition\(\) has a mean that"):
        SequentialLearner(model, device=device, callbacks=[ReferenceErrors()]).update(0.0)


def test_the_callback_logs_the_errors_that_a_grid_finds(device, monkeypatch):
    matrix, reference, logged = [[1.0]] * 6, ReferenceErrors(), []
    y = Kalman(matrix).simulate(15, parameters={"a": 0.8, "d": 0.6}).observations.numpy()
    exact = kalman_model_posterior(y, matrix, size=80)
    settings = {"preconditioner": "linear", "rank": 2, "basis_size": 6}
    learner = SequentialLearner(Kalman(matrix), device=device, callbacks=[reference], **settings)
    monkeypatch.setattr(learner, "log", logged.append)
    for row, density, log_evidence in zip(y, exact.density, exact.log_evidence, strict=True):
        learner.update(row)
        fitted, error = learner.posterior.log_prob(exact.theta).exp().cpu().numpy(), reference.history[-1]
        assert error.hellinger == pytest.approx(np.sqrt(exact.areas @ (fitted**0.5 - density**0.5) ** 2 / 2), rel=0.1)
        assert error.relative_l1 == pytest.approx(exact.areas @ np.abs(fitted - density), rel=0.1)
        assert error.log_evidence == pytest.approx(log_evidence, abs=0.01)
        assert logged[-1]["accuracy/true_hellinger"] == error.hellinger


def test_the_callback_needs_parameters(device):
    with pytest.raises(ModelError, match=r"prior\(\) has none"):
        SequentialLearner(sketch(), device=device, callbacks=[ReferenceErrors()]).update(0.0)
