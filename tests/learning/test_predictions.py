"""One-step bands, scores that leave the learner alone, and replays that are spread over updates."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

from tests.learning.support import Level, found, no_plots, series  # noqa: F401
from tests.oracles import kalman_filter
from tests.sketch import fit, sketch
from torchtt_ssm import SequentialLearner
from torchtt_ssm.models import ARMA, Structural

NOISES = 0.3 + 1.2 * (np.arange(200) + 0.5) / 200
BANDS = [f"y1_predicted_{kind}" for kind in ("mean", "sd", "q05", "q95")]


def predictive(y):
    """Of `Level` after `y`: the weights of the `NOISES`, and the next observation's normal law at each."""
    one, noise = np.eye(1), NOISES[:, None, None] ** 2
    exact = kalman_filter(np.r_[y, np.nan][:, None], 0.8 * one, 0.36 * one, one, noise, np.zeros(1), one)
    law = stats.norm(exact.means[-1, :, 0], np.sqrt(exact.covariances[-1, :, 0, 0] + NOISES**2))
    return special.softmax(exact.log_evidence[-1]), law


def exact_band(y):
    (weights, law), x = predictive(y), np.linspace(-8, 8, 801)
    mean, cdf = weights @ law.mean(), law.cdf(x[:, None]) @ weights
    return np.r_[mean, np.sqrt(weights @ (law.var() + (law.mean() - mean) ** 2)), np.interp([0.05, 0.95], cdf, x)]


@pytest.mark.parametrize("name", ["kalman", "train", "points", "joint"])
def test_the_band_is_that_of_the_observation_given_the_steps_before_it(device, name):
    y = series(8)
    y[4] = np.nan
    table = fit(Level(), y, device, filter=name, samples=200, target_ess=0.8).to_pandas()
    for t in (0, 4, 7):
        wanted = exact_band(y[:t])
        np.testing.assert_allclose(table[BANDS].iloc[t], wanted, atol=0.2 * wanted[1])


def test_each_series_of_a_panel_has_its_own_band(device):
    data = {"short": series(3, seed=1), "long": series(6, seed=2) + 2, "other": series(5, seed=3) - 2}
    frame = pd.concat([pd.DataFrame({"id": label, "y1": y}) for label, y in data.items()], ignore_index=True)
    learner = SequentialLearner(Level(), parameters={"noise": NOISES[60]}, device=device, samples=200)
    table = learner.fit(frame, by="id").to_pandas()
    for label, y in data.items():
        law = predictive(y[:-1])[1]
        mean, sd = law.mean()[60], law.std()[60]
        wanted = [mean, sd, mean - 1.645 * sd, mean + 1.645 * sd]
        np.testing.assert_allclose(table[table["series"] == label][BANDS].iloc[-1], wanted, atol=0.2 * sd)


def test_counts_have_whole_quantiles_and_a_uniform_pit(device):
    model = sketch(
        initial=lambda p: dist.Bernoulli(0.5),
        transition=lambda x, p, step: dist.Bernoulli(0.5 + 0 * x),
        observation=lambda x, p, step: dist.Poisson(0.2 + 2 * x),
    )
    y = model.simulate(300).observations
    table, k = fit(model, y, device, samples=100).to_pandas(), np.arange(-1, 20)
    cdf = (stats.poisson.cdf(k, 0.2) + stats.poisson.cdf(k, 2.2)) / 2
    assert set(table["y1_predicted_q05"]) == {0} and table["y1_predicted_q95"].median() == k[cdf >= 0.95][0]
    assert table["y1_predicted_sd"].mean() == pytest.approx(np.sqrt(2.2), rel=0.02)
    counts, pit = y[:, 0].long().numpy(), table["y1_pit"]
    assert pit.between(cdf[counts] - 0.06, cdf[counts + 1] + 0.06).all() and stats.kstest(pit, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("transition", "observation", "exists"),
    [
        (dist.Normal, lambda x: dist.StudentT(5.0, x, 1.0), [True, True]),
        (dist.Normal, lambda x: dist.StudentT(2.0, x, 1.0), [True, False]),
        (
            dist.Normal,
            lambda x: dist.TransformedDistribution(dist.StudentT(2.0, x, 1.0), dist.AffineTransform(0.0, 2.0)),
            [True, False],
        ),
        (dist.Normal, lambda x: dist.Cauchy(x, 1.0), [False, False]),
        (lambda x, scale: dist.StudentT(2.0, x, scale), lambda x: dist.Normal(x, 1.0), [True, False]),
        (dist.Cauchy, lambda x: dist.Bernoulli(logits=x), [True, True]),
        (dist.Normal, lambda x: dist.Normal(1 / x, 1.0), [False, False]),
    ],
)
def test_a_moment_that_does_not_exist_is_empty(device, transition, observation, exists):
    model = sketch(transition=lambda x, p, step: transition(0 * x, 1.0), observation=lambda x, p, step: observation(x))
    step = SequentialLearner(model, device=device).update(1.0)
    assert np.isfinite(step.predicted_mean + step.predicted_sd).tolist() == exists
    assert step.predicted_low[0] < step.predicted_high[0] and 0 < step.pit[0] < 1


def test_an_exact_observation_has_a_band(device):
    values = {"ar_partial": 0.6, "sigma": 2.0}
    learner = SequentialLearner(ARMA(1, 0, mean=False), parameters=values, device=device)
    step = [learner.update(value) for value in (5.0, 0.0)][-1]
    figures = step.predicted_mean + step.predicted_sd + step.predicted_low + step.predicted_high
    np.testing.assert_allclose(figures, [3, 2, 3 - 3.29, 3 + 3.29], atol=0.08)


@pytest.mark.parametrize("name", ["kalman", "train", "points"])
def test_a_score_is_the_predictive_density_and_changes_nothing(device, name):
    y, (asking, plain) = series(7), (SequentialLearner(Level(), filter=name, device=device) for _ in range(2))
    for t, value in enumerate(y):
        weights, law = predictive(y[:t])
        score = asking.score(value)
        assert score.log_score == pytest.approx(np.log(weights @ law.pdf(value)), abs=0.1)
        assert score.pit[0] == pytest.approx(weights @ law.cdf(value), abs=0.04)
        assert asking.score(40.0).log_score < -100 and asking.t == t
        assert found([asking.update(value)]) == found([plain.update(value)])
    assert asking.score(np.nan).log_score == pytest.approx(0, abs=1e-9)


def test_an_impossible_value_scores_minus_infinity_and_a_count_gets_the_pit_of_its_update(device):
    learner = SequentialLearner(sketch(observation=lambda x, p, step: dist.Poisson(x.exp())), device=device)
    learner.update(2)
    assert learner.score(-1).log_score == -np.inf
    assert learner.score(3).pit == learner.update(3).pit


def test_a_value_after_absent_days_is_scored_across_them(device):
    model, days = Structural(period=7), pd.date_range("2024-01-01", periods=24)
    learner = SequentialLearner(model, parameters=model.simulate(1).parameters, device=device, samples=100)
    learner.fit(pd.Series(series(20), days[:20]))
    with pytest.warns(UserWarning, match="have no row"):
        score = learner.score(0.5, time=days[23])
    with pytest.warns(UserWarning, match="have no row"):
        assert score.log_score == pytest.approx(learner.update(0.5, time=days[23]).log_score)


def drifting():
    """The noise is small for 40 steps and then large, so that the posterior leaves its nodes."""
    return np.r_[series(40) / 4, series(50, seed=1) * 2.5]


@pytest.mark.usefixtures("no_plots")
def test_rationed_replays_catch_up_and_no_wrong_row_is_settled_also_across_a_resume(device, tmp_path):
    y, options = drifting(), {"max_replay_steps": 12, "device": device, "samples": 100}
    learner = SequentialLearner(Level(), out=tmp_path, **options)
    rows, one = [], np.eye(1)
    for value in y:
        rows.append(learner.update(value))
        if len(rows) > 40 and [row.replayed for row in rows[-2:]] == [0, 12]:  # a replay has just begun
            break
    learner.close()
    resumed = SequentialLearner(Level(), out=tmp_path, resume=True, **options)
    later = [resumed.update(value) for value in y[len(rows) :]]
    assert later[0].replayed == 12
    plain = SequentialLearner(Level(), **options)
    assert found(rows + later) == found([plain.update(value) for value in y])

    rows += later
    exact = kalman_filter(y[:, None], 0.8 * one, 0.36 * one, one, NOISES[:, None, None] ** 2, np.zeros(1), one)
    weights = special.softmax(exact.log_evidence, 1)
    mean = weights @ NOISES
    off = np.abs([row.parameter_mean[0] for row in rows] - mean) / np.sqrt(weights @ NOISES**2 - mean**2)
    settled = np.array([row.settled for row in rows])
    assert max(row.replayed for row in rows) == 12 and off[settled].max() < 0.35 and settled[-10:].all()


def test_a_rationed_search_finds_a_mode_that_the_data_bring_back(device):
    """For a long time the sign is all but certain, and then far more data speak for the other."""
    model = sketch(
        prior=lambda: {"a": dist.Normal(0.0, 2.0)},
        observation=lambda x, p, step: dist.Normal(torch.cat([p.a.square(), p.a.sign() + 0 * x], 1), 0.5),
    )
    y = np.c_[np.full(70, 9.0), np.r_[np.ones(20), -np.ones(50)]]
    learner = SequentialLearner(model, max_replay_steps=30, device=device)
    rows = [learner.update(row) for row in y]
    assert max(row.replayed for row in rows) <= 30
    assert rows[19].parameter_mean[0] == pytest.approx(3, abs=0.05)
    assert rows[-1].parameter_mean[0] == pytest.approx(-3, abs=0.05) and rows[-1].settled


def test_a_limit_that_could_never_catch_up_is_refused():
    with pytest.raises(ValueError, match="max_replay_steps must be a whole number from 2"):
        SequentialLearner(Level(), max_replay_steps=1)
