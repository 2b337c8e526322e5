"""Many windows in one pass, against Kalman filters that autograd can pass through."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.neural.support import Linear, Widened, exact_log_evidence, gradient, log_likelihoods, make_trainer, series
from tests.neural.test_evidence import Driven, with_gaps
from torchtt_ssm import DataError, InferenceError, ReliabilityWarning, StateSpaceModel
from torchtt_ssm.data.series import as_series
from torchtt_ssm.inference.states.problem import Problem
from torchtt_ssm.learning.rows import rows_of
from torchtt_ssm.models.calling.bound import BoundModel, model_context
from torchtt_ssm.models.calling.cohorts import cohorts
from torchtt_ssm.neural import Evidence, HybridModule, MixtureTransition, windows
from torchtt_ssm.neural.batch import filter_batch
from torchtt_ssm.numerics.points import seeded
from torchtt_ssm.settings import Settings


def panel():
    return [series(9, seed=1), with_gaps(series(12)), series(7, seed=2), series(2, seed=3)]


@pytest.fixture(params=["lattices", "particles"])
def posed(request):
    """A scalar state has the simplest oracles. With a spare coordinate beside it, it stands in for larger ones."""
    return Widened if request.param == "particles" else lambda model: model


def assert_near(value, exact, model, nats=0.03, share=0.04):
    assert value.item() == pytest.approx(exact.item(), abs=nats)
    wanted = gradient(exact, model)
    assert (gradient(value, model) - wanted).norm() < share * wanted.norm()


@pytest.mark.parametrize("uncertain", [False, True])
def test_unequal_series_have_the_sum_of_their_evidences_and_gradients(device, posed, uncertain):
    model = Linear(uncertain=uncertain).to(device)
    evidence = Evidence(posed(model), panel(), seed=0, samples=4096, target_ess=0.999 if uncertain else 0.5)
    nats = 0.15 if uncertain else 0.02 if posed is Widened else 1e-6
    assert_near(evidence.estimate(), sum(exact_log_evidence(model, y) for y in panel()), model, nats)
    assert [paths.states.shape[1] for paths in evidence.paths] == [10, 13, 8, 3] and evidence.verdict.reliable
    model.slope.data += 0.05
    moved = sum(paths.log_evidence for paths in evidence.reweighted())
    assert evidence.estimate().item() == pytest.approx(moved, abs=1e-9)
    assert moved == pytest.approx(sum(exact_log_evidence(model, y).item() for y in panel()), abs=0.15)


def test_pooled_series_share_the_parameters(device, posed):
    model = Linear(uncertain=True).to(device)
    exact = sum(log_likelihoods(model, y) for y in panel()).exp().mean().log()
    evidence = Evidence(posed(model), dict(enumerate(panel())), pooled=True, seed=0, samples=4096, target_ess=0.9997)
    assert_near(evidence.estimate(), exact, model, 0.1, 0.06)
    assert abs(exact - sum(exact_log_evidence(model, y) for y in panel())) > 0.3
    assert torch.equal(evidence.paths[0].theta, evidence.paths[3].theta)


class Stamped(Linear):
    """Reads the step in ways that keep windows in one batch."""

    def transition(self, x, p, step):
        return Normal(self.slope**step.dt * x + 0.3 * step.covariates[0] + step.t % 2, 0.7 * max(step.dt, 1e-6) ** 0.5)


@pytest.mark.parametrize("kind", [Stamped, Driven])
def test_windows_with_stamps_and_covariates_are_as_they_are_alone(device, posed, kind):
    model, parts = kind().to(device), []
    for k, y in enumerate(panel()[:2]):
        parts += windows(y, 5, burn_in=2, times=torch.arange(len(y)) ** (1 + k / 5), covariates=y[:, 0].nan_to_num())
    alone = sum(Evidence(model, part, seed=0, samples=4096, sobol=True).estimate() for part in parts)
    samples, nats = (16384, 0.02) if posed is Widened else (4096, 1e-4)  # particles are the noisier
    assert_near(Evidence(posed(model), parts, seed=0, samples=samples).estimate(), alone, model, nats)


class Idle(Linear):
    """Its `effect` starts at zero, so that the densities do not show what it multiplies."""

    def __init__(self, cause):
        super().__init__()
        self.effect, self.cause = nn.Parameter(torch.tensor(0.0)), cause

    def transition(self, x, p, step):
        return Normal(self.slope * x + self.effect * self.cause(step), 0.7)


@pytest.mark.parametrize("cause", [lambda step: step.t in {2, 3}, lambda step: step.previous is None])
def test_a_weight_that_starts_at_zero_gets_its_gradient(device, cause):
    model, y = Idle(cause).to(device), series(8) + 2
    (found,) = torch.autograd.grad(Evidence(model, y, seed=0, samples=4096).estimate(), model.effect)
    ends = []
    for effect in (-0.01, 0.01):
        model.effect.data.fill_(effect)
        ends.append(Evidence(model, y, seed=0).estimate().item())
    assert found.item() == pytest.approx((ends[1] - ends[0]) / 0.02, abs=0.1) and abs(found) > 0.5


class Lagged(StateSpaceModel):
    """An AR(2). With `scaled`, the lag carries its coefficient, so a coordinate without noise follows a weight."""

    def __init__(self, scaled):
        super().__init__()
        self.slopes, self.scaled = nn.Parameter(torch.tensor([0.4, -0.3])), scaled

    def initial(self, p):
        return {"value": Normal(0.0, 1.0), "lag": 0.0}

    def transition(self, x, p, step):
        carried, kept = (1.0, self.slopes[1]) if self.scaled else (self.slopes[1], 1.0)
        return {"value": Normal(self.slopes[0] * x.value + carried * x.lag, 0.7), "lag": kept * x.value}

    def observation(self, x, p, step):
        return Normal(x.value, 0.5)

    def exact(self, y):
        unit, slopes = torch.eye(len(y) + 1, dtype=torch.float64, device=self.slopes.device), self.slopes.double()
        rows = [0 * unit[0], unit[0]]
        for shock in unit[1:]:
            rows.append(slopes[0] * rows[-1] + slopes[1] * rows[-2] + 0.7 * shock)
        root = torch.stack(rows[2:])
        return torch.distributions.MultivariateNormal(0 * root[:, 0], root @ root.T + 0.25 * unit[1:, 1:]).log_prob(y)


@pytest.mark.parametrize("scaled", [False, True])
def test_named_states_with_a_lag(device, scaled):
    model, many = Lagged(scaled).to(device), [series(n, seed=n)[:, 0].to(device) for n in (10, 7, 8)]
    assert_near(Evidence(model, many, seed=0, samples=4096).estimate(), sum(map(model.exact, many)), model)


def test_a_list_of_vectors_is_one_series_only_if_they_are_as_wide_as_the_observation(device):
    y = series(6)
    assert len(Evidence(Lagged(False).to(device), list(y.T), seed=0).paths) == 2
    assert Evidence(Linear().to(device), list(y), seed=0).paths.states.shape[1] == 7
    with pytest.raises(DataError, match="series 2: "):
        Evidence(Linear(), [y, y * math.inf])
    with pytest.raises(ValueError, match="an item for each"):
        Evidence(Linear(), [y, y], times=range(6))
    with pytest.raises(InferenceError, match="series 2: "):
        Evidence(Linear(), [y, y * 1e200], budget=0)


class Jumping(Linear):
    def __init__(self):
        super().__init__()
        self.law = MixtureTransition(1, components=2, hidden=(4,))

    def transition(self, x, p, step):
        return self.law(x, 2 * (3 * self.slope * x).sin(), 0.3)


def on_a_grid(model, y, step=None):
    """The log evidence by a point-mass filter."""
    x = torch.linspace(-6, 6, 241, device=model.slope.device)[:, None]
    kernel = model.transition(x, None, step).log_prob(x[:, None]).exp().view(241, 241) * 0.05
    mass = model.initial(None).log_prob(x[:, 0]).exp().double() * 0.05
    for row in y.to(x):
        mass = kernel.double() @ mass * model.observation(x, None, None).log_prob(row).sum(1).exp()
    return mass.sum().log().item()


def test_more_particles_follow_the_measured_error_and_a_bound_is_called_one(device, posed):
    model = Jumping()
    many = {seed: model.simulate(15, seed=seed).observations for seed in range(3)}
    loader, exact = DataLoader(windows(many), 3), sum(on_a_grid(model, y) for y in many.values()) / 45
    found = make_trainer(device).validate(HybridModule(posed(model)), loader, verbose=False)[0]
    assert found["val/bound"] == 0 and found["val/error"] < 0.004
    assert found["val/log_evidence"] == pytest.approx(exact, abs=4 * found["val/error"])
    longer = {seed: model.simulate(60, seed=seed).observations for seed in range(3)}
    loader, exact = DataLoader(windows(longer), 3), sum(on_a_grid(model, y) for y in longer.values()) / 180
    with pytest.warns(ReliabilityWarning, match="only a lower bound"):
        rough = make_trainer(device).validate(HybridModule(posed(model), samples=2, budget=0), loader, verbose=False)[0]
    assert rough["val/bound"] > 0 and rough["val/log_evidence"] < exact + rough["val/error"]


@pytest.mark.parametrize("uncertain", [False, True])
def test_the_logged_ess_and_hellinger_distance_are_those_of_the_weights(device, uncertain):
    model, parts = Widened(Linear(uncertain=True) if uncertain else Jumping()), windows(series(8), 4, burn_in=0)
    logged = make_trainer(device).validate(HybridModule(model, budget=0), DataLoader(parts, 2), verbose=False)[0]
    evidence = Evidence(model.to(device), parts, seed=0, samples=64, budget=0, target_ess=math.exp(-0.005))
    w = torch.stack([paths.weights for paths in evidence.paths])
    ess, overlap = 1 / (w.shape[1] * w.square().sum(1)), w.sqrt().sum(1) / w.shape[1] ** 0.5
    assert logged["val/ess"] == pytest.approx(ess.mean().item()) == evidence.verdict.ess < 0.99
    assert logged["val/hellinger"] == pytest.approx((1 - overlap).sqrt().mean().item())
    assert logged["val/error"] == pytest.approx(evidence.error / 8)


def test_filters_that_are_all_but_exact_log_an_ess_of_one_and_no_distance(device):
    logged = make_trainer(device).validate(HybridModule(Linear()), DataLoader(windows(series(6))), verbose=False)[0]
    assert (logged["val/ess"], logged["val/hellinger"]) == pytest.approx((1, 0), abs=1e-5)


class Bent(Linear):
    """It is linear in a series whose covariate is zero."""

    def transition(self, x, p, step):
        return Normal(self.slope * x + step.covariates[0] * (3 * x).sin(), 0.7)


def test_only_a_hard_series_gets_more_particles(device):
    model, many, bends = Bent().to(device), [series(8, seed) for seed in range(3)], [0.0, 1.0, 0.0]
    like = torch.empty(0, dtype=torch.float64, device=device)
    with model_context(like.dtype, device), torch.no_grad(), seeded(device, 0):
        rows = [rows_of(as_series(y, covariates=[bend] * 8), like) for y, bend in zip(many, bends, strict=True)]
        bound = BoundModel(Widened(model), like.dtype, device, rows[0][0].step)
        found = filter_batch(Problem(bound, Settings(samples=64), [], 0), cohorts(bound, rows), 0.02, 0.02)
    assert [found[k].refined for k in range(3)] == [False, True, False]
    for k, y in enumerate(many):
        assert found[k].variance <= 0.02
        exact = on_a_grid(model, y, rows[k][0].step)
        assert found[k].log_evidence == pytest.approx(exact, abs=4 * found[k].variance ** 0.5 + 1e-4)


def test_refined_particles_beside_a_prior_agree_with_a_grid(device):
    class Sharp(Linear):
        def transition(self, x, p, step):
            return Normal(self.slope * x + 2 * (4 * x).sin(), p.q if p is not None else self.q)

    model, many = Sharp(uncertain=True).to(device), [series(14), series(9, seed=1), series(3, seed=2)]
    found, exact = [Evidence(Widened(model), many, seed=seed, samples=16, target_ess=0.95) for seed in range(4)], []
    for model.q in torch.linspace(0.42, 0.98, 15).tolist():
        exact.append([on_a_grid(model, y) for y in many])
    wanted = torch.tensor(exact, dtype=torch.float64).exp().mean(0).log().sum().item()
    assert all(evidence.refined and evidence.error < 0.5 for evidence in found)
    mean = sum(evidence.estimate().item() for evidence in found) / 4
    assert mean == pytest.approx(wanted, abs=1.5 * max(evidence.error for evidence in found))


def test_a_network_trains_beside_a_shared_posterior(device):
    model, many = Linear(0.2, uncertain=True), {seed: series(10, seed) for seed in range(6)}
    model.gains.requires_grad_(False)
    module = HybridModule(model, learning_rate=0.03, updates=10, pooled=True)
    make_trainer(device, max_epochs=6).fit(module, DataLoader(windows(many), 6))
    found = model.slope.item()
    scores = {}
    for slope in torch.linspace(0.5, 1.1, 13).tolist():
        model.slope.data.fill_(slope)
        scores[slope] = sum(log_likelihoods(model, y) for y in many.values()).logsumexp(0).item()
    assert found == pytest.approx(max(scores, key=scores.get), abs=0.075)


def test_recurrent_layers_are_scored_without_cudnn(device):
    seen = []

    class Recurrent(Linear):
        def __init__(self):
            super().__init__()
            self.cell = nn.GRU(1, 1)

        def transition(self, x, p, step):
            seen.append((torch.is_grad_enabled(), torch.backends.cudnn.enabled))
            return Normal(self.cell(x[None])[0][0], 0.7)

    Evidence(Recurrent().to(device), [series(3), series(2)], seed=0).estimate().backward()
    assert (True, False) in seen and (True, True) not in seen and torch.backends.cudnn.enabled


def test_the_backward_pass_keeps_full_precision(device, request):
    model, seen = Linear(), []
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    model.slope.register_hook(lambda _: seen.append(torch.backends.cuda.matmul.fp32_precision))
    module = HybridModule(model, updates=1, dtype="float32")
    make_trainer(device, max_epochs=1).fit(module, DataLoader(windows(series(3))))
    assert seen == ["ieee"]


def test_a_trainer_on_mps_is_told_what_to_pass(monkeypatch):
    module = HybridModule(Linear())
    module.trainer = make_trainer(torch.device("cpu"))
    monkeypatch.setattr(type(module.trainer.strategy), "root_device", torch.device("mps"))
    with pytest.raises(ValueError, match='accelerator="cpu"'):
        module.setup("fit")


@pytest.mark.parametrize(("holiday", "stacks"), [(lambda t: t % 5 == 0, True), (lambda t: t in {5, 10}, False)])
def test_all_terms_are_scored_in_one_call_if_the_model_allows(device, holiday, stacks):
    calls = []

    class Seasonal(Linear):
        def transition(self, x, p, step):
            calls.append(step)
            return Normal(self.slope * (x + 2.0 * holiday(step.t)), 0.7)

    model, parts = Seasonal().to(device), windows(series(12), 6, burn_in=2)
    evidence = Evidence(model, parts, seed=0, samples=4096)
    calls.clear()
    together = evidence.estimate()
    assert (len(calls) == 1) == stacks
    alone = sum(Evidence(model, [part], seed=0, samples=4096).estimate() for part in parts)
    assert_near(together, alone, model, 1e-4)
