import numpy as np
import pandas as pd
import pytest
import torch

from tests.learning.support import Level, found, series
from torchtt_ssm import DataError, InferenceError, ReliabilityWarning
from torchtt_ssm.models import Kalman, StochasticVolatility

Y = series(12)
DATES = pd.DatetimeIndex(["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"], name="day")


def test_whole_pieces_and_single_steps_agree_whatever_is_asked_in_between(make):
    whole, pieces, single = (make(StochasticVolatility(), particles=50) for _ in range(3))
    final = whole.fit(Y)
    pieces.fit(Y[:5])
    assert pieces.fit(Y[5:]).paths.log_weights.equal(final.paths.log_weights)
    for t, y in enumerate(Y):
        single.update(y)
        if t % 4 == 0:
            posterior = single.posterior
            assert posterior.verdict.reliable
            posterior.forecast(2), posterior.filtering(), posterior.log_prob([[0.5, 0.5]]), posterior.to_pandas()
            torch.randn(3)
    assert found(final.history) == found(pieces.posterior.history) == found(single.posterior.history)
    assert single.fit().paths.states.equal(final.paths.states)


def test_refinement_leaves_the_online_state_alone(make):
    refined, plain = make(samples=10), make(samples=10)  # too few paths ever to be reliable, so fit keeps refining
    with pytest.warns(ReliabilityWarning):
        refined.fit(Y[:4])
    refined.update(Y[4])
    assert found(refined.posterior.history) == found([plain.update(y) for y in Y[:5]])


@pytest.mark.usefixtures("no_plots")
def test_a_row_of_the_file_is_unchanged_by_later_observations(make, tmp_path):
    later = np.r_[Y[:6], 4 * Y[6:]]
    make(out=tmp_path / "short").fit(Y[:6])
    make(out=tmp_path / "long").fit(later)
    short, long = (pd.read_csv(tmp_path / name / "filtering.csv", dtype=str) for name in ("short", "long"))
    pd.testing.assert_frame_equal(short.drop(columns="seconds"), long.drop(columns="seconds")[:6])


def test_the_seed_fixes_the_result(make):
    first, again, other = (make(seed=seed).fit(Y[:4]).paths.states for seed in (1, 1, 2))
    assert first.equal(again)
    assert not first.equal(other)


def test_learners_disturb_neither_global_state_nor_one_another(make):
    def state():
        validates = torch.distributions.Distribution._validate_args
        return torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(), validates

    before, one, other = state(), make(), make(Level(0.5), dtype="float32", seed=3)
    for y in Y[:4]:
        one.update(y), other.update(-y)
    assert found(one.posterior.history) == found(make().fit(Y[:4]).history)
    assert state() == before


def test_a_posterior_is_cached_and_keeps_to_its_step(make):
    learner = make()
    with pytest.raises(ValueError, match="before the first observation"):
        learner.fit()
    learner.update(Y[0])
    early = learner.posterior
    assert learner.posterior is early
    learner.update(Y[1])
    assert (early.t, len(early.history), len(early.to_pandas()), early.paths.states.shape[1]) == (1, 1, 1, 2)
    assert learner.posterior.t == learner.t == 2


def test_update_takes_numbers_in_any_container(make, device):
    tensor = torch.tensor(0.5, device=device, requires_grad=True)
    values = [0.5, np.float32(0.5), tensor, tensor[None], [0.5], np.array([[0.5]]), pd.Series({"y": 0.5})]
    values += [np.nan, None, pd.NA, np.ma.masked]
    learner = make()
    assert found([learner.update(y) for y in values]) == found(make().fit([0.5] * 7 + [np.nan] * 4).history)
    with pytest.raises(DataError, match="one step"):
        learner.update(np.zeros((2, 1)))


@pytest.mark.parametrize("index", [DATES, DATES.tz_localize("Asia/Tokyo"), pd.Index([3, 4, 8, 9]), pd.RangeIndex(4)])
def test_pandas_rows_bring_their_stamps(make, index):
    frame, inputs = pd.DataFrame({"level": Y[:4]}, index), pd.DataFrame({"push": [0, 1.0, 0, 0]}, index)
    whole, learner = make().fit(frame, covariates=inputs), make()
    for k in range(4):
        learner.update(frame.iloc[k], covariates=inputs.iloc[k])
    assert found(learner.posterior.history) == found(whole.history)
    expected = [1, 2, 3, 4] if isinstance(index, pd.RangeIndex) else list(index)
    assert list(learner.posterior.to_pandas().index) == list(whole.to_pandas().index) == expected


def test_stamps_may_be_a_column_an_argument_or_a_slice(make):
    frame, learner = pd.DataFrame({"date": DATES, "level": Y[:4]}), make()
    learner.update(frame.iloc[0])
    learner.update(Y[1], time="2024-01-05")
    learner.update(frame.set_index("date")["level"].iloc[2:3])
    learner.update(frame.iloc[3:])
    assert found(learner.posterior.history) == found(make().fit(frame).history)


@pytest.mark.parametrize(("first", "second"), [(None, 5.0), (5.0, None), (5.0, DATES[0]), (DATES[0], 1e6)])
def test_stamps_of_different_kinds_are_refused(make, first, second):
    learner = make()
    learner.update(0.1, time=first)
    with pytest.raises(DataError, match="gap between them is unknown"):
        learner.update(0.2, time=second)
    assert learner.t == 1


def test_rows_that_cannot_follow_are_refused(make):
    learner = make(Kalman(matrix=[[1.0], [2.0]]))
    learner.update(pd.Series({"a": 0.1, "b": 0.2}), time=1)
    with pytest.raises(DataError, match=r"columns \['a', 'b'\]"):
        learner.update(pd.Series({"b": 0.2, "a": 0.1}), time=2)
    with pytest.raises(DataError, match="2 columns"):
        learner.update(0.1, time=2)
    with pytest.raises(DataError, match="0 covariates"):
        learner.update([0.1, 0.2], time=2, covariates=1.0)
    with pytest.raises(ValueError, match="must not decrease"):
        learner.update([0.1, 0.2], time=0)
    assert learner.update([0.1, None], time=2).t == 2


@pytest.mark.parametrize("times", [None, np.arange(12.0) ** 1.1])
def test_rows_given_again_never_count_twice(make, times):
    def rows(start, stop):
        return {"data": Y[start:stop], "times": None if times is None else times[start:stop]}

    learner = make()
    learner.fit(**rows(0, 3))
    with pytest.raises(DataError, match=r"steps 1 to 3.*append=False"):
        learner.fit(**rows(0, 5))
    learner.fit(**rows(3, 5))
    learner.update(Y[5], time=None if times is None else times[5])
    with pytest.raises(DataError, match=r"steps 4 to 5.*append=True"):
        learner.fit(**rows(3, 5))
    assert found(learner.fit(**rows(0, 8), append=False).history) == found(make().fit(**rows(0, 8)).history)


def test_a_failed_fit_goes_on_from_the_corrected_series(make):
    learner = make()
    with pytest.raises(InferenceError, match="step 3"):
        learner.fit([0.1, 0.2, 1e200, 0.3])
    with pytest.raises(DataError, match="count twice"):
        learner.fit([0.1, 0.2, np.nan, 0.3])
    assert learner.fit([0.1, 0.2, np.nan, 0.3], append=False).t == 4
    assert learner.fit([0.1, 0.2, np.nan, 0.3], append=True).t == 8


@pytest.mark.parametrize(("frequency", "zone"), [("MS", None), ("YE", None), ("B", None), ("D", "Europe/Vienna")])
def test_a_forecast_keeps_to_the_calendar(make, frequency, zone):
    dates = pd.date_range("2024-03-22", periods=12, freq=frequency, tz=zone)
    posterior = make().fit(pd.Series(Y[:8], dates[:8]))
    assert list(posterior.to_pandas(posterior.forecast(4)).index) == list(dates[8:])
