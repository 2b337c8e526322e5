"""Mixtures, autoregressive maps and their fits, against autograd Jacobians and known densities."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

from torchtt_ssm.transport import weights
from torchtt_ssm.transport.autoregressive import fit_autoregressive
from torchtt_ssm.transport.descent import Sample, descend
from torchtt_ssm.transport.mixture import Mixture
from torchtt_ssm.transport.mixture_fitting import fit_flow, match_gaussian


def random_mixture(size, dim, device):
    draw = lambda *shape: torch.randn(*shape, dtype=torch.float64, device=device)  # noqa: E731
    roots = draw(size, dim, dim).tril(-1) + torch.diag_embed(draw(size, dim).exp())
    return Mixture(draw(size).log_softmax(0), 4 * draw(size, dim), roots)


def assert_is_a_bijection(preconditioner, u):
    x, log_slopes = preconditioner.color(u)
    back, again = preconditioner.whiten(x)
    torch.testing.assert_close(back, u, atol=1e-6, rtol=0)
    torch.testing.assert_close(again, log_slopes, atol=1e-5, rtol=0)
    jacobian = torch.autograd.functional.jacobian(lambda point: preconditioner.whiten(point[None])[0][0], x[0])
    assert float(jacobian.slogdet()[1]) == pytest.approx(float(log_slopes[0].sum()), abs=1e-5)
    return x, (dist.Normal(0.0, u.new_ones(())).log_prob(u) + log_slopes).sum(1)


@given(size=st.integers(1, 5), dim=st.integers(1, 4), seed=st.integers(0, 99))
def test_the_map_of_a_mixture_carries_a_normal_law_onto_it(device, size, dim, seed):
    torch.manual_seed(seed)
    mixture = random_mixture(size, dim, device)
    x, log_density = assert_is_a_bijection(mixture, 2 * torch.randn(50, dim, dtype=torch.float64, device=device))
    parts = dist.MultivariateNormal(mixture.means, scale_tril=mixture.roots)
    exact = dist.MixtureSameFamily(dist.Categorical(logits=mixture.log_weights), parts).log_prob(x)
    torch.testing.assert_close(log_density, exact, atol=1e-5, rtol=1e-6)
    torch.testing.assert_close(mixture.log_prob(x), exact)


def test_stratified_points_follow_the_law_that_comes_with_them(device):
    x, law = random_mixture(3, 2, device).stratified(4096)
    whole = law.collapsed()
    white = whole.residuals(x)[0]
    assert float(white.mean(1).abs().max()) < 0.01
    assert float((white.cov() - torch.eye(2, device=device)).abs().max()) < 0.02


def correlated(x):
    return -0.5 * x[:, 0].square() - (x[:, 1:] - 0.3 * x[:, :-1] - 0.1).square().sum(1) / 1.4


def ridge(x):
    return -0.5 * x[:, 1].square() - 8 * (x[:, 0] - 0.4 * x[:, 1].square()).square()


def funnel(x):
    return -2 * x[:, 3].square() - 0.5 * (x[:, :3] / x[:, 3:].exp()).square().sum(1) - 3 * x[:, 3]


def humps(x):
    return torch.logaddexp(-8 * (x - 1.5).square().sum(1), -8 * (x + 1.5).square().sum(1) - 1)


@pytest.mark.parametrize(
    ("target", "dim", "width", "least"),
    [(correlated, 16, 1.0, 0.98), (ridge, 2, 1.6, 0.9), (funnel, 4, 1.3, 0.85), (humps, 2, 1.6, 0.97)],
)
def test_a_fit_is_a_good_proposal_at_fresh_points(device, target, dim, width, least):
    """Moments alone would leave an ESS of about 0.5 in the first case, and under 0.4 in the others."""
    x, law = Mixture.standard(dim, torch.zeros(0, dtype=torch.float64, device=device)).widened(width).stratified(4096)
    flow, divergence = fit_flow(Sample(x, target(x) - law.log_prob(x), law.log_prob(x)), 1e-3, 100)
    u = torch.randn(4000, dim, dtype=torch.float64, device=device)
    fresh, log_density = assert_is_a_bijection(flow.preconditioner, u)
    torch.testing.assert_close(flow.log_prob(fresh), log_density, atol=1e-5, rtol=1e-6)
    assert float(weights.ess(target(fresh) - log_density)) > least
    assert divergence < 0.05


def test_a_wild_point_without_weight_does_not_widen_a_gaussian(device):
    x = torch.randn(200, 3, dtype=torch.float64, device=device)
    weights = torch.full_like(x[:, 0], 1 / 199).index_fill(0, torch.tensor(0, device=device), 0.0)
    wild = torch.cat([x[:1] * 1e20, x[1:]])
    root = match_gaussian(wild, weights).roots[0]
    torch.testing.assert_close(root @ root.T, x[1:].T.cov(correction=0))


def test_a_fit_pays_for_mass_where_there_is_no_point(device):
    """The weights of both laws are even at the points, but the second has half its mass elsewhere."""
    x, law = Mixture.standard(2, torch.zeros(0, dtype=torch.float64, device=device)).stratified(1024)
    sample = Sample(x, torch.zeros_like(x[:, 0]), law.log_prob(x))

    def loss(share):
        return descend(sample, lambda v: (law.log_prob(x) + math.log(share), lambda pull: 0 * v), 1, 0.0, 0)[1]

    assert loss(1.0) == pytest.approx(0, abs=1e-9)
    assert loss(0.5) == pytest.approx(math.log(2), abs=0.1)


def test_a_map_keeps_far_draws_within_reach(device):
    x, law = Mixture.standard(4, torch.zeros(0, dtype=torch.float64, device=device)).widened(1.3).stratified(1024)
    found = fit_autoregressive(Sample(x, funnel(x) - law.log_prob(x), law.log_prob(x)), 1e-3, 100)[0]
    far, _ = found.color(6 * torch.randn(4000, 4, dtype=torch.float64, device=device))
    scales = (-found.whiten(far)[1]).exp()
    assert float(scales.max()) < 2 * float((-found.whiten(x)[1]).exp().max())
