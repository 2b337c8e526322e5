"""A step of a calendar that has no row is a missing observation, however the rows arrive."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from tests.learning.support import Level, found
from torchtt_ssm import DataError, as_panel, compare
from torchtt_ssm.cli import main
from torchtt_ssm.models import StochasticVolatility, Structural

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore")]
FIRST = Path(__file__).parents[1] / "fixtures" / "folder1-checkpoint1-config1"
DAYS = pd.date_range("2024-01-01", periods=12, name="day")
FULL = pd.Series(np.random.default_rng(0).normal(size=12), DAYS, name="y")
GAPPY = FULL.drop(DAYS[[5, 6, 9]])  # The first gap is a weekend, until a later row shows otherwise.
KNOWN = {"level_sd": 0.3, "noise": 0.5, "log_level_size": 0.0}


class Known(Structural):
    """Without unknown parameters it is one Kalman filter, and quick."""

    def prior(self):
        return {}

    def _given(self, p):
        vars(p).update(
            {k: torch.tensor([[v]]) for k, v in (KNOWN | {"season_sd": 0.1, "log_season_size": 0.0}).items()}
        )
        return p

    def initial(self, p):
        return super().initial(self._given(p))

    def transition(self, x, p, step):
        return super().transition(x, self._given(p), step)

    def observation(self, x, p, step):
        return super().observation(x, self._given(p), step)


class Walk(Level):
    def transition(self, x, p, step):
        return Normal(x, 1.0)


def notes(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught if "gaps" in str(each.message)]


def test_absent_days_equal_missing_rows(make):
    inputs = pd.Series(np.arange(12.0), DAYS)
    with pytest.warns(UserWarning, match="3 step.* have no row, from 2024-01-06"):
        posterior = make(Known(period=7, covariates=1)).fit(GAPPY, covariates=inputs[GAPPY.index])
    whole = make(Known(period=7, covariates=1)).fit(GAPPY.asfreq("D"), covariates=inputs)
    assert list(posterior.to_pandas().index) == list(DAYS)
    assert posterior.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)


def test_streams_and_resumes_equal_a_whole_fit_also_when_the_calendar_is_revised(make, tmp_path):
    y = pd.concat([GAPPY, pd.Series([0.5, 0.25], pd.to_datetime(["2024-01-13", "2024-01-14"]), name="y")])
    whole = found(make(Known()).fit(y).history)
    stream, counts = make(Known(), out=tmp_path / "stream"), []
    for day, value in y.items():
        counts.append(stream.update(value, time=day).t)
        stream = pickle.loads(pickle.dumps(stream)) if day == DAYS[10] else stream
    stream.close()
    assert counts[5] == 6 and counts[-1] == 14  # Monday follows Friday, until a Saturday has a row.
    assert found(stream.posterior.history) == whole
    assert found(make(Known(), out=tmp_path / "stream", resume=True).fit(y).history) == whole
    make(Known(), out=tmp_path / "run").fit(y[:8])
    assert found(make(Known(), out=tmp_path / "run", resume=True).fit(y).history) == whole


def test_rows_are_checked_against_the_rows_and_not_the_steps(make):
    learner = make(Known(period=7))
    learner.fit(GAPPY)
    with pytest.raises(DataError, match="count twice"):
        learner.fit(GAPPY)
    with pytest.raises(DataError, match=r"step 8 \(2024-01-08"):
        learner.fit(GAPPY.where(GAPPY.index != DAYS[7], 0.0), append=False)
    with pytest.raises(DataError, match="too many"):
        learner.update(0.5, time="2204-01-13")
    assert learner.t == 12


@pytest.mark.parametrize(("model", "steps"), [(StochasticVolatility, 11), (Known, 11), (lambda: Known(period=5), 12)])
def test_business_days_stay_adjacent_and_only_a_season_counts_holidays(make, model, steps):
    learner = make(model())
    learner.fit(FULL.set_axis(pd.bdate_range("2024-01-01", periods=12)).drop("2024-01-10"))
    assert learner.t == steps


def test_a_panel_shares_the_calendar_of_its_longest_series(make):
    years = {"a": [1990, 1991, 1992, 1993, 1995, 1996], "b": [1990, 1992]}
    panel = {k: pd.Series(FULL.to_numpy()[: len(at)], pd.Index(at, name="year")) for k, at in years.items()}
    filled = as_panel({k: y.reindex(pd.Index(range(1990, y.index[-1] + 1), name="year")) for k, y in panel.items()})
    whole = make(Known()).fit(filled)
    learner = make(Known())
    learner.fit(as_panel({"a": panel["a"][:2], "b": panel["b"]}))
    for posterior in learner.fit(as_panel({"a": panel["a"][2:]})), make(Known()).fit(as_panel(panel)):
        assert list(posterior["b"].to_pandas().index) == [1990, 1991, 1992]
        assert posterior.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)


def test_a_forecast_takes_the_steps_that_its_times_skip(make):
    posterior = make(Known(period=7, covariates=1)).fit(FULL, covariates=np.arange(12.0))
    days = pd.date_range("2024-01-13", periods=5)
    every = posterior.forecast(5, covariates=[1.0, 2, 3, 4, 5])
    some = posterior.forecast(2, times=days[[1, 4]], covariates=[2.0, 5.0])
    assert list(posterior.to_pandas(some).index) == list(days[[1, 4]])
    torch.testing.assert_close(some.observations.values, every.observations.values[:, [1, 4]])


def test_a_model_that_never_reads_dt_gets_one_note(make):
    learner = make(Walk())
    said = notes(lambda: [learner.update(value, time=day) for day, value in FULL.drop(DAYS[[4, 8]]).items()])
    assert learner.t == 10 and len(said) == 1 and "never reads step.dt" in said[0]
    assert not notes(lambda: make(Level()).fit(GAPPY))
    assert not notes(lambda: make(Walk()).fit(FULL.set_axis(pd.bdate_range("2024-01-01", periods=12))))
    assert notes(lambda: make(Known()).fit(FULL.to_numpy(), times=np.arange(12.0) ** 2))


def test_fits_with_and_without_the_absent_steps_can_be_compared(make):
    fits = {"filled": make(Known(period=7)).fit(GAPPY), "own": make(Level()).fit(GAPPY)}
    assert list(compare(fits).log_bayes_factors.index) == list(GAPPY.index)


def test_a_run_of_a_release_goes_on_with_a_step_for_each_row(tmp_path):
    shutil.copytree(FIRST, tmp_path / "copy")
    data, out = tmp_path / "copy" / "dated.csv", tmp_path / "copy" / "forgetful"
    lines = data.read_text().splitlines()[:7]
    data.write_text("\n".join([*lines, "2024-01-24,0.5,1.0", ""]))  # after eight absent business days
    assert main(["fit", "--out", str(out), "--resume", "--end", "2024-01-24"]) == 0
    assert list(pd.read_csv(out / "filtering.csv")["t"]) == list(range(1, 8))


def test_the_command_line_forecasts_levels_after_absent_days(tmp_path, capsys):
    FULL.drop(DAYS[3]).to_csv(data := tmp_path / "y.csv")
    words = "fit --model tests.learning.test_absent:Known --transform diff --standardize --samples 200"
    assert main([*words.split(), "--data", str(data), "--out", str(tmp_path / "run")]) == 0
    assert main(["forecast", str(tmp_path / "run"), "--horizon", "1", "--units", "file"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("12,2024-01-13,")
    assert main(["inspect", str(data), "--columns", "z"]) == 1
    assert "DataOptions" not in capsys.readouterr().err


def test_pieces_of_one_frame_agree_whatever_the_class_of_their_index(make):
    y = pd.Series([0.5, np.nan, 0.25, 1.0, 0.75, 0.5])
    for first, second in [(y[:4].dropna(), y[4:].dropna()), (y[2:4], y[4:].set_axis(pd.Index([4, 7])))]:
        learner = make()
        learner.fit(first)
        learner.fit(second)
        assert learner.t == len(first) + len(second)
    learner = make()
    learner.fit(pd.Series([1.0, 2.0, 3.0], [1990, 1991, 1992]))
    learner.update(0.5)
    assert list(learner.posterior.to_pandas().index) == [1990, 1991, 1992, 1993]
    with pytest.warns(UserWarning, match="index from 5000 for row numbers"):
        make().fit(pd.Series([0.5, 0.25], range(5000, 5002)))


def test_local_hours_that_come_twice_are_pointed_out(make):
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.warns(UserWarning, match="02:00:00 as replicates.*clocks go back"):
        make().fit(pd.Series(0.5, hours))


def test_the_tables_of_an_undated_series_suit_pandas(make):
    with pytest.warns(UserWarning, match="column 'level' has the name of a state, so the results call it y1"):
        posterior = make(Known(covariates=1)).fit(pd.DataFrame({"level": [1, 2], "u": [0, 1]}), covariates=["u"])
    for kind in ("filtering", "smoothing", "observations", posterior.forecast(2, covariates=[0, 1])):
        assert len(posterior.to_pandas(kind).sort_values("t").reset_index()) == 2
