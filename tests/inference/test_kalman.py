"""The default recursion against a Kalman filter."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, Uniform

from tests.oracles import kalman_filter, kalman_model_posterior
from tests.sketch import assert_matches, fit, sketch
from torchtt_ssm.models import Kalman

ONE = np.eye(1)


def scalar_filter(y):
    return kalman_filter(np.reshape(y, (-1, 1)), 0.8 * ONE, 0.36 * ONE, ONE, 0.25 * ONE, np.zeros(1), ONE)


@pytest.fixture(scope="module")
def gappy(device):
    y = Kalman().simulate(25, seed=3).observations.numpy()
    y[:2] = y[9] = np.nan
    y[np.arange(12, 21), np.arange(9) % 3] = np.nan
    return fit(Kalman(), y, device), kalman_model_posterior(y, Kalman().matrix.numpy())


def test_every_step_matches_with_missing_rows_and_cells(gappy):
    posterior, exact = gappy
    rows = posterior.history
    np.testing.assert_allclose([row.log_evidence for row in rows], exact.log_evidence, atol=0.06)
    np.testing.assert_allclose(([r.parameter_mean + r.state_mean for r in rows] - exact.mean) / exact.sd, 0, atol=0.06)
    np.testing.assert_allclose([r.parameter_sd + r.state_sd for r in rows] / exact.sd, 1, atol=0.06)
    assert sum(row.log_score for row in rows) == pytest.approx(rows[-1].log_evidence)
    assert_matches(posterior, exact.log_evidence[-1], exact.mean[-1], exact.sd[-1], ess=0.97)


def test_the_parameter_density_is_within_the_promised_hellinger_distance(gappy):
    posterior, exact = gappy
    density = posterior.log_prob(exact.theta).exp().cpu().numpy()
    assert exact.areas @ density == pytest.approx(1, abs=0.005)
    assert np.sqrt(exact.areas @ (np.sqrt(density) - np.sqrt(exact.density[-1])) ** 2 / 2) < 0.02
    assert posterior.log_prob([[0.3, 0.5]]) == -torch.inf


def test_with_every_row_missing_the_posterior_is_the_prior(device):
    posterior = fit(Kalman(), np.full((4, 3), np.nan), device)
    assert_matches(posterior, 0.0, np.array([0.7, 0.7, 0, 0, 0]), np.array([0.6 / 12**0.5] * 2 + [1] * 3))


def test_smoothing_forecast_density_and_pit_without_parameters(device):
    y = sketch().simulate(8, seed=1).observations.numpy()[:, 0]
    posterior, exact = fit(sketch(), y, device, samples=8000), scalar_filter(y)
    prior = 0.8 ** np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    gain = prior[:, 1:] @ np.linalg.inv(prior[1:, 1:] + 0.25 * np.eye(8))
    sd = np.sqrt(np.diag(prior - gain @ prior[1:]))
    np.testing.assert_allclose(posterior.smoothing().mean.cpu()[:, 0], gain @ y, atol=0.04)
    np.testing.assert_allclose(posterior.smoothing(3).quantile(0.9).cpu(), (gain @ y)[3] + 1.2816 * sd[3], atol=0.04)

    mean, variance = exact.means[:, 0], exact.covariances[:, 0, 0]
    pit = stats.norm.cdf(y[1:], 0.8 * mean[:-1], np.sqrt(0.64 * variance[:-1] + 0.61))
    np.testing.assert_allclose([row.pit[0] for row in posterior.history[1:]], pit, atol=0.05)
    density = posterior.log_prob(np.zeros((1, 0)), [[0.3]])
    assert float(density) == pytest.approx(stats.norm.logpdf(0.3, mean[-1], variance[-1] ** 0.5), abs=1e-3)

    forecast, decay = posterior.forecast(3).observations, 0.8 ** np.arange(1, 4)
    np.testing.assert_allclose(forecast.mean.cpu()[:, 0], decay * mean[-1], atol=0.05)
    np.testing.assert_allclose(forecast.sd.cpu()[:, 0], np.sqrt(decay**2 * (variance[-1] - 1) + 1.25), rtol=0.04)


def test_channels_missing_in_turn_with_correlated_noise(device):
    noise = np.array([[0.3, 0.2, 0.1], [0.2, 0.4, -0.1], [0.1, -0.1, 0.5]])
    model = sketch(observation=lambda x, p, step: MultivariateNormal(x.expand(-1, 3), x.new_tensor(noise)))
    y = model.simulate(9, seed=2).observations.numpy()
    y[np.arange(9), np.arange(9) % 3] = np.nan
    exact = kalman_filter(y, 0.8 * ONE, 0.36 * ONE, np.ones((3, 1)), noise, np.zeros(1), ONE)
    assert_matches(fit(model, y, device), exact.log_evidence[-1], exact.means[-1], exact.covariances[-1, 0] ** 0.5)


def test_a_vector_parameter_with_a_vague_prior_and_its_forecast(device):
    model = sketch(
        prior=lambda: {"b": Normal(torch.zeros(2), 100.0)},
        transition=lambda x, p, step: Normal(0.8 * x + p.b[:, :1], 0.6),
        observation=lambda x, p, step: Normal(torch.cat([x, x + p.b[:, 1:]], 1), 0.5),
    )
    y = model.simulate(10, parameters={"b": [3.0, -40.0]}).observations.numpy()
    A, C = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 0.8]]), np.array([[0, 0, 1], [0, 1, 1]])
    arguments = A, np.diag([0, 0, 0.36]), C, 0.25 * np.eye(2), np.zeros(3), np.diag([1e4, 1e4, 1])
    exact, posterior = kalman_filter(np.r_[y, np.full((10, 2), np.nan)], *arguments), fit(model, y, device)
    assert posterior.parameter_names == ("b[0]", "b[1]")
    assert_matches(posterior, exact.log_evidence[9], exact.means[9], np.diag(exact.covariances[9]) ** 0.5)
    far = posterior.forecast(10, 8000).states
    assert float(far.sd[-1, 0]) == pytest.approx(exact.covariances[-1, 2, 2] ** 0.5, rel=0.05)
    assert exact.covariances[-1, 2, 2] > 1.5  # a known parameter would leave less than 1


def test_a_pulse_lands_on_its_own_step(device):
    model = sketch(
        initial=lambda p: Normal(0.0, 0.01),
        transition=lambda x, p, step: Normal(0 * x + 10 * step.covariates[0], 0.01),
    )
    pulse, expected = [0, 0, 1, 0], [0, 0, 10, 0]
    simulation = model.simulate(4, covariates=pulse)
    np.testing.assert_allclose(simulation.states[1:, 0], expected, atol=0.05)
    posterior = fit(model, simulation.observations, device, covariates=pulse)
    np.testing.assert_allclose([row.state_mean[0] for row in posterior.history], expected, atol=0.05)
    np.testing.assert_allclose(posterior.smoothing().mean.cpu()[1:, 0], expected, atol=0.05)
    np.testing.assert_allclose(posterior.forecast(4, covariates=pulse).states.mean.cpu()[:, 0], expected, atol=0.05)


def test_dropping_a_row_equals_marking_it_missing_in_continuous_time(device):
    def transition(x, p, step):
        decay = (-p.rate * step.dt).exp()
        return Normal(decay * x, (1 - decay**2).sqrt())

    model = sketch(prior=lambda: {"rate": Uniform(0.1, 2.0)}, transition=transition)
    times = np.cumsum([1, 0.3, 2, 0.1, 0.7, 1.5, 0.2, 0.4])
    y = model.simulate(8, times=times, seed=4).observations.numpy()[:, 0]
    kept = np.array([1, 1, 0, 0, 1, 1, 0, 1], bool)
    rates, gaps = np.linspace(0.1, 2, 400), np.abs(np.subtract.outer(times[kept], times[kept]))
    covariances = np.exp(-rates[:, None, None] * gaps)
    mass = np.array([stats.multivariate_normal.pdf(y[kept], cov=c + 0.25 * np.eye(5)) for c in covariances])
    for posterior in fit(model, y[kept], device, times[kept]), fit(model, np.where(kept, y, np.nan), device, times):
        assert posterior.log_evidence == pytest.approx(np.log(mass.mean()), abs=0.02)
        assert posterior.history[-1].parameter_mean[0] == pytest.approx(mass @ rates / mass.sum(), abs=0.02)


def test_the_previous_observation_reaches_the_laws(device):
    def observation(x, p, step):
        return Normal(x + (0 if step.previous is None else 0.5 * step.previous), 0.5)

    model = sketch(observation=observation)
    y = model.simulate(6).observations.numpy()[:, 0]
    posterior, exact = fit(model, y, device), scalar_filter(y - 0.5 * np.r_[0, y[:-1]])
    assert_matches(posterior, exact.log_evidence[-1], exact.means[-1], exact.covariances[-1, 0] ** 0.5)
    first = 0.8 * exact.means[-1, 0] + 0.5 * y[-1]
    expected = [first, 0.64 * exact.means[-1, 0] + 0.5 * first]
    np.testing.assert_allclose(posterior.forecast(2, 8000).observations.mean.cpu()[:, 0], expected, atol=0.06)


def test_a_state_too_wide_for_a_grid_goes_through_the_cross(device):
    A = 0.7 * np.eye(9) + 0.2 * np.eye(9, k=1)
    model = sketch(
        initial=lambda p: Normal(torch.zeros(9), 1.0),
        transition=lambda x, p, step: Normal(x @ x.new_tensor(A).T, 0.6),
        observation=lambda x, p, step: Normal(x[:, ::2], 0.5),
    )
    y = model.simulate(4).observations.numpy()
    exact = kalman_filter(y, A, 0.36 * np.eye(9), np.eye(9)[::2], 0.25 * np.eye(5), np.zeros(9), np.eye(9))
    assert_matches(
        fit(model, y, device), exact.log_evidence[-1], exact.means[-1], np.diag(exact.covariances[-1]) ** 0.5
    )


def test_draws_of_the_parameters_and_of_the_state_match_row_by_row_across_blocks(device):
    model = sketch(prior=lambda: {"a": Normal(0.0, 1.0)}, transition=lambda x, p, step: Normal(0 * x + p.a, 0.001))
    posterior = fit(model, [0.3, 0.1], device, memory_mb=1)
    assert float((posterior.parameters(300).values - posterior.filtering(300).values).abs().max()) < 0.01
