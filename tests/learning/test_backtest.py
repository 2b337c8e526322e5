"""Backtests against exact predictive laws: a Kalman filter on a grid of the parameter, and closed forms."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import Cauchy, Dirichlet, LogNormal, MultivariateNormal, Normal, Poisson, Uniform

from torchtt_ssm import ReliabilityWarning, StateSpaceModel, as_panel, as_series, backtest
from torchtt_ssm.data.transforms import standardize
from torchtt_ssm.inference.backtest.draws import FIGURES
from torchtt_ssm.learning.clock import Clock
from torchtt_ssm.models import Structural
from torchtt_ssm.results.backtest import Backtest, scored_rows

DRIFTS = np.linspace(0.2, 1.2, 201)
FORECAST = ["mean", "sd", "q05", "q25", "q50", "q75", "q95", "naive", "settled"]


class Level(StateSpaceModel):
    def __init__(self, noise=0.5):
        super().__init__()
        self.noise = noise

    def prior(self):
        return {"drift": Uniform(0.2, 1.2)}

    def initial(self, p):
        return Normal(0.0, 3.0)

    def transition(self, x, p, step):
        return Normal(x, p.drift * step.dt**0.5)

    def observation(self, x, p, step):
        return Normal(x, self.noise) if self.noise else x


def changed(**methods):
    return type("Changed", (Level,), methods)()


def walk(length, seed=0, noise=0.5):
    generator = np.random.default_rng(seed)
    return (0.6 * generator.normal(size=length)).cumsum() + noise * generator.normal(size=length)


def kalman(y, noise, gaps=None):
    """The log-likelihood, and the mean and the variance of the last state, at each of `DRIFTS`."""
    total, mean, variance = np.zeros((3, len(DRIFTS))) + np.array([[0.0], [0.0], [9.0]])
    for value, gap in zip(y, np.ones(len(y)) if gaps is None else gaps, strict=True):
        variance = variance + gap * DRIFTS**2
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (value - mean), gain * noise**2
    return total, mean, variance


def agrees(row, log_weights, means, variances):
    """With the mixture of normal laws."""
    weights, law = special.softmax(log_weights), stats.norm(means[:, None], np.sqrt(variances)[:, None])
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    x = mean + sd * np.linspace(-12, 12, 601)
    cdf = weights @ law.cdf(x)
    wanted = [mean, sd, *np.interp([0.05, 0.25, 0.5, 0.75, 0.95], cdf, x)]
    np.testing.assert_allclose([getattr(row, name) for name in FORECAST[:7]], wanted, atol=0.2 * sd)
    if np.isnan(row.observed):
        assert np.isnan([row.crps, row.log_score]).all()
        return
    assert row.crps == pytest.approx(((cdf - (x > row.observed)) ** 2).sum() * (x[1] - x[0]), abs=0.1 * sd)
    assert row.log_score == pytest.approx(special.logsumexp(law.logpdf(row.observed)[:, 0], b=weights), abs=0.2)


@pytest.fixture
def run(device):
    return lambda model, data, **more: backtest(model, data, device=device, progress=False, **more)


@pytest.mark.parametrize("noise", [0.5, 1e-3, 0.0], ids=["noisy", "sharp", "exact"])
def test_every_row_is_that_of_the_exact_filter(run, noise):
    y, gaps = walk(14, noise=noise), np.r_[1.0, np.resize([0.5, 1.0, 2.5], 13)]
    y[9], y[13] = np.nan, y[13] + 5  # a missing value, and a far one
    table = run(Level(noise), y, times=gaps.cumsum(), horizon=3, start=8).to_pandas()
    assert len(table) == 6 + 5 + 4
    for row in table.itertuples():
        total, mean, variance = kalman(y[: row.origin], noise, gaps[: row.origin])
        last = row.origin + row.horizon
        assert row.time == gaps[:last].sum()
        agrees(row, total, mean, variance + gaps[row.origin : last].sum() * DRIFTS**2 + noise**2)


def test_a_wide_state_puts_off_its_early_replays_and_is_right_at_the_first_origin(run):
    model = changed(
        prior=lambda self: {"drift": LogNormal(0.0, 9.0)},
        initial=lambda self, p: Normal(torch.zeros(7), 3.0),
        observation=lambda self, x, p, step: Normal(x[:, :1], 0.5),
    )
    y, rows = walk(61), []
    watcher = SimpleNamespace(on_step_end=lambda learner, diagnostics: rows.append(diagnostics))
    (row,) = run(model, y, start=60, callbacks=[watcher]).to_pandas().itertuples()
    assert {1} < {step.t for step in rows[:60] if step.replayed} | {1} <= {1, 3, 7, 15, 30, 60} and row.settled
    total, mean, variance = kalman(y[:60], 0.5)
    agrees(row, total + stats.lognorm.logpdf(DRIFTS, 9.0), mean, variance + DRIFTS**2 + 0.25)


def test_narrow_laws_that_no_draw_hits_count_in_the_log_score(run):
    model = changed(observation=lambda self, x, p, step: Normal(x, torch.where(p.drift > 0.7, 1e-6, 0.7)))
    (row,) = run(model, [0.3, 0.5], start=1).to_pandas().itertuples()
    noise = np.where(DRIFTS > 0.7, 1e-6, 0.7)
    total, mean, variance = kalman([0.3], noise)
    agrees(row, total, mean, variance + DRIFTS**2 + noise**2)


@pytest.mark.parametrize(("noise", "memory"), [(0.5, 256), (0.0, 256), (0.0, 1)])
def test_the_series_of_a_panel_share_the_parameter(run, noise, memory):
    panel = {name: walk(length, length, noise) for name, length in {"a": 6, "b": 9, "c": 8, "short": 3}.items()}
    table = run(Level(noise), as_panel(panel), horizon=2, start=4, memory_mb=memory).to_pandas()
    assert table.groupby("series").size().to_dict() == {"a": 3, "b": 9, "c": 7}
    for row in table.itertuples():
        found = {name: kalman(y[: row.origin], noise) for name, y in panel.items()}
        _, mean, variance = found[row.series]
        assert row.observed == panel[row.series][row.origin + row.horizon - 1]
        agrees(row, sum(part[0] for part in found.values()), mean, variance + row.horizon * DRIFTS**2 + noise**2)


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_each_column_is_scored_alone(run, noise):
    def observation(self, x, p, step):
        return MultivariateNormal(torch.cat([x, 2 * x], 1), torch.tensor([[1.0, 0.8], [0.8, 1.0]]) * noise**2)

    y = pd.DataFrame({"one": [np.nan, 0.5, 1.0], "two": [np.nan, np.nan, 2.0]})
    result = run(changed(observation=observation), y, start=1, horizon=2)
    for row in result.to_pandas().query("origin == 1").itertuples():
        slope = 1 + (row.column == "two")
        agrees(row, 0 * DRIFTS, 0 * DRIFTS, slope**2 * (9 + (1 + row.horizon) * DRIFTS**2) + noise**2)
    summary = result.summary()
    assert list(zip(summary["column"], summary.index, summary["forecasts"], strict=True)) == [
        ("one", 1, 2), ("one", 2, 1), ("two", 1, 1), ("two", 2, 1)
    ]  # fmt: skip


@pytest.mark.parametrize("pooled", [False, True])
def test_counts_have_the_probability_of_their_value(run, pooled):
    model = changed(
        prior=lambda self: {},
        transition=lambda self, x, p, step: Normal(0 * x + 3, 1.0),
        observation=lambda self, x, p, step: Poisson(x.exp()),
    )
    y = np.array([20.0, 3, 0, 900])
    table = run(model, as_panel([y, y[::-1]]) if pooled else y, start=1, horizon=3).to_pandas()
    rates = np.exp(stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000) + 3)
    wanted = {value: np.log(stats.poisson.pmf(value, rates).mean()) for value in y}
    np.testing.assert_allclose(table["log_score"], table["observed"].map(wanted), atol=0.2)
    assert (table["q50"] % 1 == 0).all() and table["q50"].between(17, 23).all()


@pytest.mark.parametrize("pooled", [False, True])
def test_a_model_that_reads_the_previous_value_gets_its_own_draw(run, pooled):
    def observation(self, x, p, step):
        return Normal(0 * x + (0.0 if step.previous is None else step.previous.nan_to_num(0.0)), p.drift)

    y = 1.5 + walk(8, noise=0)
    data = as_panel([y, y + 1]) if pooled else y
    table = run(changed(observation=observation), data, start=4, horizon=3, parameters={"drift": 0.8}).to_pandas()
    for row in table.itertuples():
        agrees(row, np.zeros(1), np.array([row.naive]), np.array([0.64 * row.horizon]))


@pytest.mark.parametrize("pooled", [False, True])
def test_later_data_change_no_bit_of_a_forecast(run, pooled):
    model = changed(observation=lambda self, x, p, step: Poisson(x.clamp_max(8).exp())) if not pooled else Level()
    y = np.array([[3.0, 5, 4, 2, 6, 3], [1, 0, 2, 2, 1, 4]])
    other = np.c_[y[:, :4], [[np.nan, 40], [30, 0]]]
    one, two = (run(model, as_panel(list(v)) if pooled else v[0], start=3, horizon=2).to_pandas() for v in (y, other))
    pd.testing.assert_frame_equal(*(table.query("origin <= 4")[FORECAST] for table in (one, two)), check_exact=True)
    assert not one["mean"].equals(two["mean"])


def test_a_filter_that_gives_way_at_a_far_value_does_not_see_the_steps_before_it(run):
    counts = np.random.default_rng(0).poisson(8, size=(2, 24)).astype(float)
    counts[1, -1], model, scores = 3000, Structural(family="poisson"), []
    for between in (8, 30):
        counts[:, 12:-1] = between
        table = run(model, as_panel(list(counts)), start=12, horizon=12, parameters={"level_sd": 0.3}).to_pandas()
        scores.append(table.query("horizon == 12")["log_score"].iloc[-1])
    assert scores[0] == pytest.approx(scores[1]) and -30 < scores[0] < -20


def test_moments_that_do_not_exist_are_empty(run):
    model = changed(prior=lambda self: {}, transition=lambda self, x, p, step: Cauchy(0 * x, 1.0))
    table = run(model, [0.1, 0.2, -0.3], start=1, horizon=2).to_pandas()
    assert table[["mean", "sd"]].isna().all(axis=None)
    assert table["q75"].between(0.9, 1.4).all() and table["crps"].between(0.4, 0.7).all()


def test_forecasts_with_undefined_draws_are_empty_and_said_to_be(run):
    def observation(self, x, p, step):
        return Normal(torch.where((x > 0) & (step.t == 3), math.nan, x), 0.5)

    result = run(changed(observation=observation), [0.1, -0.2, -0.3], start=1)
    assert result.to_pandas()["q50"].isna().tolist() == [False, True]
    assert result.summary()["forecasts"].tolist() == [1] and "1 of 2 forecasts are empty" in str(result)


def test_cells_without_a_density_of_their_own_have_no_log_score(run):
    model = changed(
        prior=lambda self: {},
        transition=lambda self, x, p, step: Normal(0 * x, 0.3),
        observation=lambda self, x, p, step: Dirichlet(torch.cat([3 * x.exp(), 0 * x + 3], 1)),
    )
    result = run(model, [[0.4, 0.6], [0.5, 0.5]])
    assert result.summary()["log_score"].isna().all() and result.summary()["crps"].notna().all()
    assert "2 of 2 forecasts have no log score" in result.notes


def test_the_papers_recursion_scores_a_far_value(run):
    (row,) = run(Level(0.3), [0.3, 0.6, 4.0], start=2, filter="joint").to_pandas().itertuples()
    total, mean, variance = kalman([0.3, 0.6], 0.3)
    agrees(row, total, mean, variance + DRIFTS**2 + 0.09)


def test_absent_months_are_steps_and_a_date_names_the_first_origin(run):
    y = pd.Series(walk(14), pd.date_range("2020-01-01", periods=14, freq="MS"), name="sales").drop("2020-12-01")
    fixed = {"level_sd": 0.6, "noise": 0.5, "log_level_size": 1.0, "season_sd": 0.1, "log_season_size": 0.0}
    with pytest.warns(UserWarning, match="have no row"):
        result = run(Structural(period=3), y, start="2020-11-15", horizon=2, parameters=fixed)
    first = result.to_pandas().query("origin == 11")
    assert first["time"].dt.month.tolist() == [12, 1] and first["observed"].isna().tolist() == [True, False]
    assert first["naive"].tolist() == [y["2020-09-01"], y["2020-10-01"]]
    assert len(result.plot().axes) == 4


def test_it_says_where_it_looks_ahead(run):
    y = walk(4)
    assert run(Level(), y).notes == []
    assert "standardised" in run(Level(), standardize(as_series(y))).notes[0]
    assert "later values of u1" in run(Level(), y, covariates=y).notes[0]
    frame = pd.DataFrame({"shop": np.repeat(["a", "b"], 4), "y": np.r_[y, y], "t": np.r_[1:5, 1:5]})
    assert run(Level(), frame, by="shop").notes == []
    staggered = run(Level(), frame.assign(t=np.r_[1:5, 3:7]), by="shop")
    assert "different time stamps" in staggered.notes[0]
    assert len(staggered.plot().axes) == 3 and len(staggered.summary(by_series=True)) == 2


def test_unsettled_origins_are_counted_and_warned_of(run):
    model = changed(prior=lambda self: {"drift": Uniform(0.0, 1e9)})
    with pytest.warns(ReliabilityWarning, match="unsettled"):
        result = run(model, walk(12), start=9, budget=0)
    assert not result.to_pandas()["settled"].any() and result.summary()["unsettled"].tolist() == [3]


def test_a_time_limit_keeps_the_origins_so_far(run, monkeypatch):
    class Counter:
        t = 0

        def on_step_end(self, learner, diagnostics):
            self.t = diagnostics.t

    monkeypatch.setattr(Clock, "is_up", lambda self: counter.t >= 4)
    with pytest.warns(ReliabilityWarning, match="before the last 5 origins"):
        result = run(Level(), walk(10), start=2, callbacks=[counter := Counter()])
    assert result.to_pandas()["origin"].tolist() == [2, 3, 4]
    with pytest.raises(TimeoutError, match="before the first origin"):
        run(Level(), walk(10), start=6, callbacks=[counter := Counter()])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 0}, "from 1 to 3"),
        ({"start": 4}, "from 1 to 3"),
        ({"start": 0.5}, "from 1 to 3"),
        ({"start": "2020-01-01"}, "only for one series with dates"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"period": 1.5}, "period must be a whole number"),
        ({"resume": True}, "cannot resume"),
        ({"algorithm": "basic"}, "no sampler"),
        ({"horizons": 2}, "horizons"),
    ],
)
def test_bad_arguments_are_refused(run, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(Level(), walk(4), **arguments)


@given(st.lists(st.floats(-9, 9) | st.just(math.nan), min_size=2, max_size=12), st.integers(1, 4))
def test_the_naive_forecast_is_the_latest_known_value_of_its_season(y, period):
    figures = np.zeros((len(y) - 1, 5, 1, len(FIGURES)))
    for row in scored_rows(pd.DataFrame({"y": y}), 1, figures, [True] * len(y), period).itertuples():
        steps = range(row.origin + row.horizon, 0, -period)
        known = [y[t - 1] for t in steps if t <= row.origin and not math.isnan(y[t - 1])]
        np.testing.assert_equal(row.naive, known[0] if known else math.nan)


def test_the_summary_averages_the_rows_that_were_observed():
    bands = {"q05": -2.0, "q25": -1.0, "q50": 0.0, "q75": 1.0, "q95": 2.0, "log_score_error": 0.0}
    rows = {"observed": [0.5, 1.5, 4.0, np.nan], "crps": [1, 2, 6, np.nan], "log_score": [-1, -2, -6, np.nan]}
    rows |= {"naive": [np.nan, 0.5, -6.0, 0.0], "settled": [True, False, True, False], "horizon": 1, "column": "y"}
    found = Backtest(pd.DataFrame(rows | bands), 1, []).summary().loc[1].drop("column")
    assert found.tolist() == pytest.approx([3, 1, 3, -3, 1 / 3, 2 / 3, 2.75, 5.5, 0.5])
