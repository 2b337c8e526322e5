"""A recurrent network's memory: many coordinates that follow a few noisy ones."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.sketch import sketch
from torchtt_ssm import ModelError, SequentialLearner, StateSpaceModel, infer
from torchtt_ssm.neural import Evidence


class Recurrent(StateSpaceModel):
    def __init__(self, units):
        super().__init__()
        self.cell, self.net = nn.GRUCell(1, units), nn.Linear(units, 1)
        nn.init.normal_(self.cell.weight_ih)
        nn.init.normal_(self.net.weight, std=2 / math.sqrt(units))

    def initial(self, p):
        return {"z": Normal(0.0, 1.0), "memory": torch.zeros(self.cell.hidden_size)}

    def transition(self, x, p, step):
        memory = self.cell(x.z, x.memory)
        return {"z": Normal(0.5 * x.z + self.net(memory), 0.3), "memory": memory}

    def observation(self, x, p, step):
        return Normal(x.z, 0.4)


def by_bootstrap(model, y, count=3000):
    """The log evidence, with the gradient of Fisher's identity for the last layer's bias, and the last mean of z."""
    z, memory = torch.randn(count, 1), torch.zeros(count, model.cell.hidden_size)
    total, score = 0.0, torch.zeros(count, 1)
    with torch.no_grad():
        for value in y.float():
            memory, noise = model.cell(z, memory), torch.randn(count, 1)
            z, score = 0.5 * z + model.net(memory) + 0.3 * noise, score + noise / 0.3
            weights = Normal(z, 0.4).log_prob(value).exp()[:, 0]
            total, kept = total + weights.mean().log().item(), torch.multinomial(weights, count, replacement=True)
            z, memory, score = z[kept], memory[kept], score[kept]
    return total, score.mean().item(), z.mean().item()


def test_a_memory_of_256_units_works_in_the_learner_in_infer_and_in_training(device):
    model = Recurrent(256)
    y = model.simulate(4).observations
    evidence, slope, mean = by_bootstrap(model, y)
    learner = SequentialLearner(model, device=device, samples=100, budget=1, target_ess=0.5)
    posterior = learner.fit(y)
    assert posterior.verdict.reliable and posterior.history[-1].filter == "points"
    found = infer(model, y[None], tolerance=0.1, device=device)
    training = Evidence(model.to(device), [y, y], samples=128)
    (training.estimate() / 2).backward()
    for own in (posterior.log_evidence, found.log_evidence.item(), training.estimate().item() / 2):
        assert own == pytest.approx(evidence, abs=0.2)
    for own in (posterior.history[-1].state_mean[0], found.filtered.mean[0, -1, 0].item()):
        assert own == pytest.approx(mean, abs=0.05)
    assert model.net.bias.grad.item() == pytest.approx(slope, abs=1.0)


def test_a_twist_of_reduced_rank_leaves_little_variance(device):
    model = Recurrent(40)
    y = model.simulate(20, series=4).observations
    assert Evidence(model.to(device), list(y), samples=64, budget=0, seed=0).error < 0.25


def test_only_coordinates_with_noise_count_towards_the_limit():
    def wide(noisy, silent):
        return sketch(
            initial=lambda p: {"z": Normal(torch.zeros(noisy), 1.0), "memory": torch.zeros(silent)},
            transition=lambda x, p, step: {"z": Normal(x.z, 1.0), "memory": x.memory},
            observation=lambda x, p, step: Normal(x.z[:, :1], 1.0),
        )

    assert wide(128, 1000).simulate(1).states.shape == (2, 1128)
    with pytest.raises(ModelError, match="129 coordinates with noise; the limit is 128"):
        wide(129, 1).simulate(1)
    with pytest.raises(ModelError, match="5,001 coordinates; the limit is 4,096"):
        wide(1, 5000).simulate(1)
