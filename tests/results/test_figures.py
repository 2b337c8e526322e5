"""Tables and figures from plain values, and the fitted observations against the exact answer."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from torch.distributions import HalfNormal, Normal

from tests.learning.support import Level, series
from torchtt_ssm import ModelError
from torchtt_ssm.data.header import Header
from torchtt_ssm.inference.forecast import Forecast
from torchtt_ssm.inference.paths import Draws, Paths
from torchtt_ssm.inference.recursion import Diagnostics
from torchtt_ssm.models import Structural
from torchtt_ssm.results import export, figures, tables
from torchtt_ssm.results.findings import Findings

pytestmark = pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning", "ignore::FutureWarning")
SIZES = {"level": 1, "season": 14, "regime": 1}
NAMES = ["level", *(f"season[{j}]" for j in range(14)), "regime"]


def made_up(steps=5):
    """Findings and paths with a regime that is 1 on the first quarter of the paths, which have half the weight."""
    same = dict.fromkeys(("log_evidence", "log_score", "ess", "hellinger", "rank", "basis_size"), 1)
    same |= {"parameter_mean": [], "parameter_sd": [], "state_mean": [0.0] * 16, "state_sd": [1.0] * 16}
    same |= {"state_low": [-1.0] * 16, "state_high": [2.0] * 16, "state_probabilities": [0.3, 0.7]}
    history = [Diagnostics(t=t, pit=[0.999 if t == 2 else 0.4], **same) for t in range(1, steps + 1)]
    found = Findings(
        header=Header(("sales",)),
        labels=range(1, steps + 1),
        observations=np.arange(steps, dtype=float)[:, None],
        history=history,
        parameter_names=(),
        state_names=NAMES,
        state_sizes=SIZES,
        categories=[0] * 15 + [2],
        has_particles=False,
        has_sampler=True,
    )
    states, first = torch.randn(40, steps + 1, 16, dtype=torch.float64), (torch.arange(40) < 10).double()
    states[..., -1] = first[:, None]
    return found, Paths(states[:, 0, :0], states, 0 * first, (1 + 2 * first).log())


def source(paths=None):
    """A posterior that has these paths, and cannot forecast."""
    return SimpleNamespace(estimate=SimpleNamespace(has_paths=paths is not None, paths=paths))


def labels(figure):
    return [axes.get_ylabel() for axes in figure.axes]


def test_named_and_discrete_states_reach_tables_and_figures(monkeypatch):
    (found, paths), shown = made_up(), ["level", "season[0]", "season[1]", "regime_p1"]
    whole = tables.smoothing(found, paths)
    assert list(whole.regime_p1) == pytest.approx([0.5] * 5)
    assert list(tables.filtering(found).iloc[0][["regime_p1", "level_q05", "season[3]_q95"]]) == [0.7, -1, 2]
    figure = figures.states(source(paths), found)
    assert labels(figure) == shown
    assert list(figure.axes[-1].lines[1].get_ydata()) == list(whole.regime_p1)
    ahead = Forecast(Draws(paths.states[:, :2], paths.weights), Draws(paths.states[:, :2, :1], paths.weights), (6, 7))
    assert labels(figures.fan(found, ahead)) == ["sales", *shown]
    monkeypatch.setattr(tables, "VALUES_AT_ONCE", 1)
    np.testing.assert_allclose(tables.smoothing(found, paths), whole)


def test_a_row_of_an_earlier_release_has_blanks():
    found, _ = made_up()
    old = replace(found.history[0], state_low=[], state_high=[], state_probabilities=[])
    table = tables.filtering(replace(found, history=[old, *found.history[1:]]))
    assert list(table.level_q05.isna()) == list(table.regime_p0.isna()) == [True] + [False] * 4


def test_the_bands_of_a_long_series_have_a_panel_each():
    found, paths = made_up(400)
    plain = replace(found, state_names=NAMES[:1], state_sizes={}, categories=[0])
    first = {
        name: getattr(found.history[0], name)[:1] for name in ("state_mean", "state_sd", "state_low", "state_high")
    }
    plain = replace(plain, history=[replace(step, **first) for step in found.history])
    above, below = figures.states(source(replace(paths, states=paths.states[..., :1])), plain).axes
    assert len(above.lines) == len(below.lines) == 1 and above.get_ylim() == below.get_ylim()


def test_the_data_are_shown_and_surprises_marked():
    figure = figures.observations(source(), made_up()[0])
    data, marked = figure.axes[0].lines
    assert (labels(figure), list(data.get_ydata()), list(marked.get_xdata())) == (["sales"], [0, 1, 2, 3, 4], [2])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_one_step_band_is_drawn_and_a_count_inside_it_is_no_surprise():
    found, _ = made_up()
    history = [replace(step, predicted_low=[step.t - 1.5], predicted_high=[step.t - 0.5]) for step in found.history]
    (axes,) = figures.observations(source(), replace(found, history=history)).axes
    band = axes.collections[0]
    corners = {(t, t - gap) for t in range(1, 6) for gap in (0.5, 1.5)}
    assert (band.get_label(), set(map(tuple, band.get_paths()[0].vertices))) == ("one step ahead", corners)
    assert [line.get_label() for line in axes.lines] == ["observed"]


@pytest.mark.parametrize(("harmonics", "names"), [(0, ["price"]), (1, ["price", "rain", "a", "b", "c", "d", "e"])])
def test_effects_carry_their_names_and_lags_and_harmonics_stay_out(make, harmonics, names):
    model = Structural(period=4, harmonics=harmonics, covariates=len(names))
    fixed = dict.fromkeys(model.prior(), 1.0)
    posterior = make(model, parameters=fixed).fit(series(2), covariates=pd.DataFrame(1.0, range(2), names))
    assert labels(posterior.plot("states")) == ["level", "season", *(f"effect[{name}]" for name in names)]
    columns = {"season_waves[1]_mean", "effect[6]_mean"} if harmonics else {"season_lags[1]_mean", "effect_mean"}
    assert columns < set(posterior.to_pandas())


def test_any_model_can_name_its_parameters_after_the_covariates(make):
    class Own(Level):
        per_covariate, auxiliary_states = "noise", ["*"]

    posterior = make(Own()).fit(series(2), covariates=pd.DataFrame({"wind": [0.0, 1.0]}))
    assert (labels(posterior.plot("parameters")), labels(posterior.plot("states"))) == (["noise[wind]"], ["x1"])
    Own.auxiliary_states = [0]
    with pytest.raises(ModelError, match="auxiliary_states must be a list of names"):
        make(Own()).update(0.1)


def test_the_diagnostics_lead_with_the_posterior_and_show_the_checks(make):
    posterior = make().fit(series(20))
    figure, pit = posterior.plot("diagnostics"), posterior.to_pandas().y1_pit
    assert figure.texts[0].get_text().startswith(f"Posterior: ESS {posterior.paths.ess:.2f}")
    coverage, lags, _ = figure.axes[-3:]
    np.testing.assert_allclose(coverage.lines[0].get_ydata(), pit.between(0.05, 0.95).expanding().mean())
    now, before = pit.to_numpy()[2:] - 0.5, pit.to_numpy()[1:-1] - 0.5
    assert lags.containers[1][0].get_height() == pytest.approx(now @ before / np.sqrt(now @ now * (before @ before)))


class Known(Level):
    def prior(self):
        return {}

    def observation(self, x, p, step):
        return Normal(x + [0.0, 0.0, 0.0, 0.0][step.t - 1], 0.5)  # so it cannot forecast


def test_fitted_observations_are_the_exact_posterior_predictive(make):
    y, seen = np.array([0.3, np.nan, 1.5, 1.0]), [0, 2, 3]
    prior = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.25 * np.eye(3))
    exact = norm(gain @ y[seen], np.sqrt(np.diag(prior - gain @ prior[seen]) + 0.25))
    posterior = make(Known(), samples=2000).fit(y)
    table = posterior.to_pandas("observations")
    np.testing.assert_array_equal(table.y1_observed, y)
    for name, level in tables.QUANTILES.items():
        np.testing.assert_allclose(table[f"y1_{name}"], exact.ppf(level), atol=0.15)
    assert [line.get_label() for line in posterior.plot("observations").axes[0].lines][:2] == [
        "fitted, given all data",
        "observed",
    ]


class Skewed(Level):
    def prior(self):
        return {"noise": HalfNormal(1.0)}


@pytest.mark.parametrize("options", [{}, {"preconditioner": "linear"}])
def test_bands_stay_in_the_support_and_ess_axes_run_from_0_to_1(make, options):
    posterior = make(Skewed(), budget=1, **options).fit(series(1))
    row, (band,) = posterior.history[0], posterior.plot("parameters").axes[0].collections
    assert row.parameter_mean[0] - 1.64 * row.parameter_sd[0] < 0 < band.get_paths()[0].vertices[:, 1].min()
    grid = np.linspace(0, 6, 6001)
    mass = np.cumsum(norm.pdf(grid) * norm.pdf(series(1)[0], scale=np.hypot(1, grid)))
    exact = np.interp([0.05, 0.95], mass / mass[-1], grid)
    assert [*row.parameter_low, *row.parameter_high] == pytest.approx(exact, abs=0.1 * row.parameter_sd[0])
    ess = posterior.plot("diagnostics").axes[0]
    assert (ess.get_ylabel(), ess.get_ylim()) == ("ESS", pytest.approx((0, 1), abs=0.05))
    assert "predicted" in [line.get_label() for line in posterior.plot("observations").axes[0].lines]


def test_arviz_gets_each_named_state():
    pytest.importorskip("arviz")
    found, paths = made_up()
    draws = export.to_arviz(found, paths, {}, True).posterior
    assert (draws.level.dims, draws.season.shape[2:]) == (("chain", "draw", "time"), (5, 14))
    assert float(draws.regime.mean()) == pytest.approx(0.5, abs=0.04)


def test_arviz_1_gets_one_nested_dictionary(monkeypatch):
    def from_dict(data, *, coords, dims, sample_dims):
        return {name: SimpleNamespace(attrs={}, names=list(group)) for name, group in data.items()}

    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="1.3.0", from_dict=from_dict))
    draws = export.to_arviz(*made_up(), {}, True)["posterior"]
    assert (draws.names, draws.attrs["reliable"]) == (list(SIZES), 1)
