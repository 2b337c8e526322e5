"""The Kalman filter: what it takes, what it refuses, and its accuracy against dense and exact arithmetic."""

from fractions import Fraction
from math import log, pi

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist
from torch.distributions import Normal

from tests.inference.states.support import log_likelihoods, posed, run, weighted_paths
from tests.inference.test_devices import counting_waits
from tests.oracles import kalman_filter
from tests.sketch import sketch
from torchtt_ssm import ModelError
from torchtt_ssm.inference.states.kalman.filter import KalmanFilter
from torchtt_ssm.inference.states.protocol import Unsuited
from torchtt_ssm.models import Kalman
from torchtt_ssm.numerics.points import Uniforms

CPU = torch.device("cpu")
Y = np.random.default_rng(0).normal(size=(30, 3))


def likelihood(module, y, device, theta=((),), **options):
    """Each row's, once paths are known to have it as their weight."""
    with posed(module, y, device, **options) as problem:
        states, increments = run(KalmanFilter, problem, theta)
        found, (_, log_weights) = log_likelihoods(increments)[-1], weighted_paths(states[-1], problem, theta, 3)
    np.testing.assert_allclose(log_weights, found[:, None].repeat(3, 1), atol=2e-3)
    return found


@given(st.sampled_from([1, 2, 3, 7, 20]), st.integers(0, 100), st.booleans())
def test_random_matrices_with_correlated_noise_and_missing_cells(dim, seed, per_row):
    rng = np.random.default_rng(seed)
    drift, loadings = rng.normal(size=(dim, dim)) / dim**0.5, rng.normal(size=(3, dim))
    q, r = (stats.wishart.rvs(k + 2, np.eye(k) / k, random_state=rng).reshape(k, k) for k in (dim, 3))
    y = np.where(rng.random((6, 3)) < 0.3, np.nan, Y[:6])
    model = sketch(
        lambda: {"a": dist.Uniform(0.0, 1.0)},
        lambda p: dist.Independent(Normal(torch.ones(dim), 1.0), 1),
        lambda x, p, step: dist.MultivariateNormal(p.a * x @ x.new_tensor(drift).T, x.new_tensor(q)),
        lambda x, p, step: dist.MultivariateNormal(x @ x.new_tensor(loadings).T + step.t, x.new_tensor(r)),
    )
    theta = [[0.9], [0.4 if per_row else 0.9]]
    centred, start = y - np.arange(1, 7)[:, None], (np.ones(dim), np.eye(dim))
    exact = [kalman_filter(centred, a * drift, q, loadings, r, *start).log_evidence[-1] for (a,) in theta]
    np.testing.assert_allclose(likelihood(model, y, CPU, theta), exact, atol=1e-8)


def test_matrices_that_change_with_time_and_replicates(device):
    times, u = np.array([1.0, 1.5, 1.5, 4, 4, 4, 5]), Y[:7, 1]
    model = sketch(
        transition=lambda x, p, step: Normal(x, step.dt**0.5),
        observation=lambda x, p, step: Normal(x * step.covariates[0], 0.5),
    )
    covariance = np.outer(u, u) * (1 + np.minimum.outer(times, times)) + np.eye(7) / 4
    found = likelihood(model, Y[:7, :1], device, times=times, covariates=u)
    assert found == pytest.approx(stats.multivariate_normal.logpdf(Y[:7, 0], cov=covariance))


@pytest.mark.parametrize("lags", [2, 30])
def test_lags_with_a_shared_shock_observed_exactly(lags, device):
    def transition(x, p, step):
        past = torch.cat([x.value, x.past[:, :-1]], 1)
        return {
            "shock": Normal(0.0, 2.0),
            "value": lambda new: p.a * x.past[:, -1:] + x.shock / 2 + new.shock,
            "past": past,
        }

    model = sketch(
        lambda: {"a": dist.Uniform(0.0, 1.0)},
        lambda p: {"value": Normal(0.0, 1.0), "shock": Normal(0.0, 1.0), "past": Normal(torch.zeros(lags), 1.0)},
        transition,
        lambda x, p, step: x.value,
    )
    dim, y, exact = lags + 2, np.where(Y[:, 1:2] > 1, np.nan, Y[:, :1]), []
    for a in (0.3, 0.8):
        drift, noise = np.diag(np.r_[0, 0, np.ones(lags - 1)], -1), np.zeros((dim, dim))
        drift[0, [1, -1]], drift[2, 0], noise[:2, :2] = (0.5, a), 1, 4
        exact += [kalman_filter(y, drift, noise, np.eye(1, dim), np.zeros((1, 1)), np.zeros(dim), np.eye(dim))[0][-1]]
    np.testing.assert_allclose(likelihood(model, y, device, [[0.3], [0.8]], memory_mb=1), exact)
    with posed(model, y[:3], device) as problem, pytest.raises(ValueError, match="x_3 has no density"):
        run(KalmanFilter, problem, [[0.3]])[0][-1].log_prob(problem, problem.model.like.new_zeros(1, dim))


def test_a_replay_equals_a_first_pass_with_fewer_calls_of_a_law_that_ignores_the_step(device):
    calls = []

    def transition(x, p, step):
        calls.append(len(x))
        return Normal(2 + p.a * x, 1.0)

    model = sketch(lambda: {"a": Normal(0.0, 1.0)}, None, transition, lambda x, p, step: Normal(x * step.t, 1.0))
    with posed(model, Y[:, :1], device) as problem:
        first, (other, _) = run(KalmanFilter, problem, [[0.3]])[0][-1], run(KalmanFilter, problem, [[0.6]])
        calls.clear()
        again = first.restart(problem, other[-1].rows.theta).through(problem, problem.data)
    assert len(calls) == 2
    torch.testing.assert_close(again.log_likelihood, other[-1].log_likelihood)


def test_an_exact_replicate_must_agree(device):
    model = sketch(transition=lambda x, p, step: Normal(x, step.dt**0.5), observation=lambda x, p, step: 0.7 * x)
    for value in (0.0, 0.3):
        found = likelihood(model, [[value]] * 3, device, times=[1, 1, 1])
        assert found == pytest.approx(stats.norm.logpdf(value, 0, 0.7 * 2**0.5))
    with posed(model, [[0.3], [0.301]], device, times=[1, 1]) as problem:
        assert log_likelihoods(run(KalmanFilter, problem)[1])[-1] == -np.inf


def trend(start, scale, offset=0.0):
    return sketch(
        initial=lambda p: {"level": Normal(offset, start), "slope": Normal(0.0, start)},
        transition=lambda x, p, step: {"level": Normal(x.level + x.slope, scale), "slope": x.slope},
        observation=lambda x, p, step: Normal(x.level - 3 * x.slope, scale),
    )


def rational_trend(y, start, scale):
    """The log-likelihood of `trend`, by the textbook recursion without rounding."""
    drift, h, noise = np.array([[1, 1], [0, 1]], object), np.array([1, -3], object), Fraction(scale) ** 2
    mean, covariance, total = np.zeros(2, object), np.diag([Fraction(start) ** 2] * 2), 0.0
    for value in y:
        mean, covariance = drift @ mean, drift @ covariance @ drift.T + np.diag([noise, 0])
        variance, residual, gain = h @ covariance @ h + noise, Fraction(value) - h @ mean, covariance @ h
        total -= (log(2 * pi * variance) + residual**2 / variance) / 2
        mean, covariance = mean + gain * residual / variance, covariance - np.outer(gain, gain) / variance
    return total


@pytest.mark.parametrize(
    ("start", "scale", "offset"), [(1e4, 1e-6, 0), (1e7, 1, 1e6), (1e6, 1e6, 0), (1e-3, 1e-3, 1e6)]
)
def test_diffuse_starts_scales_and_offsets(start, scale, offset, device):
    y = offset + scale * Y[:12, :1]
    exact = rational_trend(y[:, 0] - offset, start, scale)
    assert likelihood(trend(start, scale, offset), y, device) == pytest.approx(exact, abs=1e-4)


@given(
    st.integers(-6, 6), st.integers(0, 6), st.sampled_from([0.0, 1e6]), st.sampled_from([torch.float32, torch.float64])
)
def test_a_linear_model_is_never_refused(power, diffuse, offset, dtype):
    scale = 10.0**power
    model = sketch(
        lambda: {"mean": Normal(offset, scale), "a": dist.Uniform(0.0, 1.0), "sd": dist.LogNormal(log(scale), 3.0)},
        lambda p: Normal(torch.zeros(2), scale * 10**diffuse),
        lambda x, p, step: Normal(x + step.dt * p.a * (p.mean - x.flip(1)), p.sd * step.dt),
        lambda x, p, step: Normal(p.mean + p.a * (x.sum(1, keepdim=True) - p.mean), scale),
    )
    with posed(model, offset + scale * Y[:8, :1], CPU, dtype, times=np.cumsum([1, 1, 1, 0.3, 2, 2, 1, 1])) as problem:
        absurd = [[offset, 1e30, scale], [1e35, 0.5, 1e-35], [offset, 1 - 1e-7, scale]]
        increments = run(KalmanFilter, problem, [*problem.model.parameters.sample(60).tolist(), *absurd])[1]
    assert np.isfinite(log_likelihoods(increments)[-1, :60]).all()
    assert not any(increment.error.any() for increment in increments)


def scaled(bend):
    """Two coordinates twelve orders apart, of which the small one is bent."""
    scales = torch.tensor([1e6, 1e-6], dtype=torch.float64)
    return {
        "initial": lambda p: {"big": Normal(0.0, 1e6), "small": Normal(0.0, 1e-6)},
        "transition": lambda x, p, step: {"big": Normal(x.big, 1e6), "small": Normal(bend(1e6 * x.small) / 1e6, 1e-6)},
        "observation": lambda x, p, step: Normal(torch.cat([x.big, x.small], 1) @ (1 / scales.to(x.big))[:, None], 1.0),
    }


CLOCKED = {
    "initial": lambda p: {"clock": 0.0, "level": Normal(0.0, 1.0)},
    "transition": lambda x, p, step: {"clock": x.clock + 1, "level": Normal(x.level + x.clock.sin(), 1.0)},
    "observation": lambda x, p, step: Normal(x.level, 1.0),
}


def moving(law):
    return {"transition": lambda x, p, step: law(x, step)}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"initial": lambda p: dist.Laplace(0.0, 1.0)}, r"initial\(\) returns a Laplace"),
        (moving(lambda x, step: Normal(torch.where(x > 3, 0.5 * x, 0.8 * x), 1.0)), r"transition\(\) has a mean that"),
        (moving(lambda x, step: Normal(x + (x < -6), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x.clamp(min=-8), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x + 0.01 * x.sin(), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x + (-x.square()).exp(), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x.exp(), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x.log(), 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x.tanh() if step.t == 9 else x, 1.0)), "not affine"),
        (moving(lambda x, step: Normal(x, 1 + 0.01 * x.abs())), "noise that depends on x"),
        (moving(lambda x, step: Normal(x, 1.0 + (x > 5))), "noise that depends on x"),
        ({"observation": lambda x, p, step: Normal(0.0, (x / 2).exp())}, r"observation\(\) has noise that"),
        (CLOCKED, "the entry 'level' of transition"),
        (scaled(lambda x: x.clamp(max=4)), "the entry 'small' of transition"),
    ],
)
def test_a_model_that_is_only_nearly_linear_is_refused(methods, message, dtype, device):
    with posed(sketch(**methods), Y[:9, :1], device, dtype) as problem, pytest.raises(Unsuited, match=message):
        run(KalmanFilter, problem)


def test_a_bend_at_a_row_of_no_relevance_is_marked_and_not_refused(device):
    model = sketch(lambda: {"a": Normal(0.0, 1.0)}, transition=lambda x, p, step: Normal(x + p.a * x.tanh(), 1.0))
    with posed(model, Y[:2, :1], device) as problem:
        assert run(KalmanFilter, problem, [[0.0], [1.0]], relevance=[1.0, 0.0])[1][-1].error.tolist() == [0, 1]


def test_an_exact_observation_of_anything_else_asks_for_noise(device):
    for methods in (moving(lambda x, step: dist.Laplace(x, 1.0)), {"observation": lambda x, p, step: x.exp()}):
        model = sketch(**{"observation": lambda x, p, step: x} | methods)
        with posed(model, Y[:1, :1], device) as problem, pytest.raises(ModelError, match="Add noise"):
            run(KalmanFilter, problem)


def test_the_gradient_matches_differences(device):
    theta = torch.tensor([[0.7, 0.6], [0.5, 0.6]], dtype=torch.float64, device=device, requires_grad=True)
    with posed(Kalman(), np.where(Y[:4] > 1, np.nan, Y[:4]), device) as problem, torch.enable_grad():
        assert torch.autograd.gradcheck(
            lambda theta: KalmanFilter.start(problem, theta).through(problem, problem.data).log_likelihood, theta
        )


def test_a_step_waits_for_the_device_once_for_each_law(device):
    with posed(Kalman(), Y[:11], device) as problem:
        first = KalmanFilter.start(problem, problem.model.parameters.sample(5)).through(problem, problem.data[:1])
        with counting_waits() as counts:
            first.through(problem, problem.data)
    assert counts.total() == 20


def test_paths_of_a_long_series_take_two_passes_however_short_the_memory(device, monkeypatch):
    steps, advance = [], KalmanFilter._advance
    monkeypatch.setattr(KalmanFilter, "_advance", lambda *args: steps.append(len(args[0].mean.T)) or advance(*args))
    model = sketch(
        lambda: {"a": dist.Uniform(0.0, 1.0)},
        lambda p: {"value": Normal(0.0, 1.0), "lag": Normal(0.0, 1.0)},
        lambda x, p, step: {"value": Normal(p.a * x.value - 0.3 * x.lag, 1.0), "lag": x.value},
        lambda x, p, step: Normal(x.value, 0.5),
    )
    y, drawn = np.random.default_rng(0).normal(size=(203, 1)), []
    for memory in (256, 1):
        with posed(model, y, device, memory_mb=memory) as problem:
            theta = torch.linspace(0.1, 0.9, 100, dtype=problem.model.dtype, device=device)[:, None]
            steps.clear(), torch.manual_seed(0)
            start = KalmanFilter.start(problem, theta)
            drawn.append(start.paths(problem, problem.data, theta, 1, 0.0, Uniforms(100, device)))
    assert len(y) < len(steps) < 2 * len(y) and set(steps) == {100}
    torch.testing.assert_close(*drawn)


@pytest.mark.parametrize("shared_noise", [0.0, 0.3])
def test_many_channels_keep_no_square_matrix_unless_their_noises_are_correlated(device, shared_noise):
    cells, y = 40, np.random.default_rng(0).normal(size=(3, 40))
    covariance = np.diag(np.linspace(0.5, 2, cells)) + shared_noise

    def observation(x, p, step):
        root = torch.linalg.cholesky(x.new_tensor(covariance))
        return (
            dist.MultivariateNormal(x.expand(-1, cells), scale_tril=root)
            if shared_noise
            else Normal(x, root.diagonal())
        )

    model = sketch(
        initial=lambda p: Normal(0.0, 1.0), transition=lambda x, p, step: Normal(x, 0.5), observation=observation
    )
    with posed(model, y, device) as problem:
        states, increments = run(KalmanFilter, problem)
    exact = kalman_filter(y, np.eye(1), 0.25 * np.eye(1), np.ones((cells, 1)), covariance, np.zeros(1), np.eye(1))
    np.testing.assert_allclose(log_likelihoods(increments)[:, 0], exact.log_evidence, atol=1e-8)
    assert (states[-1].observation.mixing is None) == (not shared_noise)


@pytest.mark.parametrize("reads", ["nothing", "offset", "matrix"])
def test_a_replay_reuses_matrices_only_at_steps_with_their_own_gap(device, reads):
    calls = []

    def transition(x, p, step):
        calls.append(step.dt)
        return dist.Normal((0.9**step.dt if reads == "matrix" else 0.9) * x + step.dt * (reads == "offset"), 0.5)

    y, times = np.random.default_rng(0).normal(size=(30, 1)), np.cumsum([1.0, 2.0, 2.0] * 10)
    with posed(sketch(transition=transition), y, device, times=times) as problem:
        theta = problem.model.like.new_zeros(1, 0)
        first = KalmanFilter.start(problem, theta).through(problem, problem.data)
        calls.clear()
        again = first.restart(problem, theta).through(problem, problem.data)
    assert again.log_likelihood.item() == pytest.approx(first.log_likelihood.item(), abs=1e-10)
    assert reads != "nothing" or len(calls) < 10
