"""The scalar filter at fixed rows, against a dense grid in NumPy and the Kalman recursion."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

from tests.inference.states.support import log_likelihoods, posed, run, weighted_paths
from tests.sketch import sketch
from torchtt_ssm.inference.states.train.filter import TrainFilter
from torchtt_ssm.inference.states.train.scalar import history, nearby, regression, smoothing
from torchtt_ssm.inference.states.train.scalar.curve import Curve
from torchtt_ssm.models.joint import log_joint
from torchtt_ssm.transport.points import Uniforms

CPU = torch.device("cpu")


def model(observation, transition=lambda x, p, step: dist.Normal(x, p.q), start=(0.0, 2.0)):
    return sketch(
        prior=lambda: {"q": dist.HalfNormal(1.0), "r": dist.HalfNormal(1.0)},
        initial=lambda p: dist.Normal(*start),
        transition=transition,
        observation=observation,
    )


def dense(y, x, first, kernel, likelihood):
    """Log evidence, mean and sd, (3, T), from the density `first` of x_1 and the matrix `kernel` of later steps."""
    width, found, density = x[1] - x[0], [], first
    for value in y:
        mass = density * width * (1 if np.isnan(value) else likelihood(value))
        total = mass.sum()
        mean = mass @ x / total
        found.append([np.log(total), mean, np.sqrt(mass @ (x - mean) ** 2 / total)])
        density = kernel @ mass / total
    found = np.array(found).T
    return found[0].cumsum(), *found[1:]


def assert_right(module, y, theta, truths, device, atol=0.02, **options):
    """Every row at every step, and the weights of its paths."""
    with posed(module, np.asarray(y, float)[:, None], device, **options) as problem:
        states, increments = run(TrainFilter, problem, theta)
        if any(step.outdated is not None for step in increments):  # which calls for a replay
            states, increments = run(SimpleNamespace(start=states[-1].restart), problem, theta)
        moments = [state.moments(problem) for state in states]
        _, log_weights = weighted_paths(states[-1], problem, theta, 24)
    mean, variance = (np.array([step[k][:, 0].tolist() for step in moments]) for k in (0, 1))
    for row, (log_evidence, exact_mean, exact_sd) in enumerate(truths):
        np.testing.assert_allclose(log_likelihoods(increments)[:, row], log_evidence, atol=atol)
        np.testing.assert_allclose((mean[:, row] - exact_mean) / exact_sd, 0, atol=atol)
        np.testing.assert_allclose(np.sqrt(variance[:, row]) / exact_sd, 1, atol=atol)
        assert np.mean(log_weights[row]) == pytest.approx(log_evidence[-1], abs=2 * atol)
        assert np.std(log_weights[row]) < 0.15
    assert max(float(step.error.max()) for step in increments) < 2e-3


def walk(y, x, q, likelihood, start=(0.0, 2.0)):
    kernel = stats.norm.pdf(x[:, None], x, q) if q > 1e-3 else np.eye(len(x)) / (x[1] - x[0])
    return dense(y, x, stats.norm.pdf(x, start[0], np.hypot(start[1], q)), kernel, likelihood)


def kalman(y, mean, variance, q, r, gain=1.0):
    found = []
    for value, noise in zip(y, np.broadcast_to(q, len(y)), strict=True):
        mean, variance = gain * mean, gain**2 * variance + noise**2
        score, share = stats.norm.logpdf(value, mean, np.sqrt(variance + r**2)), variance / (variance + r**2)
        mean, variance = mean + share * (value - mean), share * r**2
        found.append([score, mean, np.sqrt(variance)])
    found = np.array(found).T
    return found[0].cumsum(), *found[1:]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(-6, 6), st.sampled_from([0.0, 1e4]), st.sampled_from([1.0, 1e5]))
def test_rows_of_any_scale_share_a_batch(power, offset, start):
    scale = 10.0**power
    y = scale * (offset + np.array([0.3, -0.5, 0.4, 2.5, 1.9]))
    theta = (scale * np.array([[0.5, 0.4], [1e-6, 1.0], [0.0, 1.0], [1e4, 1e-3], [1e-2, 1e5]])).tolist()
    module = model(lambda x, p, step: dist.Normal(x, p.r), start=(scale * offset, scale * start))
    assert_right(module, y, theta, [kalman(y, scale * offset, (scale * start) ** 2, *row) for row in theta], CPU)


def test_an_outlier_drags_the_earlier_states_far_out(device):
    y, theta = [0.1, -0.2, 0.0, 0.3, 14.0, 0.2], [[0.3, 0.5], [0.1, 0.7]]
    truths = [kalman(y, 0.0, 4.0, *row) for row in theta]
    assert_right(model(lambda x, p, step: dist.Normal(x, p.r)), y, theta, truths, device, atol=0.08)


@pytest.mark.parametrize("options", [{}, {"basis": "lagrange", "basis_size": 64}], ids=["adaptive", "fixed"])
def test_spikes_with_polynomial_tails(device, options):
    y, x = [0.2, 0.5, 4.0, 0.9, np.nan, 1.1, -2.5, -2.6, -2.4], np.linspace(-9, 9, 1000)
    theta = [[0.5, 0.06], [0.05, 0.5], [1.0, 2.0]]
    truths = [walk(y, x, q, lambda value, r=r: stats.t.pdf(value, 3, x, r)) for q, r in theta]
    assert_right(model(lambda x, p, step: dist.StudentT(3.0, x, p.r)), y, theta, truths, device, 0.04, **options)


def test_counts_from_a_diffuse_start(device):
    y, x, start = [950, 1100, 1020, 800], np.linspace(6, 8, 400), (0.0, 100.0)
    truths = [walk(y, x, q, lambda value: stats.poisson.pmf(value, np.exp(x)), start) for q in (0.1, 0.02)]
    assert_right(model(lambda x, p, step: dist.Poisson(x.exp()), start=start), y, [[0.1, 1], [0.02, 1]], truths, device)


def test_errors_do_not_build_up_over_steps_without_noise(device):
    y, x = np.random.default_rng(0).poisson(0.5, 150), np.linspace(-9, 4, 700)
    truth = walk(y, x, 0.0, lambda value: stats.poisson.pmf(value, np.exp(x)))
    assert_right(model(lambda x, p, step: dist.Poisson(x.exp())), y, [[0.0, 1.0]], [truth], device, atol=0.04)


def test_a_transition_that_folds_and_a_likelihood_with_two_modes(device):
    y, x, q, r = [3.0, 0.2, 6.0, 1.5, 4.0], np.linspace(-16, 16, 900), 0.8, 0.4
    kernel = stats.norm.pdf(x[:, None], 1 + 5 * np.sin(x), q)
    first = kernel @ stats.norm.pdf(x, 0, 2) * (x[1] - x[0])
    truth = dense(y, x, first, kernel, lambda value: stats.norm.pdf(value, x**2 / 5, r))
    module = model(lambda x, p, step: dist.Normal(x**2 / 5, p.r), lambda x, p, step: dist.Normal(1 + 5 * x.sin(), p.q))
    assert_right(module, y, [[q, r]], [truth], device)


@pytest.mark.parametrize("q", [0.04, 0.6])
def test_heavy_tailed_shocks_of_any_width_find_a_jump(device, q):
    y, x = [0.3, -0.2, 0.1, 5.0, 5.4, 4.9], np.linspace(-10, 11, 1100)
    kernel = stats.t.pdf(x[:, None], 3, x, q)
    first = kernel @ stats.norm.pdf(x, 0, 2) * (x[1] - x[0])
    truth = dense(y, x, first, kernel, lambda value: stats.norm.pdf(value, x, 0.7))
    module = model(lambda x, p, step: dist.Normal(x, p.r), lambda x, p, step: dist.StudentT(3.0, x, p.q))
    assert_right(module, y, [[q, 0.7]], [truth], device, atol=0.05)


def test_a_support_narrower_than_the_knots_is_found(device):
    module = model(lambda x, p, step: dist.Uniform(x - p.r, x + p.r))
    with posed(module, [[1.234]], device) as problem:
        (state,), increments = run(TrainFilter, problem, [[0.5, 0.05]])
        mean, variance, _ = state.moments(problem)
    assert log_likelihoods(increments)[0, 0] == pytest.approx(stats.norm.logpdf(1.234, 0, np.hypot(2, 0.5)), abs=0.02)
    assert (float(mean), float(variance)) == pytest.approx((1.234, 0.1**2 / 12), rel=0.03)


def test_a_known_start_and_repeated_times(device):
    y, times = [0.4, 0.9, 0.7, 1.5], [0.0, 1.0, 1.0, 3.0]
    module = sketch(
        initial=lambda p: {"level": 0.5},
        transition=lambda x, p, step: {"level": dist.Normal(x.level, 0.6 * step.dt**0.5)},
        observation=lambda x, p, step: dist.Normal(x.level, 0.5),
    )
    assert_right(module, y, [[]], [kalman(y, 0.5, 0.0, 0.6 * np.sqrt([1, 1, 0, 2]), 0.5)], device, times=times)


def test_a_map_without_noise_is_inverted(device):
    y, transition = [0.4, 0.9, 0.7], lambda x, p, step: dist.Normal(0.7 * x, 0 * p.q)
    module = model(lambda x, p, step: dist.Normal(x, p.r), transition)
    assert_right(module, y, [[1.0, 0.5]], [kalman(y, 0.0, 4.0, 0.0, 0.5, gain=0.7)], device)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_sampler_reports_the_slope_of_its_own_cdf(seed):
    random = np.random.default_rng(seed)
    knots, values = random.uniform(0.1, 2, 12).cumsum(), random.normal(size=12).cumsum() * 2
    curve = Curve.through(*(torch.tensor(part)[:, None].repeat(1, 50) for part in (knots, values)))[0]
    uniform, step = torch.tensor(random.uniform(0.001, 0.999, 50)), 1e-8
    (x, log_density), (following, _) = curve.sample(uniform, 3), curve.sample(uniform + step, 3)
    np.testing.assert_allclose(log_density, (step / (following - x)).log(), atol=2e-3)


def volatility_paths(device, coordinates, **options):
    """The paths' log weights less their rows' log-likelihoods, at parameters that are functions of `coordinates`."""
    module = model(
        lambda x, p, step: dist.Normal(0.0, p.r * (x / 2).exp()),
        lambda x, p, step: dist.Normal(0.9 * x, p.q),
        (0.0, 1.0),
    )
    z = torch.randn(800, 2, dtype=torch.float64, device=device)
    theta, y = 0.5 * (0.1 * z).exp(), np.random.default_rng(1).normal(0, 0.5, (20, 1))
    with posed(module, y, device, **options) as problem:
        states, increments = run(TrainFilter, problem, theta.tolist())
        drawn = states[-1].paths(problem, problem.data, theta, 1, 1e-3, Uniforms(800, device), coordinates(z))
        log_weights = log_joint(problem.model, problem.data, theta, drawn.states) - drawn.log_proposal
    return log_weights.cpu().numpy() - log_likelihoods(increments)[-1]


@pytest.mark.parametrize("informative", [True, False])
def test_regression_on_the_parameters_is_used_only_where_it_holds(device, monkeypatch, informative):
    outcomes, spread = [], regression.Design.spread
    monkeypatch.setattr(regression, "LONG", 10)
    monkeypatch.setattr(regression.Design, "spread", lambda *args: outcomes.append(spread(*args)) or outcomes[-1])
    errors = volatility_paths(device, (lambda z: z) if informative else torch.randn_like)
    assert [outcome is not None for outcome in outcomes] == [informative]
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.03


def test_paths_come_in_blocks_where_memory_is_short(device, monkeypatch):
    sizes, start = [], history.History.__init__
    monkeypatch.setattr(history.History, "__init__", lambda *args: sizes.append(args[-1]) or start(*args))
    errors = volatility_paths(device, lambda z: None, memory_mb=1)
    assert sum(sizes[1:]) == sizes[0] == len(errors)
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.03


@pytest.mark.parametrize("shock", [None, 0, 45], ids=["calm", "low", "high"])
def test_the_frame_alone_takes_nearly_gaussian_steps_and_yields_to_an_outlier(device, shock):
    y, x, start = np.random.default_rng(0).poisson(12, 160).astype(float), np.linspace(1, 4, 700), (2.5, 0.3)
    y[120], y[121:124] = np.nan, y[121:124] if shock is None else shock
    module, theta = model(lambda x, p, step: dist.Poisson(x.exp()), start=start), [[0.03, 1], [0.01, 1]]
    truths = [walk(y, x, q, lambda value: stats.poisson.pmf(value, np.exp(x)), start) for q, _ in theta]
    assert_right(module, y, theta, truths, device, atol=0.02 if shock is None else 0.04)
    with posed(module, y[:, None], device) as problem:
        ranks = np.array([step.rank for step in run(TrainFilter, problem, theta)[1]])
    assert (ranks[20:121] == 1).all()


@pytest.mark.parametrize("seed", range(2))
def test_a_lasting_pull_on_a_slow_state_leaves_the_evidence_right(device, seed):
    y, x, start = np.random.default_rng(seed).normal(size=140), np.linspace(-2, 5, 700), (0.0, 0.3)
    y[70:] *= 3
    module, theta = model(lambda x, p, step: dist.Normal(0.0, (x / 2).exp()), start=start), [[0.04, 1]]
    exact = walk(y, x, 0.04, lambda value: stats.norm.pdf(value, 0, np.exp(x / 2)), start)[0]
    with posed(module, y[:, None], device) as problem:
        states, steps = run(TrainFilter, problem, theta, tolerance=6e-4)
        assert steps[65].rank == 1
        if any(step.outdated is not None for step in steps):
            steps = run(SimpleNamespace(start=states[-1].restart), problem, theta, tolerance=6e-4)[1]
    np.testing.assert_allclose(log_likelihoods(steps)[:, 0], exact, atol=0.03)


def test_a_pull_into_the_tails_of_the_frame_alone_is_reported_and_a_replay_does_without(device):
    y, x, start = np.random.default_rng(0).normal(size=30), np.linspace(-2, 5, 700), (0.0, 0.3)
    y[25] = 20.0
    module, theta = model(lambda x, p, step: dist.Normal(0.0, (x / 2).exp()), start=start), [[0.05, 1]]
    exact = walk(y, x, 0.05, lambda value: stats.norm.pdf(value, 0, np.exp(x / 2)), start)[0]
    with posed(module, y[:, None], device) as problem:
        states, first = run(TrainFilter, problem, theta, tolerance=1e-3)
        again = run(SimpleNamespace(start=states[-1].restart), problem, theta, tolerance=1e-3)[1]
    assert [t for t, step in enumerate(first) if step.outdated is not None] == [25]
    assert first[24].rank == 1 and float(first[25].error) > 0.25
    assert all(step.rank > 1 and step.outdated is None for step in again)
    assert abs(log_likelihoods(again)[-1, 0] - exact[-1]) < abs(log_likelihoods(first)[-1, 0] - exact[-1]) / 2


@pytest.mark.parametrize(
    ("mean", "scale"),
    [(lambda x: x.clip(None, 0.5), lambda x: 0 * x + 0.3), (lambda x: -0.8 * x, lambda x: 0.2 + 0.3 * (x > 0.4))],
    ids=["clamp", "threshold in the scale"],
)
def test_the_frame_alone_does_not_take_a_kink(device, mean, scale):
    y, x = [0.3, 0.6, 0.2, 0.9, 0.4, 0.5], np.linspace(-3, 3, 1200)
    kernel = stats.norm.pdf(x[:, None], mean(x), scale(x))
    first = kernel @ stats.norm.pdf(x, 0, 0.5) * (x[1] - x[0])
    truth = dense(y, x, first, kernel, lambda value: stats.norm.pdf(value, x, 0.5))
    module = model(lambda x, p, s: dist.Normal(x, p.r), lambda x, p, s: dist.Normal(mean(x), scale(x)), (0.0, 0.5))
    with posed(module, np.array(y)[:, None], device) as problem:
        increments = run(TrainFilter, problem, [[1.0, 0.5]])[1]
    assert min(step.rank for step in increments) > 1
    np.testing.assert_allclose(log_likelihoods(increments)[:, 0], truth[0], atol=0.03)


@pytest.mark.parametrize("informative", [True, False])
def test_graded_densities_are_shared_with_near_rows_only_where_that_holds(device, monkeypatch, informative):
    outcomes, spread = [], nearby.Nearby.spread
    monkeypatch.setattr(nearby.Nearby, "spread", lambda *args: outcomes.append(spread(*args)) or outcomes[-1])
    module = model(lambda x, p, step: dist.Normal(x**2, p.r), lambda x, p, step: dist.Normal(0.2 + 0.5 * x, p.q))
    z = torch.randn(800, 2, dtype=torch.float64, device=device)
    theta = 0.7 * (0.1 * z).exp()
    with posed(module, [[3.0], [2.0], [4.0], [2.5]], device) as problem:
        states, increments = run(TrainFilter, problem, theta.tolist())
        coordinates = z if informative else torch.randn_like(z)
        drawn = states[-1].paths(problem, problem.data, theta, 1, 1e-3, Uniforms(800, device), coordinates)
        log_weights = log_joint(problem.model, problem.data, theta, drawn.states) - drawn.log_proposal
    errors = log_weights.cpu().numpy() - log_likelihoods(increments)[-1]
    assert [outcome is not None for outcome in outcomes] == [informative]
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.05


def test_a_state_that_is_pulled_past_its_knots_says_so(device):
    """Each of the three steps lands within the knots of the one before, so none has a large error of its own."""
    y, x, start = np.random.default_rng(0).poisson(12, 50).astype(float), np.linspace(1, 4.6, 900), (2.5, 0.3)
    y[35:38] = 80
    truth = walk(y, x, 0.03, lambda value: stats.poisson.pmf(value, np.exp(x)), start)[0]
    with posed(model(lambda x, p, step: dist.Poisson(x.exp()), start=start), y[:, None], device) as problem:
        increments = run(TrainFilter, problem, [[0.03, 1.0]])[1]
    wrong = np.abs(log_likelihoods(increments)[:, 0] - truth)
    said = np.sqrt([float(step.carried) for step in increments])
    assert (wrong < 2 * said + 0.15).all()
    assert said[:35].max() < 0.01 and said[-1] == said.max()  # the evidence does not recover with the state


def test_paths_find_a_narrow_origin_between_two_knots(device):
    """The mean leaps at zero, so x_1 near 0 came from about -2 or 2, or from a sliver of x_0 about zero."""
    mean = lambda x: 3 * np.tanh(30 * x) - 1.5 * x  # noqa: E731
    module = model(
        lambda x, p, step: dist.Normal(x, p.r),
        lambda x, p, step: dist.Normal(3 * (30 * x).tanh() - 1.5 * x, p.q),
        (-1, 1),
    )
    x = np.linspace(-7, 5, 24001)
    density = stats.norm.pdf(x, -1, 1) * stats.norm.pdf(1.0, mean(x), np.hypot(0.4, 0.1))
    with posed(module, [[1.0]], device) as problem:
        (state,), _ = run(TrainFilter, problem, [[0.4, 0.1]])
        (paths,), (log_weights,) = weighted_paths(state, problem, [[0.4, 0.1]], 2000)
    weights = np.exp(log_weights)
    share = weights @ (np.abs(paths[:, 0, 0]) < 0.2) / weights.sum()
    assert share == pytest.approx(density[np.abs(x) < 0.2].sum() / density.sum(), rel=0.3)


def test_paths_at_hopeless_parameters_call_for_no_harder_sampler(device, monkeypatch):
    y, theta = np.random.default_rng(0).normal(size=(12, 1)), [[0.3, 1.0], [0.5, 1.0], [0.4, 1.0], [1e-4, 1e-2]]
    module = model(lambda x, p, step: dist.Normal(x, p.r), lambda x, p, step: dist.Normal((3 * x).sin() / 9, p.q))
    harder, draw = [], smoothing._draw_any
    monkeypatch.setattr(smoothing, "_draw_any", lambda *args: harder.append(args[0].rows) or draw(*args))
    with posed(module, y, device) as problem:
        states, increments = run(TrainFilter, problem, theta)
        _, log_weights = weighted_paths(states[-1], problem, theta, 24)
    np.testing.assert_allclose(np.mean(log_weights[:3], 1), log_likelihoods(increments)[-1, :3], atol=0.05)
    assert np.max(log_weights[3]) < np.min(log_weights[:3]) - 300
    assert all(float(rows.theta[:, 0].min()) > 0.1 for rows in harder if rows.datum.step.t > 4)
