import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Bernoulli, LogNormal, MultivariateNormal, Normal, Poisson, StudentT
from torch.utils.data import TensorDataset

from torchtt_ssm import ModelError, ReliabilityWarning, StateSpaceModel
from torchtt_ssm.neural import integrate_weights, windows
from torchtt_ssm.neural.laplace import search
from torchtt_ssm.neural.laplace.normal import larger

KEPT, NOISE, ERROR, WEIGHT_SD = 0.6, 0.3, 0.2, 0.7


class Linear(StateSpaceModel):
    """x_t = KEPT x_{t-1} + gain u_0 + w'u + noise, so the first weight can mimic the gain."""

    def __init__(self, inputs=3):
        super().__init__()
        self.net = nn.Linear(inputs, 1, bias=False)

    def prior(self):
        return {"gain": Normal(0.5, 1.0)}

    def initial(self, p):
        return Normal(0.0, 1.0)

    def drift(self, x, p, step):
        return KEPT * x + p.gain * step.covariates[:1] + self.net(step.covariates)

    def transition(self, x, p, step):
        return Normal(self.drift(x, p, step), NOISE)

    def observation(self, x, p, step):
        return Normal(x, ERROR)


def regression(inputs, noise=NOISE):
    """The series of `Linear` with these inputs (T, k) is N(design (gain, w), covariance)."""
    t = np.arange(1, len(inputs) + 1)
    carry = np.tril(KEPT ** (t[:, None] - t).astype(float))
    covariance = noise**2 * carry @ carry.T + np.outer(KEPT**t, KEPT**t) + ERROR**2 * np.eye(len(t))
    return carry @ np.column_stack([inputs[:, 0], inputs]), covariance


def simulated(series, steps, inputs=3):
    random = np.random.default_rng(0)
    u, unknowns = random.normal(size=(series, steps, inputs)), WEIGHT_SD * random.normal(size=1 + inputs)
    y = [random.multivariate_normal(design @ unknowns, covariance) for design, covariance in map(regression, u)]
    return np.array(y)[..., None], u


def joint(u, noise=NOISE):
    """The mean and covariance of the gain and of all series end to end, and the part of it that the weights add."""
    parts = [regression(own, noise) for own in u]
    design = np.vstack([np.eye(1, 1 + u.shape[2]), *(part[0] for part in parts)])
    within = torch.block_diag(torch.zeros(1, 1), *(torch.tensor(part[1]) for part in parts)).numpy()
    weights = WEIGHT_SD**2 * design[:, 1:] @ design[:, 1:].T
    return 0.5 * design[:, 0], within + np.outer(design[:, 0], design[:, 0]) + weights, weights


def conditioned(mean, covariance, y):
    """The mean and sd of the gain and of every cell, given the cells of `y` that are not NaN."""
    values = np.concatenate([[np.nan], y.ravel()])
    seen = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return mean + gain @ (values - mean)[seen], np.sqrt(np.diag(covariance - gain @ covariance[seen]).clip(0))


@pytest.mark.parametrize("inputs", [3, 200])  # the second has more weights than data, and needs the range finder
def test_a_linear_gaussian_model_has_the_closed_form(inputs, device):
    y, u = simulated(4, 8, inputs)
    y[:, 6:] = y[1, 2] = np.nan
    u[:, 6:] *= 3  # so the weights make up much of the forecasts' variance
    model = Linear(inputs).to(device)
    before = copy.deepcopy(model.state_dict())
    found = integrate_weights(model, y[:, :6], covariates=u[:, :6], pooled=True, weight_sd=WEIGHT_SD)

    prior_mean, covariance, of_weights = joint(u)
    mean, sd = conditioned(prior_mean, covariance, y)
    share = 1 - (conditioned(prior_mean, covariance - of_weights, y)[1][0] / sd[0]) ** 2
    table = found.to_pandas()
    assert found.verdict.reliable and abs(found.verdict.evidence_gap) < 0.01
    assert table.loc["gain", "mean"] == pytest.approx(mean[0], abs=0.05 * sd[0])
    assert table.loc["gain", "sd"] == pytest.approx(sd[0], rel=0.01)
    assert table.loc["gain", "weight_share"] == pytest.approx(share, abs=1e-3)
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())

    ahead = pickle.loads(pickle.dumps(found)).forecast(2, 1024, covariates=u[:, 6:])
    assert list(ahead) == ["1", "2", "3", "4"]
    mean, sd = (part[1:].reshape(4, 8)[:, 6:] for part in (mean, sd))
    for k, forecast in enumerate(ahead.values()):
        assert abs((forecast.observations.mean[:, 0].cpu().numpy() - mean[k]) / sd[k]).max() < 0.12
        assert forecast.observations.sd[:, 0].cpu().numpy() == pytest.approx(sd[k], rel=0.12)


def test_a_noise_allows_for_what_the_weights_have_fitted(device):
    class Noisy(Linear):
        def prior(self):
            return super().prior() | {"noise": LogNormal(-1.0, 0.5)}

        def transition(self, x, p, step):
            return Normal(self.drift(x, p, step), p.noise)

    y, u = simulated(40, 4, inputs=20)
    found = integrate_weights(
        Noisy(20).to(device), y, covariates=u, pooled=True, weight_sd=WEIGHT_SD, parameters={"gain": 0.5}
    )
    grid, heights = torch.linspace(-2.2, -0.5, 20, dtype=torch.float64), []
    for log_noise in grid:
        mean, covariance, _ = map(torch.tensor, joint(u, math.exp(log_noise)))
        known = covariance[1:, 1:] - covariance[1:, :1] @ covariance[:1, 1:]  # given the gain
        heights.append(MultivariateNormal(mean[1:], known).log_prob(torch.tensor(y).flatten()))
    weights = (torch.stack(heights) + Normal(-1.0, 0.5).log_prob(grid)).softmax(0)
    mean = float(weights @ grid)
    sd, draws = float(weights @ (grid - mean) ** 2) ** 0.5, found.parameters().values.log()
    assert found.parameter_names == ("noise",) and found.verdict.reliable
    assert float(draws.mean()) == pytest.approx(mean, abs=0.25 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.12)


def test_windows_score_each_row_once_and_forecast_from_the_last(device):
    y, u = simulated(1, 25)
    y[:, 24] = np.nan
    parts = windows(y[0, :24], 4, burn_in=4, covariates=u[0, :24])
    found = integrate_weights(Linear().to(device), parts[::-1], weight_sd=WEIGHT_SD, parameters={"gain": 0.5})
    mean, covariance, _ = joint(u)
    mean, sd = conditioned(mean, covariance - covariance[:, :1] @ covariance[:1], y)
    ahead = found.forecast(1, 2000, covariates=u[0, 24:])
    assert found.verdict.reliable and found.series is None and found.to_pandas().empty and ahead.times == (25.0,)
    assert found.parameters().values.shape == (4096, 0)
    assert float(ahead.observations.mean) == pytest.approx(mean[-1], abs=0.15 * sd[-1])
    assert float(ahead.observations.sd) == pytest.approx(sd[-1], rel=0.07)


def test_a_frozen_weight_is_not_integrated(device):
    class Parted(Linear):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.zeros(()))
            self.net.requires_grad_(False)

        def observation(self, x, p, step):
            return Normal(x + self.offset, ERROR)

    y, u = map(torch.tensor, simulated(20, 3))
    model = Parted().to(device)
    found = integrate_weights(model, TensorDataset(y, u), pooled=True)
    assert float(found.weight_share) < 0.3 and found.effective_weights == pytest.approx(1.0, abs=0.05)


def test_a_network_that_the_prior_prunes_can_still_mimic_a_parameter(device):
    class Pruned(Linear):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1))
            for weight in self.parameters():
                nn.init.zeros_(weight)  # no weight but the last bias has a gradient here

    u = torch.randn(30, 2, 1) / 2
    truth = Pruned().simulate(2, series=30, covariates=u, parameters={"gain": 0.5})
    found = integrate_weights(Pruned().to(device), truth.observations, covariates=u, pooled=True)
    assert float(found.parameters().sd) > 0.4 and float(found.weight_share) > 0.9


class Level(StateSpaceModel):
    """One weight moves a state that `law` observes."""

    def __init__(self, law):
        super().__init__()
        self.law, self.weight = law, nn.Parameter(torch.zeros(()))

    def initial(self, p):
        return Normal(0.0, 0.5)

    def transition(self, x, p, step):
        return Normal(self.weight + 0 * x, 0.4)

    def observation(self, x, p, step):
        return self.law(x)


@pytest.mark.parametrize(
    "law",
    [lambda x: Poisson(3 * x.exp()), lambda x: StudentT(2.0, x, 0.2), lambda x: Normal(0 * x, x.exp())],
    ids=["counts", "outliers", "volatility"],
)
def test_other_observations_match_a_grid(law, device):
    y = law(0.5 + 0.4 * torch.randn(150, 1, 1)).sample()
    y[::10] = math.nan
    found = integrate_weights(Level(law).to(device), y)

    weight, e = torch.linspace(0, 1, 101)[:, None], torch.linspace(-5, 5, 101)
    cells = law(weight + 0.4 * e).log_prob(y[~y.isnan()][:, None, None]) - e**2 / 2
    posterior = (cells.logsumexp(2).sum(0) - weight[:, 0] ** 2 / 2).softmax(0)
    mean = posterior @ weight[:, 0]
    variance = float(posterior @ (weight[:, 0] - mean) ** 2)
    assert found.verdict.reliable and abs(found.verdict.evidence_gap) < 0.5
    assert 1 - found.effective_weights == pytest.approx(variance, rel=0.5)  # from 135 squared scores


class Remembering(StateSpaceModel):
    """A positive state, a memory without noise, and counts whose rate has a weight."""

    def __init__(self):
        super().__init__()
        self.cell, self.offset = nn.GRUCell(1, 1), nn.Parameter(torch.zeros(()))

    def initial(self, p):
        return {"size": LogNormal(0.0, 0.2), "memory": 0.0}

    def transition(self, x, p, step):
        memory = self.cell(x.size.log(), x.memory)
        return {"size": LogNormal(0.3 * memory, 0.2 * step.dt**0.5), "memory": memory}

    def observation(self, x, p, step):
        return Poisson(10 * x.size * self.offset.exp())


def test_named_states_with_a_memory_forecast_within_their_supports(device):
    model, times = Remembering(), (0.5 + torch.rand(12, 2)).cumsum(1)
    y = model.simulate(2, series=12, times=times).observations
    found = integrate_weights(model.to(device), dict(zip("abcdefghijkl", y, strict=True)), times=list(times))
    ahead = found.forecast(2, 200)["c"]
    counts = ahead.observations.values
    assert found.verdict.reliable and (ahead.states.values[..., 0] > 0).all()
    assert counts.equal(counts.round()) and float(counts.mean()) == pytest.approx(float(y.mean()), rel=0.25)


def test_a_model_that_vmap_cannot_take_forecasts_the_same(device):
    class Reading(Linear):
        def drift(self, x, p, step):
            return super().drift(x, p, step) + 0 * x.sum().item()

    (y, u), model, draws = simulated(1, 4), Linear().to(device), []
    for own in (model, Reading().to(device)):
        own.load_state_dict(model.state_dict())
        found = integrate_weights(own, y[0, :3], covariates=u[0, :3], parameters={"gain": 0.5})
        draws.append(found.forecast(1, 20, covariates=u[0, 3:]).observations.values)
    assert torch.allclose(*draws, atol=1e-5)


def test_a_filter_that_particles_contradict_is_not_reliable(device):
    model = Level(lambda x: Normal(x.square(), 0.05))
    with pytest.warns(ReliabilityWarning, match="a Gaussian filter does not suit this model"):
        found = integrate_weights(model.to(device), model.simulate(1, series=60).observations)
    assert not found.verdict.reliable and found.verdict.evidence_gap > 5


def test_a_search_that_is_cut_short_is_not_reliable(device, monkeypatch):
    monkeypatch.setattr(search, "ROUNDS", 0)
    with pytest.warns(ReliabilityWarning, match="the search for the mode stopped"):
        integrate_weights(Level(lambda x: Normal(x, 0.1)).to(device), torch.ones(20, 1, 1))


def changed(**methods):
    return type("Changed", (Linear,), methods)()


@pytest.mark.parametrize(
    ("model", "arguments", "error", "text"),
    [
        (Linear(), {"pooled": False}, ValueError, "Pass pooled=True"),
        (Linear(), {"weight_sd": 0.0}, ValueError, "weight_sd must be a positive number"),
        (Linear(), {"parameters": {"gian": 1.0}}, ValueError, "gian"),
        (Linear().requires_grad_(False), {}, ModelError, "no nn.Parameter that requires a gradient"),
        (changed(observation=lambda self, x, p, step: x), {}, ModelError, "observation.. has no noise"),
        (
            changed(initial=lambda *_: Bernoulli(0.5), transition=lambda *_: Bernoulli(0.5)),
            {},
            ModelError,
            "is discrete",
        ),
        (changed(transition=lambda self, x, p, step: StudentT(4.0, x)), {}, ModelError, "inverse CDF"),
    ],
)
def test_refusals_name_their_cause(model, arguments, error, text):
    y, u = simulated(2, 3)
    with pytest.raises(error, match=text):
        integrate_weights(model, y, covariates=u, **{"pooled": True} | arguments)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_larger_covariance_exceeds_both_and_keeps_one_that_is_larger_already(seed, dim):
    roots = torch.randn(2, dim, dim + 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    pair = roots @ roots.mT
    assert (torch.linalg.eigvalsh(larger(*pair) - pair) > -1e-9).all()
    assert torch.allclose(larger(pair.sum(0), pair[0]), pair.sum(0))
