"""The paper's recursion against a Kalman filter."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

from tests.oracles import kalman_filter, kalman_model_posterior
from tests.sketch import assert_matches, fit, sketch
from torchtt_ssm import InferenceError, SequentialLearner
from torchtt_ssm.models import Kalman
from torchtt_ssm.transport.conditional import Conditional
from torchtt_ssm.transport.preconditioners import Linear

pytestmark = pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")

MATRIX = [[1.0], [0.5]]
Y = Kalman(MATRIX).simulate(6, parameters={"a": 0.8, "d": 0.6}, seed=1).observations.numpy()
Y[1, 0] = Y[3] = math.nan
EXACT = kalman_model_posterior(Y, MATRIX)
SCALAR = np.array([[0.4], [-0.3], [1.1]])
SCALAR_EXACT = kalman_filter(SCALAR, *np.reshape([0.8, 0.36, 1, 0.25], (4, 1, 1)), np.zeros(1), np.eye(1))
VARIANTS = {
    "joint": {"filter": "joint"},
    "none": {"preconditioner": "none"},
    "linear": {"preconditioner": "linear"},
    "tempered": {"preconditioner": "tempered"},
    "exponents": {"preconditioner": "tempered", "exponents": (0.8, 0.5, 0.3)},
    "basic": {"algorithm": "basic"},
}


def l1_error(posterior):
    return EXACT.areas @ np.abs(posterior.log_prob(EXACT.theta).exp().cpu().numpy() - EXACT.density[-1])


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_step_matches_with_missing_rows_and_cells(variant, device, dtype):
    posterior = fit(Kalman(MATRIX), Y, device, dtype=dtype, rank=16, basis_size=12, **VARIANTS[variant])
    for step, log_evidence, mean, sd in zip(posterior.history, EXACT.log_evidence, EXACT.mean, EXACT.sd, strict=True):
        assert step.log_evidence == pytest.approx(log_evidence, abs=0.05)
        np.testing.assert_allclose((np.r_[step.parameter_mean, step.state_mean] - mean) / sd, 0, atol=0.06)
        found = np.r_[step.parameter_sd, step.state_sd]
        np.testing.assert_allclose(found / sd, 1, atol=0.15 if variant == "basic" else 0.06)
        assert 0 < step.hellinger < 0.1 and step.rank <= 16 and step.basis_size == 12 and step.settled
        assert np.array_equal(np.isnan(step.pit), np.isnan(Y[step.t - 1]))
    assert posterior.history[3].log_score == 0
    assert l1_error(posterior) < 0.06
    if variant != "basic":
        assert_matches(posterior, EXACT.log_evidence[-1], EXACT.mean[-1], EXACT.sd[-1])


@pytest.mark.parametrize("variant", ["basic", "linear"])
def test_error_falls_with_rank(variant, device):
    runs = (fit(Kalman(MATRIX), Y, device, rank=rank, basis_size=12, **VARIANTS[variant]) for rank in (2, 4, 12))
    coarse, middle, fine = map(l1_error, runs)
    assert coarse > middle > fine and fine < coarse / 4


@pytest.mark.parametrize(
    ("variant", "basis", "domain"),
    [("linear", "lagrange", None), ("tempered", "legendre", "algebraic"), ("basic", "fourier", "bounded")],
)
def test_other_bases_without_parameters(variant, basis, domain, device, dtype):
    last = fit(sketch(), SCALAR, device, dtype=dtype, basis=basis, domain=domain, **VARIANTS[variant]).history[-1]
    assert last.log_evidence == pytest.approx(SCALAR_EXACT.log_evidence[-1], abs=0.02)
    assert last.state_mean == pytest.approx(SCALAR_EXACT.means[-1], abs=0.02)


def test_a_positive_state_and_the_pit(device):
    model = sketch(
        initial=lambda p: dist.LogNormal(0.0, 1.0),
        transition=lambda x, p, step: dist.LogNormal(0.8 * x.log(), 0.6),
        observation=lambda x, p, step: dist.Normal(x.log(), 0.5),
    )
    posterior = fit(model, SCALAR, device, preconditioner="linear")
    variance = SCALAR_EXACT.covariances[-1, 0]
    mean = np.exp(SCALAR_EXACT.means[-1] + variance / 2)
    assert_matches(posterior, SCALAR_EXACT.log_evidence[-1], mean, mean * np.sqrt(np.expm1(variance)))
    assert posterior.history[0].pit == pytest.approx([(1 + math.erf(0.4 / math.sqrt(2.5))) / 2], abs=0.02)


def test_the_plain_train_refuses_to_sample(device):
    posterior = fit(sketch(), SCALAR, device, algorithm="basic")
    for query in (posterior.sample_paths, posterior.filtering, lambda: posterior.forecast(1)):
        with pytest.raises(ValueError, match="'basic' has no sampler"):
            query()


def test_a_second_pass_needs_a_budget_something_left_to_adapt_and_a_gain_worth_its_work(device):
    def refined(ess=0.0, **settings):
        learner = SequentialLearner(Kalman(MATRIX), device=device, filter="joint", target_ess=0.8, **settings)
        for row in Y[:3]:
            learner.update(row)
        online = learner.posterior
        with online._query("refine"):
            return online._recursion, online._recursion.refine(online._problem, ess)

    online, again = refined()
    assert again.t == again.spent == 3 and again.total_work > online.total_work
    assert refined(ess=0.7999)[1] is None
    assert refined(budget=0)[1] is None
    assert refined(rank=4, basis_size=6)[1] is None


def test_untuned_it_follows_a_funnel_that_the_linear_map_cannot(device):
    model = sketch(
        prior=lambda: {"q": dist.LogNormal(-1.0, 1.2)},
        initial=lambda p: dist.Normal(0.0, p.q),
        transition=lambda x, p, step: dist.Normal(0.8 * x, p.q),
        observation=lambda x, p, step: dist.Normal(x, 0.5),
    )
    log_q = np.linspace(-8, 5, 261)
    one = np.eye(1)
    grid = [kalman_filter(SCALAR, 0.8 * one, q**2 * one, one, one / 4, np.zeros(1), q**2 * one) for q in np.exp(log_q)]
    mass = np.exp([found.log_evidence[-1] for found in grid] - ((log_q + 1) / 1.2) ** 2 / 2)
    untuned = fit(model, SCALAR, device, filter="joint")
    assert {step.filter for step in untuned.history} == {"joint"}
    assert untuned.verdict.reliable and untuned.verdict.ess > 0.95
    assert untuned.log_evidence == pytest.approx(math.log(mass.sum() * 0.05 / 1.2 / math.sqrt(2 * math.pi)), abs=0.02)
    assert untuned.history[-1].parameter_mean[0] == pytest.approx(mass @ np.exp(log_q) / mass.sum(), rel=0.03)
    curved, linear = (
        fit(model, SCALAR, device, rank=4, basis_size=6, filter="joint", preconditioner=name).history[-1].hellinger
        for name in ("conditional", "linear")
    )
    assert curved < 0.7 * linear


def test_the_map_the_rank_and_the_basis_follow_the_error(device):
    def last(model, y, **settings):
        learner = SequentialLearner(model, device=device, filter="joint", **settings)
        return [learner.update(row) for row in y][-1], learner.posterior._recursion.history[-1].preconditioner

    gaussian, plain = last(sketch(), SCALAR)
    (rough, curved), (fine, _) = (last(Kalman(MATRIX), Y[:3], target_ess=ess) for ess in (0.01, 0.99))
    assert isinstance(plain, Linear) and isinstance(curved, Conditional)
    assert gaussian.rank < rough.rank < fine.rank and rough.basis_size < fine.basis_size
    assert fine.hellinger < rough.hellinger


def test_rows_are_not_settled_once_the_parameters_leave_the_earlier_trains(device):
    model = sketch(
        prior=lambda: {"level": dist.Normal(0.0, 1.0)},
        transition=lambda x, p, step: dist.Normal(0 * x, 0.1),
        observation=lambda x, p, step: dist.Normal(p.level + x, 1.0),
    )
    y = np.r_[np.zeros(8), np.full(12, 5.0)]
    posterior = fit(model, y, device, filter="joint", target_ess=0.5, keep_history=False)
    precision = 1 + np.arange(1, 21) / 1.01
    errors = np.abs([step.parameter_mean[0] for step in posterior.history] - y.cumsum() / 1.01 / precision)
    settled = np.array([step.settled for step in posterior.history])
    assert settled[:8].all() and not settled[-1]
    assert (errors * precision**0.5)[settled].max() < 0.25
    assert any("moved into a tail" in reason for reason in posterior.verdict.reasons)


@pytest.mark.parametrize(("seed", "reason"), [(2, "separate mode"), (0, "log evidence")], ids=["at once", "by degrees"])
def test_a_mode_that_a_train_leaves_out_is_noticed_although_the_paths_agree(device, seed, reason):
    model = sketch(
        prior=lambda: {"a": dist.Normal(0.7, 1.0)},
        observation=lambda x, p, step: dist.Normal(0.1 * x + p.a**2, 0.3),
    )
    # A ninth of the mass is at a = -1.5.
    posterior = fit(model, np.full(6, 2.25), device, filter="joint", budget=0, seed=seed)
    assert posterior.history[-1].parameter_sd[0] < 0.2 and posterior.verdict.ess > 0.8
    assert reason in " ".join(posterior.verdict.reasons)
    assert not posterior.history[-1].settled


def test_a_resumed_run_takes_the_same_steps(device, tmp_path):
    options = {"device": device, "filter": "joint", "target_ess": 0.5}
    whole, first = (
        SequentialLearner(Kalman(MATRIX), **options),
        SequentialLearner(Kalman(MATRIX), out=tmp_path, **options),
    )
    for row in Y[:2]:
        whole.update(row), first.update(row)
    first.close()
    resumed = SequentialLearner(Kalman(MATRIX), out=tmp_path, resume=True, **options)
    assert resumed.update(Y[2]).parameter_mean == whole.update(Y[2]).parameter_mean


def test_without_history_two_trains_are_kept_and_the_estimates_are_the_same(device):
    whole, short = (fit(sketch(), SCALAR, device, preconditioner="linear", keep_history=k) for k in (True, False))
    assert (len(whole._recursion.history), len(short._recursion.history)) == (3, 2)
    assert whole.history[-1].state_mean == short.history[-1].state_mean


@pytest.mark.parametrize("variant", ["linear", "tempered", "basic"])
def test_an_impossible_observation_names_its_step(variant, device):
    model = sketch(observation=lambda x, p, step: dist.Poisson(x.exp()))
    learner = SequentialLearner(model, device=device, **VARIANTS[variant])
    learner.update(2.0)
    with pytest.raises(InferenceError, match=r"step 2: .*zero or undefined density"):
        learner.update(-1.0)
    assert learner.update(1.0).t == 2


def test_undefined_densities_count_as_zero_and_are_reported(device):
    model = sketch(observation=lambda x, p, step: dist.Normal(torch.where(x > 1.5, math.nan, x), 0.5))
    step = SequentialLearner(model, device=device, preconditioner="linear").update(-0.5)
    assert step.invalid == pytest.approx(math.erfc(1.5 / math.sqrt(2)) / 2, abs=0.02)
    assert step.log_evidence == pytest.approx(-0.1 - math.log(2.5 * math.pi) / 2, abs=0.01)
