"""The default recursion against a point-mass filter, on models that are not linear and Gaussian."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

from tests.point_mass import normal, point_mass_posterior, uniform_grid
from tests.sketch import assert_matches, fit, sketch

LINE = np.linspace(-6, 6, 200)


def start(theta, x):
    return normal(x, 0, 1)


def autoregression(theta, x, before, t):
    return normal(x, 0.8 * before, 0.6)


def noisy(theta, x, y):
    return normal(y, x, 0.5)


def check(model, steps, device, grid, x, initial, transition, observation, ess=0.9, **simulation):
    y = model.simulate(steps, **simulation).observations.numpy()[:, 0]
    posterior = fit(model, y, device)
    assert_matches(posterior, *point_mass_posterior(y, *grid, x, initial, transition, observation), ess=ess)
    return posterior


@pytest.mark.parametrize("high", [3.0, 3000.0])
def test_counts(device, high):
    model = sketch(
        prior=lambda: {"rate": dist.Uniform(high / 6, high)},
        observation=lambda x, p, step: dist.Poisson(p.rate * x.exp()),
    )
    line = np.linspace(-4, 4, 200 if high < 10 else 700)
    grid = uniform_grid(high / 6, high, 16)
    posterior = check(
        model, 8, device, grid, line, start, autoregression, lambda r, x, y: stats.poisson.pmf(y, r * np.exp(x))
    )
    assert 0 < posterior.history[-1].pit[0] < 1


def test_a_positive_state(device):
    model = sketch(
        prior=lambda: {"shape": dist.Uniform(4.0, 12.0)},
        initial=lambda p: dist.LogNormal(0.0, 0.3),
        transition=lambda x, p, step: dist.Gamma(p.shape, p.shape / (0.5 + 0.5 * x)),
    )
    posterior = check(
        model, 10, device, uniform_grid(4, 12, 8), np.linspace(0.01, 5, 150),
        lambda k, x: stats.lognorm.pdf(x, 0.3),
        lambda k, x, before, t: stats.gamma.pdf(x, k, scale=(0.5 + 0.5 * before) / k),
        noisy,
    )  # fmt: skip
    assert (posterior.paths.states > 0).all()


def test_a_bounded_state(device):
    model = sketch(
        prior=lambda: {"size": dist.Uniform(15.0, 40.0)},
        initial=lambda p: dist.Beta(4.0, 4.0),
        transition=lambda x, p, step: dist.Beta(p.size * (0.2 + 0.6 * x), p.size * (0.8 - 0.6 * x)),
        observation=lambda x, p, step: dist.Binomial(20, x),
    )
    check(
        model, 10, device, uniform_grid(15, 40, 8), np.linspace(0.004, 0.996, 125),
        lambda k, x: stats.beta.pdf(x, 4, 4),
        lambda k, x, before, t: stats.beta.pdf(x, k * (0.2 + 0.6 * before), k * (0.8 - 0.6 * before)),
        lambda k, x, y: stats.binom.pmf(y, 20, x),
    )  # fmt: skip


def test_heavy_tailed_shocks(device):
    model = sketch(
        prior=lambda: {"scale": dist.Uniform(0.3, 1.0)},
        transition=lambda x, p, step: dist.StudentT(3.0, 0.8 * x, p.scale),
    )

    def transition(scale, x, before, t):
        return 2 / (np.pi * 3**0.5 * scale) / (1 + ((x - 0.8 * before) / scale) ** 2 / 3) ** 2

    check(model, 15, device, uniform_grid(0.3, 1, 12), np.linspace(-12, 12, 300), start, transition, noisy)


def test_two_separated_modes_of_the_state(device):
    model = sketch(
        prior=lambda: {"q": dist.Uniform(1.0, 3.0)},
        transition=lambda x, p, step: dist.Normal(0.9 * x, p.q),
        observation=lambda x, p, step: dist.Normal(x**2 / 4, 0.5),
    )
    posterior = check(
        model, 8, device, uniform_grid(1, 3, 12), np.linspace(-16, 16, 400), start,
        lambda q, x, before, t: normal(x, 0.9 * before, q),
        lambda q, x, y: normal(y, x**2 / 4, 0.5),
        ess=0.99,  # the valley between the modes must not be left to one convex cell
        seed=2,
    )  # fmt: skip
    final = posterior.smoothing(8)
    assert float(final.weights @ (final.values[:, 0] > 0).double()) == pytest.approx(0.5, abs=0.05)
    assert float(final.sd) > 2


def test_two_humps_of_a_parameter(device):
    model = sketch(
        prior=lambda: {"gain": dist.Uniform(-3.0, 3.0)},
        observation=lambda x, p, step: dist.Normal(p.gain * x, 0.5),
    )
    check(
        model, 25, device, uniform_grid(-3, 3, 80), LINE, start, autoregression,
        lambda gain, x, y: normal(y, gain * x, 0.5),
        parameters={"gain": 1.2},
    )  # fmt: skip


class Logistic:
    """A law with nothing but `sample` and `log_prob`."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def sample(self):
        return self.loc + self.scale * torch.rand_like(self.loc).logit()

    def log_prob(self, value):
        z = (value - self.loc) / self.scale
        return (-z - 2 * torch.nn.functional.softplus(-z) - self.scale.log()).sum(-1)


def test_a_law_that_only_samples_and_scores(device):
    model = sketch(prior=lambda: {"s": dist.Uniform(0.2, 0.6)}, transition=lambda x, p, step: Logistic(0.8 * x, p.s))

    def transition(s, x, before, t):
        z = (x - 0.8 * before) / s
        return special.expit(z) * special.expit(-z) / s

    check(model, 12, device, uniform_grid(0.2, 0.6, 10), LINE, start, transition, noisy)


def test_shares_on_a_simplex_have_their_conjugate_posterior(device):
    model = sketch(
        prior=lambda: {"shares": dist.Dirichlet(torch.ones(3))},
        observation=lambda x, p, step: dist.Multinomial(10, p.shares),
    )
    y = np.array([[5, 3, 2], [7, 1, 2], [6, 4, 0]], float)
    exact = stats.dirichlet(1 + y.sum(0))
    orders = (special.gammaln(11) - special.gammaln(y + 1).sum(1)).sum()
    evidence = orders + special.gammaln(exact.alpha).sum() - special.gammaln(33) + np.log(2)
    assert_matches(fit(model, y, device), evidence, np.r_[exact.mean(), 0], np.r_[exact.var() ** 0.5, 1])


def test_a_drift_that_is_the_gradient_of_a_potential(device):
    def transition(x, p, step):
        with torch.enable_grad():
            position = x.detach().requires_grad_()
            (force,) = torch.autograd.grad(-0.1 * position.square().sum(), position)
        return dist.Normal(x + force, p.q)

    model = sketch(prior=lambda: {"q": dist.Uniform(0.3, 1.0)}, transition=transition)
    check(model, 5, device, uniform_grid(0.3, 1, 8), LINE, start, lambda q, x, old, t: normal(x, 0.8 * old, q), noisy)
