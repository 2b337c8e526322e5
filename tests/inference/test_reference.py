"""The exact reference and its callback against the Kalman filter in NumPy."""

import numpy as np
import pytest
import torch
from torch import distributions as dist

from tests.oracles import kalman_filter, kalman_model_filter, kalman_model_posterior
from tests.sketch import sketch
from torchtt_ssm import ModelError, SequentialLearner
from torchtt_ssm.data.series import as_series
from torchtt_ssm.inference.reference import KalmanFilter, NotLinearGaussian
from torchtt_ssm.learning.reference import ReferenceErrors
from torchtt_ssm.learning.rows import rows_of
from torchtt_ssm.models import Kalman
from torchtt_ssm.models.bound import BoundModel
from torchtt_ssm.models.builtin.kalman import MATRIX

Y = Kalman().simulate(8).observations.numpy()
Y[0, 1] = Y[3] = Y[5, :2] = np.nan


def filtered(model, y, theta):
    data = rows_of(as_series(y), theta)
    return KalmanFilter.start(BoundModel(model, theta.dtype, theta.device, data[0].step), theta).through(data)


def test_a_batch_of_parameters_with_missing_cells(device, dtype):
    theta = 0.4 + 0.6 * torch.rand(3, 2, dtype=dtype, device=device)
    found, exact = filtered(Kalman(), Y, theta), kalman_model_filter(Y, MATRIX, *theta.T.cpu().double().numpy())
    for ours, theirs in zip((found.log_likelihood, found.mean, found.covariance), exact, strict=True):
        np.testing.assert_allclose(ours.cpu(), theirs[-1], atol=1e4 * torch.finfo(dtype).eps)


def test_the_gradient_matches_differences(device):
    theta = torch.tensor([[0.7, 0.6]], dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda theta: filtered(Kalman(), Y, theta).log_likelihood, theta)


def test_offsets_and_correlated_noise_are_read_off_the_laws(device):
    drift, noise = np.array([[0.5, 0.3], [-0.2, 0.9]]), np.array([[1.0, 0.6], [0.6, 0.8]])
    model = sketch(
        initial=lambda p: dist.Independent(dist.Normal(torch.ones(2), 1.0), 1),
        transition=lambda x, p, step: dist.MultivariateNormal(x @ x.new_tensor(drift).T, x.new_tensor(noise)),
        observation=lambda x, p, step: dist.MultivariateNormal(x + step.t, x.new_tensor(noise / 2)),
    )
    exact = kalman_filter(Y[:, :2] - np.arange(1, 9)[:, None], drift, noise, np.eye(2), noise / 2, [1, 1], np.eye(2))
    found = filtered(model, Y[:, :2], torch.zeros(1, 0, dtype=torch.float64, device=device))
    assert float(found.log_likelihood) == pytest.approx(exact.log_evidence[-1])


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ({"initial": lambda p: dist.Laplace(0.0, 1.0)}, r"initial\(\) returns a Laplace"),
        ({"transition": lambda x, p, step: dist.Normal(x.abs(), 1.0)}, r"transition\(\) has a mean that is not"),
        ({"transition": lambda x, p, step: dist.Normal(x + 1e-3 * x.sin(), 1.0)}, "not affine"),
        ({"observation": lambda x, p, step: dist.Normal(0.0, (x / 2).exp())}, r"observation\(\) has noise that"),
    ],
)
def test_other_models_are_refused_with_the_reason(laws, message, device):
    with pytest.raises(NotLinearGaussian, match=message):
        filtered(sketch(**laws), Y[:, :1], torch.zeros(1, 0, dtype=torch.float64, device=device))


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
