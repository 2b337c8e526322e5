"""Mixtures and their fits, against autograd Jacobians and known densities."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

from tests.bijection import assert_is_a_bijection
from torchtt_ssm.transport.descent import Sample, descend
from torchtt_ssm.transport.mixture import Mixture
from torchtt_ssm.transport.mixture_fitting import match_gaussian


def random_mixture(size, dim, device):
    draw = lambda *shape: torch.randn(*shape, dtype=torch.float64, device=device)  # noqa: E731
    roots = draw(size, dim, dim).tril(-1) + torch.diag_embed(draw(size, dim).exp())
    return Mixture(draw(size).log_softmax(0), 4 * draw(size, dim), roots)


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


def test_a_wild_point_without_weight_does_not_widen_a_gaussian(device):
    x = torch.randn(200, 3, dtype=torch.float64, device=device)
    weights = torch.full_like(x[:, 0], 1 / 199).index_fill(0, torch.tensor(0, device=device), 0.0)
    wild = torch.cat([x[:1] * 1e20, x[1:]])
    root = match_gaussian(wild, weights).roots[0]
    torch.testing.assert_close(root @ root.T, x[1:].T.cov(correction=0))


def test_the_descent_finds_a_badly_scaled_normal_law(device):
    """Its gradient is autograd's here, so that only the loss and the quasi-Newton steps are on trial."""
    x, law = Mixture.standard(2, torch.zeros(0, dtype=torch.float64, device=device)).stratified(4096)
    truth, units = x.new_tensor([0.5, -0.3, -0.4, -0.2]), x.new_tensor([1.0, 0.1, 3.0, 0.3])

    def log_prob(values):
        return dist.Normal(values[:2], values[2:].exp()).log_prob(x).sum(1)

    def evaluate(vector):
        value, pull_back = torch.func.vjp(lambda v: log_prob(units * v), vector)
        return value, lambda cotangent: pull_back(cotangent)[0]

    vector, loss = descend(Sample(x, log_prob(truth) - law.log_prob(x), law.log_prob(x)), evaluate, 4, 0.0, 30, 0.0)
    assert loss < 1e-5
    torch.testing.assert_close(units * vector, truth, atol=0.005, rtol=0)


def test_a_fit_pays_for_mass_where_there_is_no_point(device):
    """The weights of both laws are even at the points, but the second has half its mass elsewhere."""
    x, law = Mixture.standard(2, torch.zeros(0, dtype=torch.float64, device=device)).stratified(1024)
    sample = Sample(x, torch.zeros_like(x[:, 0]), law.log_prob(x))

    def loss(share):
        return descend(sample, lambda v: (law.log_prob(x) + math.log(share), lambda pull: 0 * v), 1, 0.0, 0)[1]

    assert loss(1.0) == pytest.approx(0, abs=1e-9)
    assert loss(0.5) == pytest.approx(math.log(2), abs=0.1)
