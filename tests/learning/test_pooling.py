import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Exponential, Normal, Uniform

from tests.learning.panels import GRID, exact, panel
from tests.learning.support import Level, assert_same_run, found
from tests.sketch import sketch
from torchtt_ssm import DataError, InferenceError, as_panel, compare
from torchtt_ssm.runs.checkpoint import contents

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
FRAME = panel([4, 3, 7, 1])


def head(frame, count):
    return frame.groupby("unit", sort=False).head(count)


@pytest.mark.parametrize("inputs, memory", [(False, 256), (True, 20)])
def test_a_pooled_fit_matches_dense_normal_laws(make, inputs, memory):
    frame = panel([5, 12, 3, 1, 9, 12, 2], inputs=inputs).sort_values("time", kind="stable")
    posterior = make(samples=4000, memory_mb=memory).fit(frame, by="unit", covariates="u" if inputs else None)
    evidence, weights, smoothed = exact(frame)
    assert posterior.verdict.reliable and posterior.paths.ess > 0.95 and posterior.t == 12
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.01)
    assert posterior.paths.log_evidence == pytest.approx(evidence, abs=0.01)
    assert posterior.to_pandas("parameters").loc["noise", "mean"] == pytest.approx(weights @ GRID, abs=0.01)
    table, online = posterior.to_pandas("smoothing"), posterior.to_pandas("filtering")
    for name, (mean, sd) in smoothed.items():
        own = table[table.series == name]
        assert own.index.tolist() == frame.time[frame.unit == name].tolist()
        np.testing.assert_allclose((own.x1_mean - mean) / sd, 0, atol=0.07)
        np.testing.assert_allclose(own.x1_sd, sd, rtol=0.06)
    for t in (1, 3, 9):
        evidence, _, moments = exact(head(frame, t))
        for _, row in online[online.t == t].iterrows():
            mean, sd = (values[-1] for values in moments[row.series])
            assert (row.log_evidence, row.x1_mean, row.x1_sd) == pytest.approx((evidence, mean, sd), abs=0.02)
    assert online.y_pit.isna().tolist() == ((online.series == "b") & (online.t == 2)).tolist()


@pytest.mark.parametrize("history", [True, False])
def test_each_series_is_forecast_from_its_own_last_row(make, history):
    posterior = make(samples=4000, keep_history=history).fit(FRAME, by="unit")
    times = {name: rows.time.max() + np.array([0.5, 2.0]) for name, rows in FRAME.groupby("unit")}
    table = posterior.to_pandas(posterior.forecast(2, times=times))
    for name, (mean, sd) in exact(FRAME, times)[2].items():
        own = table[table.series == name]
        assert own.index.tolist() == times[name].tolist() and own.t.iloc[0] == len(mean) - 1
        np.testing.assert_allclose(own[["x1_mean", "x1_sd"]].T, [mean[-2:], sd[-2:]], atol=0.06)
    last, (mean, sd) = posterior["b"].filtering(), exact(FRAME)[2]["b"]
    assert (last.mean.item(), last.sd.item()) == pytest.approx((mean[-1], sd[-1]), abs=0.04)
    with pytest.raises(DataError, match="times has nothing for series 'b'"):
        posterior.forecast(2, times={"a": times["a"]})


def test_the_forecasts_of_all_series_share_their_draws_of_theta(make):
    class Shifted(Level):
        def observation(self, x, p, step):
            return super().observation(x + 1000 * p.noise * (step.t > 7), p, step)

    ahead = make(Shifted()).fit(FRAME, by="unit").forecast(7)
    one, other = (ahead[name] for name in "ad")
    assert torch.corrcoef(torch.stack([x.observations.values[:, -1, 0] for x in (one, other)]))[0, 1] > 0.99
    assert torch.corrcoef(torch.stack([x.states.values[:, -1, 0] for x in (one, other)]))[0, 1].abs() < 0.25


@pytest.mark.parametrize(
    "first, rebuilt",
    [(FRAME.drop(index=13), False), (FRAME[FRAME.unit != "c"], True), (FRAME.drop(index=[5, 6]), True)],
    ids=["later steps", "a series", "earlier steps"],
)
def test_a_grown_panel_ends_as_an_unbroken_run(make, tmp_path, first, rebuilt):
    make(out=tmp_path / "whole").fit(FRAME, by="unit")
    before = make(out=tmp_path / "cut").fit(first, by="unit")
    after = make(out=tmp_path / "cut", resume=True).fit(FRAME, by="unit")
    assert (after.history[0].seconds != before.history[0].seconds) == rebuilt
    assert_same_run(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.parametrize("engine", ["kept", "old"])
def test_an_interrupted_run_goes_on(make, tmp_path, monkeypatch, engine):
    class Interrupt:
        def on_step_end(self, learner, diagnostics):
            if diagnostics.t == 4:
                raise KeyboardInterrupt

    make(out=tmp_path / "whole").fit(FRAME, by="unit")
    with pytest.raises(KeyboardInterrupt):
        make(out=tmp_path / "cut", callbacks=[Interrupt()]).fit(FRAME, by="unit")
    monkeypatch.setattr(contents, "ENGINE_VERSION", contents.ENGINE_VERSION + (engine == "old"))
    learner = make(out=tmp_path / "cut", resume=True)
    assert learner.posterior.to_pandas().groupby("series").size().tolist() == [3, 3, 3, 1]
    learner.fit(FRAME, by="unit")
    assert_same_run(tmp_path / "whole", tmp_path / "cut")


def test_appended_rows_follow_their_series_also_in_a_copy(make):
    whole, learner = make().fit(FRAME, by="unit"), make()
    learner.fit(head(FRAME, 2)[:-1], by="unit")
    with pytest.raises(DataError, match="series 'a' starts with the rows that it has already"):
        learner.fit(FRAME, by="unit")
    with pytest.raises(ValueError, match="series 'a': time stamps must not decrease"):
        learner.fit(FRAME[:1], by="unit", append=True)
    grown = pickle.loads(pickle.dumps(learner)).fit(FRAME.drop(head(FRAME, 2)[:-1].index), by="unit")
    copy, one = pickle.loads(pickle.dumps((grown, grown["c"])))
    assert found(copy.history) == found(whole.history) and copy.series == tuple("abcd")
    assert copy.sample_paths(20).states.equal(whole.sample_paths(20).states)
    assert one.smoothing().values.equal(whole["c"].smoothing().values)


def test_refused_data_leave_the_stored_run_as_it_was(make, tmp_path):
    class Positive(Level):
        def observation(self, x, p, step):
            return Exponential(p.noise) if step.time > 100 else super().observation(x, p, step)

    learner = make(Positive(), out=tmp_path)
    before = found(learner.fit(FRAME, by="unit").history)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    late = pd.DataFrame({"unit": ["e"], "time": [101], "y": [-1.0]})
    for frame, error, message in [
        (FRAME.assign(y=FRAME.y.mask(FRAME.index == 8, 0.0)), DataError, r"row 2 \(\d+\) of series 'c' differs"),
        (FRAME[FRAME.unit != "b"], DataError, "3 rows of series 'b', and the data have 0"),
        (FRAME.rename(columns={"y": "z"}), DataError, "columns"),
        (pd.concat([FRAME, late.assign(unit="b")]), InferenceError, "step 4 of series 'b'.* outside the support"),
        (pd.concat([FRAME, late]), InferenceError, "step 1 of series 'e'.* outside the support"),
    ]:
        with pytest.raises(error, match=message):
            learner.fit(frame, by="unit", append=False)
    for call in (lambda: learner.update(0.5), lambda: learner.fit([0.5])):
        with pytest.raises(DataError, match="the run is pooled"):
            call()
    assert found(learner.posterior.history) == before
    assert {path: path.read_bytes() for path in files} == files


def test_what_cannot_be_pooled_is_refused(make):
    with pytest.raises(ValueError, match="needs the default recursion"):
        make(particles=10).fit(FRAME, by="unit")
    learner = make()
    learner.update(0.5)
    with pytest.raises(DataError, match="the run is of one series"):
        learner.fit(as_panel({"a": [0.1], "b": [0.2]}))
    posterior = make().fit(as_panel({1: [0.1], 2: [0.2, 0.3]}))
    assert posterior[2].t == 2
    assert [draws.values.shape[1] for draws in posterior.smoothing().values()] == [2, 3]
    assert list(posterior.smoothing(2)) == ["2"]
    assert posterior.filtering(8)["1"].values.equal(posterior[1].filtering(8).values)
    with pytest.raises(KeyError, match="no series '3'"):
        posterior[3]


def test_pooled_fits_are_compared_whatever_the_order_of_their_series(make, tmp_path):
    one = make(out=tmp_path).fit(FRAME, by="unit")
    turned = make().fit(FRAME.sort_values(["unit", "time"], ascending=[False, True]), by="unit")
    table = compare({"stored": tmp_path, "turned": turned}).table
    np.testing.assert_allclose(table.log_evidence, exact(FRAME)[0], atol=0.03)
    with pytest.raises(DataError, match="series differ in labels or lengths"):
        compare(one, make().fit(FRAME[1:], by="unit"))


def test_dates_and_named_states_reach_every_output(make):
    model = sketch(
        prior=lambda: {"noise": Uniform(0.3, 1.5)},
        initial=lambda p: {"level": Normal(0.0, 1.0), "before": 0.0},
        transition=lambda x, p, step: {"level": Normal(0.8 * x.level, 0.6), "before": x.level},
        observation=lambda x, p, step: Normal(x.level, p.noise),
    )
    months = pd.date_range("2024-01-31", periods=7, freq="ME")
    frame = FRAME.assign(time=months[FRAME.groupby("unit").cumcount()])
    posterior = make(model, dtype="float32").fit(frame, by="unit")
    ahead, smoothed = posterior.forecast(1), posterior.to_pandas("smoothing")
    assert posterior.to_pandas(ahead).index[:2].tolist() == [months[4], months[3]]
    for _, own in smoothed.groupby("series"):
        np.testing.assert_allclose(own.before_mean[1:], own.level_mean[:-1], atol=1e-5)
    assert [axes.get_ylabel() for axes in posterior.plot(ahead).axes] == list("abcd")
    pytest.importorskip("arviz")
    level = posterior.to_arviz()["posterior"]["level"]
    assert level["series"].values.tolist() == frame.unit.tolist()
    np.testing.assert_allclose(level.mean(["chain", "draw"]), smoothed.level_mean, atol=0.1)


def test_a_run_that_was_out_of_time_takes_its_other_rows_later(make, tmp_path):
    early = make(out=tmp_path, max_seconds=1e-9).fit(FRAME, by="unit")
    assert early.t < 7 and not early.verdict.reliable
    with pytest.raises(DataError, match="different data"):
        compare(tmp_path, make().fit(FRAME, by="unit"))
    assert make(out=tmp_path, resume=True).fit(FRAME, by="unit").paths.log_evidence == pytest.approx(
        exact(FRAME)[0], abs=0.03
    )
