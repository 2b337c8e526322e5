import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, MixtureSameFamily, Normal, StudentT, Uniform

from tests.sketch import fit, sketch
from torchtt_ssm import ReliabilityWarning, SequentialLearner
from torchtt_ssm.inference.parameters.estimates import estimate
from torchtt_ssm.inference.paths import Paths
from torchtt_ssm.inference.verdict import judge
from torchtt_ssm.models import StochasticVolatility


@pytest.fixture(scope="module")
def regime_change():
    model = StochasticVolatility(sigma=0.2, low=0.01, high=0.95)
    calm, wild = (model.simulate(60, parameters={"gamma": 0.5, "beta": beta}).observations for beta in (0.02, 0.9))
    return model, torch.cat([calm, wild])


def test_a_starved_run_on_a_regime_change_is_unreliable_until_it_gets_a_budget(regime_change, device, tmp_path):
    with pytest.warns(ReliabilityWarning, match="budget"):
        posterior = fit(*regime_change, device, budget=0, out=tmp_path)
    assert not posterior.verdict.reliable
    assert not any(row.replayed for row in posterior.history)
    repaired = fit(*regime_change, device, out=tmp_path, resume=True).verdict
    assert repaired.reliable
    assert any("step-by-step" in note for note in repaired.notes)


def test_with_its_budget_the_same_run_replays_and_is_reliable(regime_change, device):
    posterior = fit(*regime_change, device)
    assert posterior.verdict.reliable
    assert posterior.paths.ess > 0.9
    assert any(row.replayed for row in posterior.history[60:])
    assert sum(row.replayed for row in posterior.history) <= 20 * (120 + 15)


def test_a_mode_that_the_trains_miss_is_not_called_reliable(device):
    """Path weights cannot see a mode that is never sampled."""
    model = sketch(
        initial=lambda p: Normal(torch.full((2,), 0.3), 3.0),
        transition=lambda x, p, step: Normal(0.9 * x, 1.0),
        observation=lambda x, p, step: Normal(x**2, 0.7),
    )
    with pytest.warns(ReliabilityWarning, match="separate mode"):
        fit(model, [[9.0, 12.0], [11.0, 8.0]], device, filter="train")


def test_refinement_meets_a_higher_target_than_the_online_pass(device):
    model = StochasticVolatility()
    learner = SequentialLearner(model, device=device, target_ess=0.9, filter="train")
    for y in model.simulate(20).observations:
        learner.update(y)
    online = learner.posterior
    with online._query("refine"):
        finer = online._recursion.refine(online._problem)
    coarse, fine = (estimate(online._problem, state.sampler.nodes) for state in (online._recursion, finer))
    assert fine.sampling_error < coarse.sampling_error / 2


@pytest.mark.parametrize(
    ("log_weights", "reason"),
    [
        (lambda u: 0 * u, None),
        (lambda u: 2 * torch.special.ndtri(u) - 2, "path ESS"),
        (lambda u: 0 * u + 1.0, "log evidence"),
        (lambda u: (1 + 0.03 * u**-0.85).log() - 0.12, "heavy tail"),
        (lambda u: (0 * u)[:20], "too few"),
    ],
)
def test_each_sign_of_trouble_is_enough_alone(device, log_weights, reason):
    posterior = fit(sketch(), np.zeros(2), device)
    values = log_weights((torch.arange(2000.0, dtype=torch.float64) + 0.5) / 2000) + posterior.log_evidence
    verdict = judge(posterior._problem, posterior._recursion, posterior.history, Paths(None, None, None, values))
    assert verdict.reliable == (reason is None)
    assert reason is None or reason in " ".join(verdict.reasons)
    assert math.isfinite(verdict.evidence_gap)


def test_more_paths_of_a_reliable_posterior_warn_if_their_own_weights_are_uneven(device):
    """Under Student noise a rare draw far out has a hundred times the mean weight. The verdict's paths may lack one."""
    posterior = fit(sketch(), np.zeros(2), device)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        paths = posterior.sample_paths(seed=1)
        assert posterior.verdict.reliable
    paths.log_weights[0] += math.log(100)
    posterior.estimate.sample_paths = lambda *request: paths
    with pytest.warns(ReliabilityWarning, match=r"these paths are not reliable: path ESS is 0\.1.*another seed"):
        assert posterior.sample_paths(seed=1) is paths


def test_a_mode_that_comes_back_after_a_change_of_regime_is_found(device):
    model = sketch(
        prior=lambda: {"frequency": Uniform(0.0, 3.0)},
        observation=lambda x, p, step: Normal(x + (p.frequency * step.t).sin(), 0.5),
    )
    y = np.r_[np.sin(0.5 * np.arange(1, 31)), 2 * np.sin(2.0 * np.arange(31, 71))]
    posterior = fit(model, y, device)
    assert posterior.history[29].parameter_mean[0] == pytest.approx(0.5, abs=0.02)
    assert posterior.verdict.reliable
    assert float(posterior.paths.parameters().mean) == pytest.approx(2.0, abs=0.02)


def right_or_doubted(model, y, device, mean, sd, **settings):
    """For the first parameter, or else for the first coordinate of the last state."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        posterior = fit(model, y, device, **settings)
    draws = posterior.paths.parameters() if posterior.parameter_names else posterior.smoothing(len(y))
    if posterior.verdict.reliable:
        assert float(draws.mean[0]) == pytest.approx(mean, abs=0.15 * sd)
        assert float(draws.sd[0]) == pytest.approx(sd, rel=0.15)
    else:
        assert any(word in " ".join(posterior.verdict.reasons) for word in ("mode", "path ESS", "heavy tail"))
    return posterior.verdict.reliable


@pytest.mark.parametrize(
    ("weights", "means", "sds", "effect"),
    [
        ([0.88, 0.12], [0.0, 8.0], [0.3, 0.3], lambda a: 3.6 + 0.05 * a),
        ([0.9, 0.1], [0.0, 0.0], [0.01, 2.0], lambda a: 3.7 + 0.1 * a),
        ([1.0], [1.0], [1.5], lambda a: a**2),
    ],
)
def test_no_mode_of_a_parameter_is_dropped_in_silence(device, weights, means, sds, effect):
    def prior():
        components = Normal(torch.tensor(means), torch.tensor(sds))
        return {"a": MixtureSameFamily(Categorical(torch.tensor(weights)), components)}

    y, a = np.array([4.1, 3.9, 4.0]), np.linspace(-10, 10, 40001)
    mass = stats.norm.pdf(a[:, None], means, sds) @ weights * stats.norm.pdf(y, effect(a)[:, None], 0.2).prod(1)
    mean = mass @ a / mass.sum()
    model = sketch(prior=prior, observation=lambda x, p, step: Normal(effect(p.a), 0.2))
    assert right_or_doubted(model, y, device, mean, np.sqrt(mass @ (a - mean) ** 2 / mass.sum()))


@pytest.mark.parametrize(("dim", "value", "noise"), [(1, 36.0, 2.0), (2, 4.0, 0.1)])
def test_a_mirror_image_of_the_state_is_found_however_far_or_narrow(device, dim, value, noise):
    model = sketch(
        initial=lambda p: Normal(torch.zeros(dim), 1.0),
        observation=lambda x, p, step: Normal(x[:, :1] ** 2, noise),
    )
    assert right_or_doubted(model, [value], device, 0.0, value**0.5, samples=1000)


@pytest.mark.parametrize("name", ["marginal", "points"])
def test_twisted_particles_find_a_mirror_image_five_sds_out_or_doubt_themselves(device, name):
    model = sketch(
        initial=lambda p: Normal(torch.zeros(2), 1.0), observation=lambda x, p, step: Normal(x[:, :1] ** 2, 2.0)
    )
    right_or_doubted(model, [25.0], device, 0.0, 4.8, filter=name, budget=10, samples=1000)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_second_mode_of_a_wide_state_leaves_no_wrong_row_settled(device, dim):
    model = sketch(
        prior=lambda: {"noise": Uniform(0.3, 0.7)},
        initial=lambda p: Normal(torch.full((dim,), 0.01), 3.0),
        observation=lambda x, p, step: Normal(x**2, p.noise),
    )
    row = SequentialLearner(model, device=device, budget=2).update([9.0] * dim)
    assert not row.settled or row.state_sd == pytest.approx([3.0] * dim, rel=0.15)


def test_noise_below_the_last_digit_of_float32_is_named(device):
    model = sketch(
        initial=lambda p: Normal(1000.0, 1.0),
        transition=lambda x, p, step: Normal(x, 1e-7),
        observation=lambda x, p, step: StudentT(5.0, x, 1.0),
    )
    y = 1000 + np.random.default_rng(0).standard_t(5, 12)
    with pytest.warns(ReliabilityWarning, match="precision of float32"):
        single = SequentialLearner(model, device=device, dtype="float32", samples=200, budget=0).fit(y)
    double = fit(model, y, device, samples=200)
    assert double.verdict.reliable
    assert single.history[-1].log_evidence == pytest.approx(double.log_evidence, abs=0.05)
