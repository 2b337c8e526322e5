"""`discretize`, against exact linear laws, fine integration, and Euler-Maruyama paths."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from scipy import linalg, stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp
from torch import nn
from torch.distributions import LogNormal, MultivariateNormal, Normal
from torch.utils.data import DataLoader

from tests.sketch import fit, sketch
from torchtt_ssm import ModelError, ReliabilityWarning, StateSpaceModel, as_series
from torchtt_ssm.models import States, discretize
from torchtt_ssm.models.calling.vmapping import first_attempt, vmapped
from torchtt_ssm.models.distributions import noise
from torchtt_ssm.neural import Evidence, HybridModule, windows

TIMES = np.cumsum([0.3, 0.01, 2.0, 0.0, 0.7, 40.0, 0.2, 1.1, 5.0, 0.4])
GAPS = np.r_[1.0, np.diff(TIMES)]


def rows(*values, device=None):
    return torch.tensor(values, dtype=torch.float64, device=device)


def pendulum(x):
    angle, speed = x[:, :1], x[:, 1:]
    return torch.cat([speed, -2 * angle.sin() - 0.3 * speed * speed.abs()], 1)


def exact_step(matrix, spread, gap):
    """exp(A gap), and the covariance that a stable A gathers in that time."""
    move, stationary = linalg.expm(matrix * gap), linalg.solve_continuous_lyapunov(matrix, -spread)
    return move, stationary - move @ stationary @ move.T


def exact_evidence(y, matrix, spread):
    """By the Kalman filter, from a standard normal start, with the first coordinate seen in noise of sd 0.2."""
    mean, covariance, total = np.zeros(len(matrix)), np.eye(len(matrix)), 0.0
    for value, gap in zip(y, GAPS, strict=True):
        move, added = exact_step(matrix, spread, gap)
        mean, covariance = move @ mean, move @ covariance @ move.T + added
        variance = covariance[0, 0] + 0.04
        total += -0.5 * (math.log(2 * math.pi * variance) + (value - mean[0]) ** 2 / variance)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, gain) * variance
    return total


@given(st.floats(-4, 4), st.floats(-4, 3), st.floats(-50, 50))
def test_an_ornstein_uhlenbeck_process_is_exact_at_any_gap_and_rate(log_rate, log_gap, start):
    rate, gap = 10**log_rate, 10**log_gap
    law = discretize(lambda x: rate * (2 - x), rows([start]), gap, 0.7)
    sd = 0.7 * math.sqrt(-math.expm1(-2 * rate * gap) / (2 * rate))
    assert float(law.mean) == pytest.approx(2 + (start - 2) * math.exp(-rate * gap), abs=1e-5 * (abs(start) + 2))
    assert float(law.stddev) == pytest.approx(sd, rel=1e-4)


@pytest.mark.parametrize("gap", [1e-3, 0.5, 30.0])
@pytest.mark.parametrize("kind", [torch.float64, torch.float32])
def test_named_entries_have_the_joint_law_of_shared_and_own_noises(gap, kind, device):
    matrix = np.array([[-0.1, 1, 0], [-2, -0.3, 0.5], [0, 0, -40.0]])
    loadings, start = np.array([[0.5], [-0.4]]), np.array([1.0, -2.0, 0.5])
    move, covariance = exact_step(matrix, linalg.block_diag(0.01, loadings @ loadings.T), gap)
    a, x, g = (torch.tensor(part, dtype=kind, device=device) for part in (matrix, start[None], loadings[None]))

    def drift(x):
        rates = torch.cat([x.place, x.rest], 1) @ a.T
        return {"place": rates[:, :1], "rest": rates[:, 1:]}

    state = States({"kept": x[:, :1], "rest": x[:, 1:], "place": x[:, :1]})
    entries = discretize(drift, state, gap, {"place": 0.1, "rest": g})
    point = stats.multivariate_normal(move @ start, covariance).rvs(random_state=0)
    value = x.new_tensor(point[None])
    found = entries["place"].log_prob(value[:, :1]) + entries["rest"](States({"place": value[:, :1]})).log_prob(
        value[:, 1:]
    )
    assert entries["kept"] is state.kept
    assert float(found) == pytest.approx(stats.multivariate_normal.logpdf(point, move @ start, covariance), abs=2e-3)


@pytest.mark.parametrize("named", [False, True])
def test_the_learner_has_the_evidence_of_the_exact_kalman_filter(named, device):
    """Plain: an Ornstein-Uhlenbeck process. Named: an oscillator with noise on its speed alone."""
    methods = {
        "initial": lambda p: {"place": Normal(0.0, 1.0), "speed": Normal(0.0, 1.0)},
        "transition": lambda x, p, step: discretize(
            lambda x: {"place": x.speed, "speed": -p.rate * x.place - 0.3 * x.speed}, x, step.dt, {"speed": 0.6}
        ),
        "observation": lambda x, p, step: Normal(x.place, 0.2),
    }
    plain = {
        "transition": lambda x, p, step: discretize(lambda x: -p.rate * x, x, step.dt, 0.6),
        "observation": lambda x, p, step: Normal(x, 0.2),
    }
    model = sketch(lambda: {"rate": LogNormal(0.0, 0.5)}, **(methods if named else plain))
    y, z = model.simulate(len(TIMES), times=TIMES).observations[:, 0].numpy(), np.linspace(-4, 4, 81)
    systems = [
        (np.array([[0, 1], [-rate, -0.3]]), np.diag([0, 0.36])) if named else (np.array([[-rate]]), np.array([[0.36]]))
        for rate in np.exp(z / 2)
    ]
    exact = logsumexp([exact_evidence(y, *system) for system in systems] + stats.norm.logpdf(z), b=0.1)
    posterior = fit(model, y, device, times=TIMES, samples=300)
    assert posterior.history[-1].filter == "kalman" and posterior.verdict.reliable
    assert posterior.log_evidence == pytest.approx(exact, abs=0.02)


def test_a_nonlinear_drift_and_diffusion_against_euler_maruyama(device):
    def diffusion(x):
        return torch.cat([0 * x[:, :1], 0.1 + 0.05 * x[:, :1].cos()], 1)

    start = rows([1.5, 0.5], device=device)
    law, x = discretize(pendulum, start, 1.2, diffusion), start.expand(4000, -1)
    for _ in range(600):
        x = x + 0.002 * pendulum(x) + math.sqrt(0.002) * diffusion(x) * torch.randn_like(x)
    whitened = torch.linalg.solve_triangular(law.scale_tril[0], (x - law.mean).T, upper=False).cpu()
    np.testing.assert_allclose(whitened.mean(1), 0, atol=0.12)
    np.testing.assert_allclose(whitened.cov(), np.eye(2), atol=0.08)


@pytest.mark.parametrize("diffusion", [None, 1e-4])
@given(st.floats(-2, 2), st.floats(-1, 1), st.floats(0.01, 6))
def test_the_mean_is_within_its_tolerance(diffusion, angle, speed, gap):
    start = rows([angle, speed])
    exact = solve_ivp(lambda t, x: pendulum(rows(x.tolist()))[0], (0, gap), start[0], "DOP853", rtol=1e-7, atol=1e-9)
    found = discretize(pendulum, start, gap, diffusion).mean[0].numpy()
    assert abs(found - exact.y[:, -1]).max() <= 3e-3 * abs(exact.y - exact.y[:, :1]).max() + 1e-6


def test_unstable_substeps_never_pass_by_agreeing():
    gaps = torch.linspace(0, 45, 3001, dtype=torch.float64)[:, None]
    found = discretize(lambda x: -x, torch.ones_like(gaps), gaps).mean
    torch.testing.assert_close(found, (-gaps).exp(), rtol=0, atol=3e-3)


def test_a_flow_without_a_diffusion_has_no_noise_and_keeps_its_period():
    """With equal substeps, every point of the first two rounds would lie at a crest of this force."""
    state = States({"clock": rows([0.0]), "sum": rows([0.0])})
    found = discretize(lambda x: {"clock": 1.0, "sum": 1 + (2 * math.pi * x.clock).cos()}, state, 4.0)
    assert [float(value) for value in found.values()] == pytest.approx([4, 4], rel=2e-3)
    assert not discretize(pendulum, rows([1.0, 0.0]), 0.1).stddev.any()


def test_a_row_depends_neither_on_the_others_nor_on_how_its_gap_is_given(device):
    x = rows([0.1, 0.0], [2.0, 1.0], [1.0, 1.0], [1.0, 1e9], device=device)
    gaps, sds = rows(0.1, 3.0, 0.0, 1.0, device=device), rows(0.0, 0.05, device=device)

    def moved(x, dt):
        law = discretize(pendulum, x, dt, sds)
        return torch.cat([law.mean, law.scale_tril.flatten(1)], 1)

    alone = torch.cat([moved(row[None], gap) for row, gap in zip(x, gaps.tolist(), strict=True)])
    assert alone[2].tolist() == [1, 1, 0, 0, 0, 0] and alone[:, 0].isnan().tolist() == [False, False, False, True]
    with first_attempt(device):
        stacked = vmapped(moved, x[:, None], gaps, branches=False)[:, 0]
    for together in (moved(x, gaps[:, None]), stacked):
        torch.testing.assert_close(together[:3], alone[:3])
        assert together[3, 0].isnan()


@pytest.mark.parametrize(
    ("drift", "diffusion", "cause"),
    [
        (lambda x: -1e4 * (x - 1), None, "raise max_substeps"),
        (lambda x: 9 + x**2, 0.1, "raise max_substeps"),
        (lambda x: 3 * x - x**3, 1.0, "the noise spreads too far"),
        (lambda x: (x - 1).log(), 0.1, "the drift is not finite"),
    ],
)
def test_an_inaccurate_step_is_refused_with_its_cause(drift, diffusion, cause):
    model = sketch(initial=lambda p: 0.0, transition=lambda x, p, step: discretize(drift, x, step.dt, diffusion))
    with pytest.raises(ModelError, match=rf"step 1: transition\(\) calls discretize .*{cause}"):
        model.simulate(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drift": lambda x: {"b": x.a}}, r"drift must be a dictionary of some of the entries \['a'\], got \['b'\]"),
        ({"drift": lambda x: {"a": x.a[:, 0]}}, r"entry 'a' of drift\(\) must have shape \(N, 2\)"),
        ({"diffusion": 0.1}, "diffusion must be a dictionary"),
        ({"diffusion": {"a": torch.eye(2)}}, r"loadings \(N, 2, r\).* got \(2, 2\)"),
        ({"dt": -1.0}, "dt must be"),
        ({"substeps": 1}, "substeps must be a whole number from 2"),
        ({"max_substeps": 10**9}, "max_substeps must be"),
        ({"tolerance": 0}, "tolerance must be"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        discretize(**{"drift": lambda x: {"a": -x.a}, "x": States({"a": torch.ones(3, 2)}), "dt": 1.0} | arguments)


def test_gradients_are_those_of_the_mean_and_of_the_covariance():
    def density(weight, sd):
        law = discretize(lambda x: weight * pendulum(x), rows([1.0, 0.5]), 0.8, sd * rows(0.0, 1.0))
        return MultivariateNormal.log_prob(law, rows([0.8, -0.8]))

    assert torch.autograd.gradcheck(density, [rows(value).requires_grad_() for value in (1.1, 0.2)])


def test_a_round_that_overflows_leaves_the_gradient_finite():
    weight = rows(1.0).requires_grad_()
    means = discretize(lambda x: -weight * x**3, rows([4.0], [1e9]), 2.0, max_substeps=512).mean
    means[0].backward()
    assert means[1].isnan() and float(weight.grad) == pytest.approx(-2 * (4 + 1 / 16) ** -1.5, rel=0.01)


def test_a_posterior_that_too_few_substeps_cut_off_is_not_reliable(device):
    def model(most):
        def transition(x, p, step):
            return discretize(lambda x: -p.rate * x**2, x, step.dt, max_substeps=most)

        return sketch(lambda: {"rate": LogNormal(0.0, 1.0)}, lambda p: 1.0, transition, lambda x, p, s: Normal(x, 0.1))

    y = 1 / (1 + 2.0 * np.arange(1, 4))  # the solution at a rate of 2
    with pytest.warns(ReliabilityWarning, match="the posterior is cut off .* raise max_substeps"):
        cut = fit(model(2), y, device, samples=300)
    whole = fit(model(64), y, device, samples=300)
    assert whole.verdict.reliable and not cut.verdict.reliable
    assert cut.paths.parameters().mean < 0.8 * whole.paths.parameters().mean


@pytest.mark.parametrize("recording", [True, False])
def test_a_row_that_failed_has_no_density(recording):
    with torch.set_grad_enabled(recording):
        law = discretize(lambda x: 3 * x - x**3, rows([0.0, 0.0]), 1.0, 1.0)
        assert noise.complete(law, rows([0.0, 0.0])).log_density.isnan()


class Dragged(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.force = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))

    def initial(self, p):
        return {"angle": Normal(0.0, 0.5), "speed": Normal(0.0, 0.5)}

    def transition(self, x, p, step):
        def drift(x):
            return {"angle": x.speed, "speed": self.force(x.speed) - x.angle.sin()}

        return discretize(drift, x, step.dt, {"speed": 0.3})

    def observation(self, x, p, step):
        return Normal(x.angle, 0.2)


def test_a_network_in_the_drift_is_trained_on_series_with_their_own_gaps(device):
    model, times = Dragged().to(device), np.random.default_rng(0).uniform(0.1, 0.4, (3, 5)).cumsum(1)
    series = {k: as_series(model.simulate(5, times=own, seed=k).observations, times=own) for k, own in enumerate(times)}
    Evidence(model, windows(series), seed=0, samples=64).estimate().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())
    if device.type == "cpu":
        before = model.force[2].bias.item()
        quiet = dict.fromkeys(["enable_progress_bar", "enable_model_summary", "enable_checkpointing", "logger"], False)
        module = HybridModule(model, updates=2, samples=64)
        Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(module, DataLoader(windows(series), batch_size=3))
        assert 0 < abs(model.force[2].bias.item() - before) < 1
