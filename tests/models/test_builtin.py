"""The built-in models for common jobs, against statsmodels at fixed parameters."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.datasets import elec_equip
from statsmodels.tsa.api import SARIMAX, MarkovAutoregression, MarkovRegression, UnobservedComponents
from torch.distributions import Normal

from tests.inference.states.support import log_likelihoods, posed, run
from tests.sketch import fit, sketch
from torchtt_ssm import ModelError
from torchtt_ssm.inference.states.finite.discrete import RegimeFilter
from torchtt_ssm.inference.states.kalman.filter import KalmanFilter
from torchtt_ssm.models import ARMA, Step, Structural, Switching, VolatilityWithLeverage
from torchtt_ssm.models.builtin.autoregressive import coefficients
from torchtt_ssm.models.distributions import laws

CPU = torch.device("cpu")
Y, U = np.split(np.random.default_rng(1).normal(size=(40, 3)), [1], 1)
GAPPY = np.where(np.arange(40)[:, None] % 9 == 4, np.nan, Y)


def scores(kind, module, y, values, covariates=None):
    """log p(y_t | y_1..y_{t-1}) at each step."""
    with posed(module, y, CPU, covariates=covariates) as problem:
        for k, datum in enumerate(problem.data[1:]):
            problem.data[k + 1] = replace(datum, step=replace(datum.step, previous=problem.data[k].y))
        assert set(values) == set(problem.model.parameters.sizes)
        theta = problem.model.parameters.sample(1, values).tolist()
        return np.diff(log_likelihoods(run(kind, problem, theta)[1])[:, 0], prepend=0)


@pytest.mark.parametrize(
    ("ours", "theirs", "states"),
    [
        ({"period": 2}, {"seasonal": 2}, 1),
        ({"period": 12}, {"seasonal": 12}, 11),
        ({"period": 7.5, "harmonics": 2}, {"freq_seasonal": [{"period": 7.5, "harmonics": 2}]}, 4),
    ],
)
def test_structural(ours, theirs, states):
    values = {"noise": 0.7, "level_sd": 0.3, "slope_sd": 0.1, "season_sd": 0.2}
    sizes = {"log_level_size": np.log(5), "log_season_size": np.log(1.5)}
    found = scores(KalmanFilter, Structural(slope=True, covariates=2, effect_sd=3.0, **ours), GAPPY, values | sizes, U)
    peer = UnobservedComponents(
        np.r_[np.nan, GAPPY[:, 0]], "lltrend", exog=np.r_[U[:1], U], mle_regression=False, **theirs
    )
    sds = [5.0, 0.3 + 0.7 + 1.0, *[1.5 / ours.get("harmonics", 1) ** 0.5] * states, 3.0, 3.0]
    peer.ssm.initialize_known(np.zeros(len(sds)), np.diag(np.square(sds)))
    peer.ssm.loglikelihood_burn = 0
    np.testing.assert_allclose(found, peer.loglikeobs(np.square(list(values.values())))[1:], atol=1e-7)


@pytest.mark.parametrize("family", ["student", "poisson", "negative_binomial"])
def test_the_families_of_structural(family):
    with posed(Structural(period=[2, 3], family=family), [[4.0]], CPU) as problem:
        model = problem.model
        p = model.parameters.view(model.parameters.sample(1))
        law = model.flat.observation(torch.tensor([[1.0, 0.3, 0.2, 9.0]]), p, problem.data[0].step)
        found = float(laws.score(law, torch.tensor([[4.0]])))
    assert model.state_names == ["level", "season_2", "season_3", "season_3_lags"]
    exact = {
        "student": lambda: stats.t.logpdf(4, p.df, 1.5, p.noise),
        "poisson": lambda: stats.poisson.logpmf(4, np.exp(1.5)),
        "negative_binomial": lambda: stats.nbinom.logpmf(4, p.dispersion, p.dispersion / (p.dispersion + np.exp(1.5))),
    }
    assert found == pytest.approx(exact[family]().item())


def test_a_replicate_leaves_the_season_where_it_is():
    states = Structural(period=4).simulate(3, times=[1, 1, 2]).states
    assert states[1].equal(states[2]) and states[3, 2] == states[2, 1]


PARTIALS = st.lists(st.floats(-0.9, 0.9), max_size=3)


@pytest.mark.filterwarnings("ignore:.*[Ss]tarting")
@given(PARTIALS, PARTIALS)
def test_arma(ar, ma):
    values = {name: value for name, value in {"ar_partial": ar, "ma_partial": ma, "sigma": 1.3}.items() if value}
    found = scores(KalmanFilter, ARMA(len(ar), len(ma), mean=False), GAPPY[:15], values)
    phi, theta = (
        sign * coefficients(sign * torch.tensor([part], dtype=torch.float64))[0] for sign, part in ((1, ar), (-1, ma))
    )
    assert all((abs(np.roots(polynomial)) < 1).all() for polynomial in (np.r_[1, -phi], np.r_[1, theta]))
    peer = SARIMAX(GAPPY[:15], order=(len(ar), 0, len(ma)), tolerance=0)
    np.testing.assert_allclose(found, peer.loglikeobs(np.r_[phi, theta, 1.3**2]), rtol=1e-6, atol=1e-6)


def test_switching_with_three_regimes():
    values = {"mean": -0.5, "sd": 0.5, "gap": [2.0, -1.0], "rise": [0.3, 0.6], "stay": [0.9, 0.7, 0.8]}
    exits = {"exits_0": [0.3, 0.7], "exits_1": [0.5, 0.5], "exits_2": [0.9, 0.1]}
    chain = np.array([[0.9, 0.03, 0.07], [0.15, 0.7, 0.15], [0.18, 0.02, 0.8]])
    theirs = np.r_[chain.T[:2].ravel(), -0.5, 0.5, 0.0, (0.5 * np.exp([0, 0.3, 0.9])) ** 2]
    exact = MarkovRegression(Y[:, 0], 3, switching_variance=True).loglikeobs(theirs)
    np.testing.assert_allclose(scores(RegimeFilter, Switching(3), Y, values | exits), exact)


def test_switching_with_lags():
    """statsmodels conditions on the first lags, so the two agree once the start is forgotten."""
    values = {"mean": -0.5, "sd": 0.8, "gap": 1.5, "stay": [0.6, 0.7], "ar_partial": [0.5, -0.2]}
    peer = MarkovAutoregression(Y[:, 0], 2, order=2, switching_ar=False)
    exact = peer.loglikeobs(np.array([0.6, 0.3, -0.5, 0.7, 0.64, 0.6, -0.2]))
    np.testing.assert_allclose(
        scores(RegimeFilter, Switching(order=2, switch="mean"), Y, values)[-15:], exact[-15:], atol=1e-6
    )


def test_leverage_correlates_a_return_with_the_next_shock():
    values = {"mu": -9.0, "phi": 0.9, "sigma": 0.3, "rho": -0.6}
    drawn = VolatilityWithLeverage().simulate(1500, parameters=values)
    h, y = drawn.states[1:, 0].numpy(), drawn.observations[:, 0].numpy()
    shocks = (h[1:] + 9 - 0.9 * (h[:-1] + 9)) / 0.3
    np.testing.assert_allclose(np.cov(shocks, (y * np.exp(-h / 2))[:-1]), [[1, -0.6], [-0.6, 1]], atol=0.1)
    with posed(VolatilityWithLeverage(), Y[:1], CPU) as problem:
        p = problem.model.parameters.view(problem.model.parameters.sample(1, values))
        law = problem.model.transition(torch.tensor([[-9.0]]), p, Step(2, 2.0, previous=torch.tensor([np.nan])))
    assert (float(law.loc), float(law.scale)) == pytest.approx((-9, 0.3))


def test_what_the_defaults_cannot_serve_says_what_to_set(device):
    with pytest.raises(ModelError, match=r"--model_args\.covariates 2"):
        fit(Structural(), Y[:2], device, covariates=U[:2])
    with pytest.raises(ModelError, match=r"--model_args\.scale 5e\+04"):
        fit(Switching(), [5e4, 6e4], device, budget=0)
    for make in (lambda: Structural(period=1), lambda: ARMA(-1), lambda: Switching(switch="sd")):
        with pytest.raises(ValueError, match=r"(period|p|switch) must be"):
            make()


@pytest.mark.parametrize(("level", "kind"), [(100.0, torch.float64), (1e9, torch.float64), (1e6, torch.float32)])
def test_rounding_never_passes_for_an_exact_fit_of_arma(level, kind):
    """Neither a mean of boundless prior sd nor a vanishing noise may outweigh the honest row, which is the first."""
    theta = [[0.3, 5.0, np.log(level)], *([0.3, 5.0, size] for size in range(30, 48)), [0.3, 1e-9, np.log(level)]]
    with posed(ARMA(1, 0), level + Y * (1 if kind == torch.float32 else 5), CPU, kind) as problem:
        found = log_likelihoods(run(KalmanFilter, problem, theta)[1])[-1]
    assert found.argmax() == 0


def test_rounding_never_passes_for_an_exact_fit_of_a_lag():
    model = sketch(
        lambda: {"log_size": Normal(0.0, 1.0)},
        lambda p: {"mean": Normal(0.0, p.log_size.exp()), "shock": Normal(0.0, 1.0), "lag": 0.0},
        lambda x, p, step: {"mean": x.mean, "shock": Normal(0.0, 1.0), "lag": x.shock},
        lambda x, p, step: x.mean + x.lag,
    )
    with posed(model, 100 + Y, CPU) as problem:
        found = log_likelihoods(run(KalmanFilter, problem, [[5.0], [33.0], [40.0]])[1])[-1]
    assert found.argmax() == 0


def test_a_scale_that_underflows_is_still_linear():
    with posed(ARMA(1, 0), Y[:2], CPU, torch.float32) as problem:
        assert np.isfinite(log_likelihoods(run(KalmanFilter, problem, [[0.3, 1.0, -101.0]])[1])).all()


def test_arma_on_a_series_in_its_own_units(device):
    y = elec_equip.load_pandas().data.iloc[-96:, 0].to_numpy()
    posterior = fit(ARMA(2, 1), y, device, samples=300)
    assert posterior.verdict.reliable and -380 < posterior.log_evidence < -354.2  # statsmodels' largest likelihood
