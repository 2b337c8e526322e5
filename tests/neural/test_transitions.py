import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.neural.support import gradient
from torchtt_ssm import StateSpaceModel
from torchtt_ssm.neural import Evidence, MixtureTransition, ResidualTransition


class Hybrid(StateSpaceModel):
    def __init__(self, law, scale=0.5):
        super().__init__()
        self.law, self.scale = law, scale

    def initial(self, p):
        return Normal(0.0, 1.0)

    def transition(self, x, p, step):
        return self.law(x, 0.5 * x, self.scale)

    def observation(self, x, p, step):
        return Normal(x[:, :1], 0.2)


def train(model, y, rounds, updates=40, rate=0.03):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for seed in range(rounds):
        evidence = Evidence(model, y, seed=seed, samples=100, budget=0)
        for _ in range(updates):
            optimizer.zero_grad()
            (-evidence.estimate()).backward()
            optimizer.step()


@pytest.mark.parametrize("kind", [ResidualTransition, MixtureTransition])
def test_a_new_law_is_centred_on_the_known_drift(device, kind):
    x, scale = torch.randn(3, 4, device=device), torch.tensor([[0.5], [1.0], [2.0]], device=device)
    law = kind(3, inputs=4).to(device)(x, x[:, :3], scale)
    torch.testing.assert_close(law.mean, x[:, :3])
    torch.testing.assert_close(law.variance, scale.square().expand(3, 3) * (1 if kind is ResidualTransition else 7 / 6))
    with pytest.raises(ValueError, match="at least 1"):
        kind(1, hidden=(0,))


def test_state_dependent_noise_is_learned(device):
    y = Hybrid(lambda x, drift, scale: Normal(drift, 0.2 + (3 * x).sigmoid())).simulate(120).observations
    law = ResidualTransition(1, hidden=(4,), state_noise=True)
    train(Hybrid(law).to(device), y, 2)
    low, high = law(torch.tensor([[-1.0], [1.0]], device=device), 0.0, 0.5).stddev[:, 0].tolist()
    assert low == pytest.approx(0.25, abs=0.15) and high == pytest.approx(1.15, abs=0.3)


def test_a_mixture_learns_two_modes(device):
    def jumps(x, drift, scale):
        return Normal(drift + torch.randn_like(x).sign(), 0.2)

    law = MixtureTransition(1, components=2, hidden=(4,))
    train(Hybrid(law, 0.8).to(device), Hybrid(jumps).simulate(60).observations, 2)
    x = torch.tensor([[-1.0], [0.0], [1.0]], device=device)
    left, middle, right = law(torch.zeros_like(x), 0.0, 0.8).log_prob(x).tolist()
    assert min(left, right) > middle + 2


class Flow:
    """x = loc + scale sinh(e) / 2 for a standard normal e. It has no support, shapes or moments."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale / 2

    def sample(self, shape=()):
        return self.loc + self.scale * torch.randn_like(self.loc.expand(*shape, -1, -1)).sinh()

    def log_prob(self, x):
        e = ((x - self.loc) / self.scale).asinh()
        return (-(e**2) / 2 - (math.sqrt(2 * math.pi) * self.scale * e.cosh()).log()).sum(-1)


class FlowLaw(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([0.6, 1.5]))

    def forward(self, x, drift, scale):
        return Flow(drift + self.weights[0] * x.cos(), scale * self.weights[1])


def test_a_law_with_only_log_prob_and_sample_has_the_gradient_of_a_point_mass_filter(device):
    model = Hybrid(FlowLaw()).to(device)
    y, x = 2 * model.simulate(8).observations, torch.linspace(-8, 8, 400, dtype=torch.float64, device=device)[:, None]
    width = x[1, 0] - x[0, 0]
    kernel = model.transition(x, None, None).log_prob(x[:, None]).exp() * width
    mass = (-(x[:, 0] ** 2) / 2).softmax(0)
    for value in y[:, 0].tolist():
        mass = kernel @ mass * (-(((x[:, 0] - value) / 0.2) ** 2) / 2).exp() / (0.2 * math.sqrt(2 * math.pi))
    exact, found = mass.sum().log(), Evidence(model, y, seed=0, samples=8000).estimate()
    assert found.item() == pytest.approx(exact.item(), abs=0.03)
    torch.testing.assert_close(gradient(found, model), gradient(exact, model), rtol=0.03, atol=0.08)


class Oscillator(Hybrid):
    """The position is observed. The force on the velocity is `law`'s to find."""

    def initial(self, p):
        return Normal(torch.zeros(2), 1.0)

    def transition(self, x, p, step):
        drift = torch.stack([0.8 * x[:, 0] + 0.6 * x[:, 1], 0.6 * x[:, 1]], 1)
        return self.law(x, drift, torch.tensor([0.2, 0.4]))


def test_two_states_with_one_observed_train(device):
    def spring(x, drift, scale):
        return Normal(drift - 1.2 * x[:, :1].tanh() * torch.tensor([0.0, 1.0]), scale)

    truth, model = Oscillator(spring), Oscillator(ResidualTransition(2, hidden=(4,))).to(device)
    y, held_out = truth.simulate(100).observations, truth.simulate(40, seed=1).observations
    before, best = (Evidence(each, held_out, seed=0).paths.log_evidence for each in (model, truth))
    train(model, y, 3, updates=25)
    assert Evidence(model, held_out, seed=0).paths.log_evidence - before > 0.7 * (best - before) > 5
