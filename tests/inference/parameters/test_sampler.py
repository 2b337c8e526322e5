"""The parameter layer against conjugate posteriors and exact grids."""

import importlib
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Cauchy, HalfNormal, LogNormal, Normal

from tests.sketch import fit, sketch
from torchtt_ssm import ReliabilityWarning, SequentialLearner
from torchtt_ssm.numerics.weights import hellinger


def test_every_row_of_a_regression_with_24_parameters_is_right(device):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(40, 24))
    y = inputs @ random.normal(size=24) + 2 * random.normal(size=40)
    model = sketch(
        prior=lambda: {"b": Normal(torch.zeros(24), 1.0)},
        observation=lambda x, p, step: Normal(p.b @ step.covariates[:, None], 2.0),
    )
    posterior = fit(model, y, device, covariates=inputs)
    for row in posterior.history:
        seen, values = inputs[: row.t], y[: row.t]
        covariance = np.linalg.inv(np.eye(24) + seen.T @ seen / 4)
        sd = np.diag(covariance) ** 0.5
        evidence = stats.multivariate_normal(cov=seen @ seen.T + 4 * np.eye(row.t)).logpdf(values)
        errors = np.r_[(row.parameter_mean - covariance @ seen.T @ values / 4) / sd, row.parameter_sd / sd - 1]
        assert row.settled and row.filter == "kalman"
        assert max(abs(errors).max(), abs(row.log_evidence - evidence)) < min(4.5 * row.error, 0.25)
    assert posterior.verdict.reliable
    assert posterior.paths.ess > 0.9
    assert posterior.paths.log_evidence == pytest.approx(evidence, abs=0.02)


@pytest.mark.parametrize("seed", [0, 4, 8, 12, 9, 5, 2, 3, 103, 6043, 6054, 6119, 6151, 8347])
def test_random_small_models_match_exact_grids_in_every_row(seed, device, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    found = importlib.import_module("sweep").judge(seed, str(device))
    assert found["right"], found


def test_the_sweeps_two_oracles_agree(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    grid, y = importlib.import_module("exact_grid"), np.array([0.3, np.nan, 2.5, 1.9, -0.4])
    axes, priors = [np.geomspace(0.05, 6, 30)] * 2, [stats.lognorm(0.5)] * 2
    exact = grid.integrate(axes, priors, grid.kalman(y, axes, 0.8, (1.0, 30.0)))
    masses = grid.point_mass(y, axes, 0.8, (1.0, 30.0), grid.cells(-3, 5, 0.05, 300), stats.norm.logpdf)
    for found, wanted in zip(grid.integrate(axes, priors, masses)[:3], exact[:3], strict=True):
        np.testing.assert_allclose(found, wanted, atol=0.01)


def test_the_low_quantiles_of_a_scale_that_piles_up_at_zero(device):
    y = np.random.default_rng(0).normal(size=30) * 0.9
    model = sketch(
        prior=lambda: {"s": HalfNormal(1.0)}, observation=lambda x, p, step: Normal(0 * x, (1 + p.s**2).sqrt())
    )
    s = np.linspace(0, 4, 40_001)
    mass = np.exp(stats.norm.logpdf(y[:, None], 0, np.hypot(1, s)).sum(0) - s**2 / 2).cumsum()
    found = fit(model, y, device).sample_paths(40_000).parameters().quantile([0.01, 0.05]).cpu()[:, 0]
    np.testing.assert_allclose(found, np.interp([0.01, 0.05], mass / mass[-1], s), rtol=0.15)


def test_a_row_whose_sd_hangs_on_an_unreached_tail_is_right_or_not_settled(device):
    row = SequentialLearner(sketch(prior=lambda: {"s": LogNormal(0.0, 7.0)}), device=device).update(0.3)
    assert not row.settled or row.parameter_sd[0] == pytest.approx(stats.lognorm(7).std(), rel=0.25)


def test_the_data_may_lie_tens_of_prior_sds_away(device):
    model = sketch(prior=lambda: {"a": Normal(0.0, 1.0)}, observation=lambda x, p, step: Normal(p.a, 0.1))
    posterior = fit(model, [50.0, 50.2], device)
    assert posterior.verdict.reliable
    assert posterior.history[-1].parameter_mean[0] == pytest.approx(10_020 / 201, abs=0.01)
    assert posterior.history[-1].parameter_sd[0] == pytest.approx(201**-0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")
@pytest.mark.parametrize("budget", [0, 1, 3])
def test_the_budget_bounds_the_rows_that_the_model_is_given(budget, device):
    rows = []

    def observation(x, p, step):
        rows.append(len(x))
        return Normal(x + p.a + p.b * step.t, 0.01)

    model = sketch(prior=lambda: {"a": Normal(0.0, 100.0), "b": Normal(0.0, 100.0)}, observation=observation)
    y, totals = np.arange(12.0), []
    for allowed in (0, budget):
        rows.clear()
        posterior = fit(model, y, device, budget=allowed, samples=64)
        totals.append(sum(rows))
    assert totals[1] <= totals[0] * (1 + budget * (1 + 1.5 * budget / 12))
    assert budget or not (posterior.verdict.reliable or posterior.history[-1].settled)


def test_a_fit_that_runs_out_of_time_says_so_and_can_go_on(device, tmp_path, monkeypatch):
    now = [0.0]

    class Slow:
        def on_step_end(self, learner, diagnostics):
            now[0] += 1

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    model, y = sketch(prior=lambda: {"a": Normal(0.0, 1.0)}), np.linspace(-1, 1, 8)
    with pytest.warns(ReliabilityWarning, match="time was up after 3 of 8 steps"):
        short = fit(model, y, device, max_seconds=2.5, callbacks=[Slow()], out=tmp_path)
    assert short.t == 3
    assert '"reliable": false' in (tmp_path / "summary.json").read_text()
    resumed = fit(model, y, device, out=tmp_path, resume=True)
    assert resumed.verdict.reliable
    assert resumed.log_evidence == fit(model, y, device).log_evidence
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        SequentialLearner(model, max_seconds=0)


def test_an_infinite_variance_is_flagged_and_not_chased(device):
    posterior = fit(sketch(prior=lambda: {"unused": Cauchy(0.0, 1.0)}), np.zeros(40), device)
    assert posterior.verdict.reliable
    assert not any(row.settled for row in posterior.history)
    assert posterior.estimate.recursion.sampler.schedule.spent < 15 * 40
    assert float(posterior.paths.parameters().quantile(0.75)) == pytest.approx(1, abs=0.15)


def test_a_funnel_is_not_taken_for_the_noise_of_random_likelihoods(device):
    """One Gaussian, which is all that very noisy likelihoods would support, leaves a mean distance above 0.1."""
    model = sketch(
        prior=lambda: {"level": Normal(0.0, 1.0), "slope": Normal(0.0, 1.0), "drift": HalfNormal(1.0)},
        initial=lambda p: Normal(p.level, 0.001),
        transition=lambda x, p, step: Normal(x + p.slope, p.drift),
        observation=lambda x, p, step: Normal(x, 0.1),
    )
    distances = []
    for seed in range(3):
        learner = SequentialLearner(model, device=device, progress=False, seed=seed, filter="points")
        posterior = learner.fit(np.random.default_rng(0).normal(0.5, 0.1, 8))
        distances.append(float(hellinger(posterior.paths.log_weights)))
    assert np.mean(distances) < 0.095


def test_trains_keep_the_nodes_that_hold_a_variance_and_no_weight(device):
    """Two thirds of the drift's variance lie at a three-thousandth of the mass, where the states spread far wider."""
    model = sketch(
        prior=lambda: {"drift": LogNormal(-2.3, 3.0), "noise": HalfNormal(500.0)},
        initial=lambda p: Normal(0.0, 1.0),
        transition=lambda x, p, step: Normal(x, p.drift),
        observation=lambda x, p, step: Normal(x, p.noise),
    )
    ratios = []
    for seed in range(8):
        learners = [SequentialLearner(model, device=device, seed=seed, filter=name) for name in ("train", "kalman")]
        ours, exact = ([learner.update(y) for y in (0.43, 0.03)][-1].parameter_sd[0] for learner in learners)
        ratios.append(ours / exact)
    np.testing.assert_allclose(ratios, 1, atol=0.25)
