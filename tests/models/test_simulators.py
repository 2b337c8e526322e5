"""Transitions without a density, against the Kalman filter of the law that they simulate."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from tests.sketch import fit, sketch
from torchtt_ssm import ModelError, as_panel
from torchtt_ssm.models.calling.bound import BoundModel
from torchtt_ssm.models.calling.joint import log_joint
from torchtt_ssm.models.contract import Step
from torchtt_ssm.models.datum import Datum
from torchtt_ssm.models.distributions import laws, noise
from torchtt_ssm.neural import Evidence, windows
from torchtt_ssm.runs.identity import Identity

STEP = Step(1, 1.0)
Y = [0.3, 1.1, 0.7, -0.2]


class Walk:
    """A Brownian motion by four substeps. It reads the step only when it draws."""

    def __init__(self, x, step):
        self.x, self.step = x, step

    def sample(self):
        x = self.x
        for _ in range(4):
            x = x + (float(self.step.dt) / 4) ** 0.5 * torch.randn_like(x)
        return x


class Derived(dist.Distribution):
    def __init__(self, x, step):
        self.walk = Walk(x, step)

    def sample(self, sample_shape=()):
        return self.walk.sample()


class Refusing(dist.Normal):
    def __init__(self, x, step):
        super().__init__(x, 1.0)

    def log_prob(self, value):
        raise NotImplementedError


class InNumPy(Walk):
    def sample(self):
        return np.random.default_rng(int(torch.randint(2**62, ()))).normal(self.x.cpu().numpy())


class Start:
    """It has no axis for the rows, and draws one value."""

    def sample(self):
        return torch.randn(1)


def walk(law=Walk, **methods):
    return sketch(transition=lambda x, p, step: law(x, step), **methods)


def evidence(y, times):
    variances = 1 + np.minimum.outer(times, times)
    return stats.multivariate_normal.logpdf(y, cov=variances + 0.25 * np.eye(len(y)))


@pytest.mark.parametrize("law", [Walk, Derived, Refusing, InNumPy])
def test_a_law_without_log_prob_is_drawn_and_adds_nothing_to_a_path_s_density(law, device):
    model = BoundModel(walk(law, initial=lambda p: Start()), torch.float64, device, STEP)
    assert model.kinds(0) == model.kinds(1) == ("simulated",)
    assert not model.has_density
    theta = model.like.new_zeros(2000, 0)
    with model.context():
        model.check_repeatable(STEP)
        before = laws.draw(model.flat.initial(p := model.parameters.view(theta)), 2000)
        x = laws.draw(moved := model.flat.transition(before, p, STEP), 2000)
        assert stats.kstest(x[:, 0].cpu(), stats.norm(0, 2**0.5).cdf).pvalue > 0.001
        assert not laws.score(moved, x).any()
        with pytest.raises(NotImplementedError):
            noise.push(moved, x)
        found = log_joint(model, [Datum(STEP, x.new_ones(1), None, False)], theta, torch.stack([before, x], 1))
    np.testing.assert_allclose(found.cpu(), stats.norm.logpdf(1, x[:, 0].cpu(), 0.5))
    assert Identity.of(model, STEP).difference(model, STEP) is None


def test_a_simulated_entry_has_the_evidence_and_the_forecast_of_its_law(device):
    model = sketch(
        initial=lambda p: {"level": dist.Normal(0.0, 1.0), "seen": 0.0},
        transition=lambda x, p, step: {"level": Walk(x.level, step), "seen": lambda new: dist.Normal(new.level, 0.3)},
        observation=lambda x, p, step: dist.Normal(x.seen, 0.4),
    )
    posterior = fit(model, Y, device, samples=1000)
    assert posterior.verdict.reliable
    assert posterior.log_evidence == pytest.approx(evidence(Y, np.arange(1, 5)), abs=0.1)
    levels = posterior.forecast(3).states.values[..., 0]
    assert float((levels[:, 2] - levels[:, 0]).var()) == pytest.approx(2, abs=0.35)
    with pytest.raises(ModelError, match="'level' can only be simulated"):
        posterior.log_prob(torch.zeros(1, 0), torch.zeros(1, 2))
    with pytest.raises(ModelError, match="'level' can only be simulated"):
        posterior.density("level")


def test_each_series_of_a_panel_is_simulated_over_its_own_gaps(device):
    times = {"a": [1, 2, 3, 4], "b": [1, 9, 18, 30], "c": [1, 2, 3, 4]}
    rows = [(name, time, y) for name, own in times.items() for time, y in zip(own, Y, strict=True)]
    panel = as_panel(pd.DataFrame(rows, columns=["id", "time", "y"]), "id", times="time")
    exact = sum(evidence(Y, np.array(own)) for own in times.values())
    assert fit(walk(), panel, device, samples=500).log_evidence == pytest.approx(exact, abs=0.25)


@pytest.mark.parametrize("name", ["kalman", "regimes", "grid", "train", "joint"])
def test_what_needs_a_density_refuses_a_simulator_by_name(name, device):
    with pytest.raises(ModelError, match=r"'x1' can only be simulated in transition\(\)"):
        fit(walk(), Y, device, filter=name)


@pytest.mark.parametrize("data", [np.array(Y), [*windows(np.array(Y)), *windows(np.array(Y))]])
def test_training_refuses_a_simulator_by_name(data, device):
    model = walk()
    model.weight = torch.nn.Parameter(torch.ones(1, device=device))
    with pytest.raises(ModelError, match=r"training needs .* 'x1' can only be simulated"):
        Evidence(model, data, samples=100)


def test_an_observation_needs_a_density(device):
    with pytest.raises(ModelError, match=r"observation\(\) returned a Walk without log_prob"):
        fit(sketch(observation=lambda x, p, step: Walk(x, step)), Y, device)


def test_an_exception_from_numpy_names_the_simulator_and_the_remedy():
    class Arrivals:
        def __init__(self, rate):
            self.rate = rate

        def sample(self):
            return np.random.default_rng(0).poisson(self.rate.numpy())

    model = sketch(initial=lambda p: 0.0, transition=lambda x, p, step: Arrivals(0 * x + 2.5 - step.t))
    with pytest.raises(ModelError, match=r"step 3: .*Arrivals.sample\(\) raised ValueError: lam < 0.*return NaN"):
        fit(model, [1.0, 1.0, 1.0], "cpu", samples=100)
