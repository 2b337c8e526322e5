import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from tests.learning.support import Level, series
from torchtt_ssm import DataError
from torchtt_ssm.inference.paths import Paths
from torchtt_ssm.results.canvas import png

DATES = pd.date_range("2024-03-01", periods=6, freq="2D", name="day")
Y = pd.Series(series(6), DATES, name=r"$\price$")


class Known(Level):
    def prior(self):
        return {}

    def observation(self, x, p, step):
        return Normal(x, 0.5)


class Vector(Level):
    def prior(self):
        return {"offset": Normal(torch.zeros(2), 0.3)}

    def observation(self, x, p, step):
        return Normal(x + p.offset, 1.0)


def test_tables_are_on_the_users_dates(make):
    posterior = make().fit(Y)
    filtering, smoothing = posterior.to_pandas(), posterior.to_pandas("smoothing")
    assert filtering.index.equals(DATES) and smoothing.index.equals(DATES)
    assert smoothing.x1_mean.iloc[2] == pytest.approx(float(posterior.smoothing(3).mean))
    assert posterior.to_pandas("parameters").q05["noise"] == float(posterior.paths.parameters().quantile(0.05))
    ahead = posterior.to_pandas(posterior.forecast(2))
    assert list(ahead.t) == [7, 8]
    assert list(ahead.index) == list(pd.to_datetime(["2024-03-13", "2024-03-15"]))
    assert posterior.to_pandas(posterior.forecast(1, times=["2024-04-01"])).index[0] == pd.Timestamp("2024-04-01")
    with pytest.raises(DataError, match="gap"):
        posterior.forecast(1, times=[1e6])
    with pytest.raises(ValueError, match="did you mean 'smoothing'"):
        posterior.to_pandas("smooth")


def test_figures_show_the_tables(make):
    posterior = make().fit(Y)
    filtered, smoothed = posterior.plot("states").axes[0].lines
    assert list(filtered.get_xdata()) == list(DATES)
    assert list(smoothed.get_ydata()) == list(posterior.to_pandas("smoothing").x1_mean)
    assert png(posterior.plot(posterior.forecast(3))).startswith(b"\x89PNG")


def test_a_single_step_without_parameters_has_figures_too(make, tmp_path):
    posterior = make(Known(), out=tmp_path).fit([0.3])
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == {"observations", "states", "diagnostics"}
    assert posterior.to_pandas("parameters").empty
    with pytest.raises(ValueError, match="no corner plot"):
        posterior.plot("corner")


def test_many_paths_are_drawn_in_independent_blocks(make, monkeypatch):
    monkeypatch.setattr("torchtt_ssm.inference.estimate.BLOCK_PATHS", 40)
    assert len(make().fit(Y).sample_paths(100).theta.unique()) == 100


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_draws_that_honour_the_weights(make):
    arviz = pytest.importorskip("arviz")
    posterior = make(Vector(), samples=2000).fit(pd.DataFrame({"a": Y, "b": Y + 1}))
    even = posterior.paths
    posterior.paths = tilted = Paths(even.theta, even.states, even.log_proposal, 4 * even.theta[:, 0])
    mean = float(tilted.parameters().mean[0])
    assert mean > float(even.parameters().mean[0]) + 0.15

    data = posterior.to_arviz()
    assert data.posterior.x.shape == (1, round(2000 * tilted.ess), 6, 1)
    assert list(data.posterior.time.values) == list(DATES)
    assert arviz.summary(data, var_names="offset", kind="stats")["mean"]["offset[0]"] == pytest.approx(mean, abs=0.03)
    np.testing.assert_array_equal(data.observed_data.observations.sel(column="a"), Y)


def test_arviz_gets_zoned_dates_in_utc(make):
    pytest.importorskip("arviz")
    data = make().fit(pd.Series(Y.to_numpy(), DATES.tz_localize("Asia/Tokyo"))).to_arviz()
    assert data.posterior.time.dtype.kind == "M"
    assert list(data.posterior.time.values) == list(DATES - pd.Timedelta(hours=9))
