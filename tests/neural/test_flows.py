"""Conditional flows from zuko as transition densities, against a bootstrap filter that uses only `sample`."""

import importlib
import math
from types import SimpleNamespace

import pytest
import torch
from torch.distributions import Distribution, Normal
from torch.utils.data import DataLoader, TensorDataset

from tests.neural.support import make_trainer
from torchtt_ssm import SequentialLearner, StateSpaceModel, infer
from torchtt_ssm.neural import Evidence, HybridModule

NOISE, STEPS = 0.7, 4


@pytest.fixture(autouse=True)
def as_zuko_leaves_torch(monkeypatch):
    """Importing zuko makes these changes for good, so it is imported only where they are undone for the other tests."""
    monkeypatch.setattr(Distribution, "_validate_args", False)
    monkeypatch.setattr(Distribution, "arg_constraints", {})


class Plain(StateSpaceModel):
    def __init__(self, kind, dim):
        super().__init__()
        torch.manual_seed(0)
        make = getattr(importlib.import_module("zuko.flows"), kind)
        self.dim, self.flow = dim, make(dim, dim + 1, transforms=1, hidden_features=(8,))

    def initial(self, p):
        return Normal(torch.zeros(self.dim), 1.0)

    def transition(self, x, p, step):
        return self.flow(torch.cat([x, step.covariates.expand(len(x), -1)], -1))

    def observation(self, x, p, step):
        return Normal(x, NOISE)


class Named(Plain):
    def initial(self, p):
        return {"z": super().initial(p)}

    def transition(self, x, p, step):
        return {"z": super().transition(x.z, p, step)}

    def observation(self, x, p, step):
        return Normal(x.z, NOISE)


def data(count, dim):
    """States that follow their covariate, which a new flow does not know."""
    generator = torch.Generator().manual_seed(1)
    u = torch.randn(count, STEPS, 1, generator=generator)
    return u + NOISE * torch.randn(count, STEPS, dim, generator=generator), u


@torch.no_grad()
def bootstrap(model, y, u, count=10_000):
    """The log evidence and the filtered means of one series."""
    torch.manual_seed(2)
    x, total, means = torch.randn(count, model.dim), 0.0, []
    for row, covariates in zip(y, u, strict=True):
        x = Plain.transition(model, x, None, SimpleNamespace(covariates=covariates)).sample()
        log_weights = Normal(x, NOISE).log_prob(row).sum(1)
        total += log_weights.logsumexp(0).item() - math.log(count)
        means.append(log_weights.softmax(0) @ x)
        x = x[torch.multinomial(log_weights.softmax(0), count, replacement=True)]
    return total, torch.stack(means).double()


# Each form of state, kind of flow and dimension meets each of the others.
CASES = [(Plain, "NSF", 1), (Named, "NSF", 2), (Named, "MAF", 1), (Plain, "MAF", 2)]


@pytest.mark.parametrize(("form", "kind", "dim"), CASES)
def test_the_learner_infer_and_evidence_agree_with_a_bootstrap_filter(device, form, kind, dim):
    model, (y, u) = form(kind, dim), data(2, dim)
    totals, means = zip(*(bootstrap(model, *one) for one in zip(y, u, strict=True)), strict=True)
    found = infer(model, y, covariates=u, tolerance=0.15, device=device)
    assert found.reliable.all() and found.log_evidence.tolist() == pytest.approx(totals, abs=0.3)
    torch.testing.assert_close(found.filtered.mean.cpu(), torch.stack(means), atol=0.2, rtol=0)
    learner = SequentialLearner(model, target_ess=0.5, samples=100, progress=False, device=device)
    posterior = learner.fit(y[0], covariates=u[0])
    assert posterior.verdict.reliable and posterior.log_evidence == pytest.approx(totals[0], abs=0.3)
    evidence = Evidence(model.to(device), y, covariates=u, seed=0, target_ess=0.98)
    assert evidence.estimate().item() == pytest.approx(sum(totals), abs=0.5)


@pytest.mark.parametrize(("form", "kind", "dim"), CASES)
def test_training_raises_the_evidence(device, form, kind, dim):
    model, (y, u) = form(kind, dim), data(8, dim)

    def score():
        return sum(bootstrap(model.cpu(), *one, count=1000)[0] for one in zip(y, u, strict=True))

    before, loader = score(), DataLoader(TensorDataset(y, u), 8)
    make_trainer(device, max_epochs=1).fit(HybridModule(model, learning_rate=0.05, updates=8), loader)
    assert score() > before + 3
