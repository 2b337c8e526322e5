"""Many series at given parameters, against exact filters and smoothers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import nn
from torch.distributions import Categorical, LogNormal, Normal, Poisson, Uniform
from torch.utils.data import TensorDataset

from tests.sketch import sketch
from torchtt_ssm import DataError, ModelError, ReliabilityWarning, SequentialLearner, StateSpaceModel, infer
from torchtt_ssm.models import ARMA, Structural

TURN, LOADINGS = np.array([[0.9, -0.3], [0.3, 0.9]]), np.array([[1.0, 0.0], [0.5, 1.0]])


class Rotation(StateSpaceModel):
    """Linear and Gaussian. With `hidden`, a term far below rounding keeps it from the Kalman filter."""

    def __init__(self, hidden=False):
        super().__init__()
        self.hidden = hidden
        self.register_buffer("turn", torch.tensor(TURN))
        self.register_buffer("loadings", torch.tensor(LOADINGS))

    def prior(self):
        return {"noise": Uniform(0.2, 1.0)}

    def initial(self, p):
        return Normal(torch.zeros(2), 1.0)

    def transition(self, x, p, step):
        return Normal(x @ self.turn.T + (0 if step.covariates is None else step.covariates[0]), 0.3)

    def observation(self, x, p, step):
        mean = x @ self.loadings.T
        return torch.distributions.StudentT(1e9, mean, p.noise) if self.hidden else Normal(mean, p.noise)


def exact(y, noise, inputs=None):
    """By conditioning the joint normal law: the log evidences (T,), and the filtered and smoothed (T, 2, m)."""
    steps, y = len(y), np.asarray(y).ravel()
    powers = [np.linalg.matrix_power(TURN, k) for k in range(steps + 1)]
    reach = np.block([[powers[t - s] if s <= t else 0 * TURN for s in range(steps + 1)] for t in range(1, steps + 1)])
    mean = reach @ np.repeat([0, *(np.zeros(steps) if inputs is None else np.ravel(inputs))], 2)
    covariance = reach * np.repeat([1] + [0.09] * steps, 2) @ reach.T
    evidences, filtered = [], []
    for t in range(1, steps + 1):
        seen = np.flatnonzero(~np.isnan(y[: 2 * t]))
        rows = np.kron(np.eye(steps), LOADINGS)[seen]
        total = rows @ covariance @ rows.T + noise**2 * np.eye(len(seen))
        gain = covariance @ rows.T @ np.linalg.inv(total)
        law = mean + gain @ (y[seen] - rows @ mean), np.diag(covariance - gain @ rows @ covariance) ** 0.5
        law = np.stack(law).reshape(2, steps, 2).transpose(1, 0, 2)
        evidences.append(stats.multivariate_normal.logpdf(y[seen], rows @ mean, total) if len(seen) else 0.0)
        filtered.append(law[t - 1])
    return np.array(evidences), np.array(filtered), law


def drawn(count, steps=12):
    inputs = torch.randn(count, steps, 1, dtype=torch.float64)
    y = Rotation().simulate(steps, parameters={"noise": 0.4}, covariates=inputs).observations
    y[:, 3], y[::2, 5, 0] = torch.nan, torch.nan
    return y, inputs


def gaps(found, k, evidences, filtered, smoothed):
    """The largest errors of series k: of its log evidences, and of its filtered and smoothed moments in sds."""
    steps, worst = len(evidences), []
    for law, wanted in ((found.filtered, filtered), (found.smoothed, smoothed)):
        own = torch.stack([law.mean[k, :steps], law.sd[k, :steps]], 1).cpu().numpy()
        worst.append(np.abs((own - wanted) / wanted[:, 1:]).max())
    return np.abs(found.log_score[k, :steps].cumsum(0).cpu().numpy() - evidences).max(), *worst


@pytest.mark.parametrize("hidden", [False, True], ids=["kalman", "particles"])
def test_series_of_unequal_lengths_get_their_exact_figures(device, hidden):
    (y, inputs), lengths = drawn(5), [12, 3, 9, 12, 1]
    data, own = ([part[k, :n] for k, n in enumerate(lengths)] for part in (y, inputs))
    found = infer(Rotation(hidden), data, covariates=own, parameters={"noise": 0.4}, tolerance=0.05, device=device)
    assert found.reliable.all() and found.log_score.device == device and found.series == ("1", "2", "3", "4", "5")
    for k, steps in enumerate(lengths):
        evidence, filtered, smoothed = gaps(found, k, *exact(data[k], 0.4, own[k]))
        assert max(evidence, filtered) < (3 * found.error[k] if hidden else 1e-8) and smoothed < 3 * found.error[k]
        assert found.smoothed.mean[k, steps:].isnan().all() and not found.log_score[k, steps:].any()
    assert not found.log_score[:, 3].any()


def test_the_errors_of_particles_are_neither_too_small_nor_needlessly_large(device):
    y, inputs = drawn(24)
    found = infer(Rotation(True), TensorDataset(y, inputs), parameters={"noise": 0.4}, device=device)
    worst = np.array([max(gaps(found, k, *exact(y[k], 0.4, inputs[k]))) for k in range(24)])
    ratios = worst / found.error.cpu().numpy()  # of the largest among a hundred figures
    assert 1 < np.median(ratios) < 2.5 and np.quantile(ratios, 0.9) < 3


def test_a_forecast_starts_from_each_series_own_end(device):
    y, inputs = drawn(2)
    data, own = {"a": y[0], "b": y[1, :7]}, {"a": inputs[0], "b": inputs[1, :7]}
    found = infer(Rotation(True), data, covariates=own, parameters={"noise": 0.4}, tolerance=0.05, device=device)
    future = torch.tensor([[[1.0], [0.0]], [[-2.0], [0.5]]])
    ahead = pickle.loads(pickle.dumps(found)).forecast(2, 4000, covariates=future)
    for k, label in enumerate("ab"):
        padded = torch.cat([data[label], torch.full((2, 2), torch.nan)])
        mean, sd = exact(padded, 0.4, torch.cat([own[label], future[k]]))[1][-2:].transpose(1, 0, 2)
        np.testing.assert_allclose(ahead[label].states.mean.cpu(), mean, atol=0.15 * sd.max())
        np.testing.assert_allclose(ahead[label].states.sd.cpu(), sd, rtol=0.12)
    table = found.to_pandas(ahead)
    assert table[["series", "t"]].to_numpy().tolist() == [["a", 13], ["a", 14], ["b", 8], ["b", 9]]
    with pytest.raises(ValueError, match=r"series 'a'.*needs theirs"):
        found.forecast(2)


@pytest.mark.parametrize("hidden", [False, True], ids=["kalman", "particles"])
def test_each_series_is_averaged_over_a_posterior_or_the_prior(device, hidden):
    y, grid = Rotation().simulate(6, series=3, parameters={"noise": 0.3}).observations, np.linspace(0.21, 0.99, 40)
    likelihoods = np.array([[exact(own, noise)[0][-1] for noise in grid] for own in y])
    posterior = SequentialLearner(Rotation(), device=device, samples=200).fit(y[0])
    for given_, log_prior in ((None, np.full(40, -np.log(40))), (posterior, special.log_softmax(likelihoods[0]))):
        found = infer(Rotation(hidden), y[1:], parameters=given_, tolerance=0.05, device=device)
        assert found.reliable.all()
        np.testing.assert_allclose(
            found.log_evidence.cpu(), special.logsumexp(likelihoods[1:] + log_prior, 1), atol=0.15
        )


def forward_backward(start, moves, likelihoods):
    """On a finite set: the log evidence, and the filtering and smoothing probabilities (T, S)."""
    total, filtered, now = 0.0, [], start
    for row in likelihoods:
        now = now @ moves * row
        total, now = total + np.log(now.sum()), now / now.sum()
        filtered.append(now)
    smoothed = [now]
    for before in filtered[-2::-1]:
        smoothed.insert(0, before * (moves @ (smoothed[0] / (before @ moves + 1e-300))))
    return total, np.array(filtered), np.array(smoothed)


def test_a_scalar_state_with_two_modes_matches_a_point_mass_filter(device):
    model = sketch(
        initial=lambda p: Normal(0.0, 1.0),
        transition=lambda x, p, step: Normal(0.5 * x + x.tanh(), 0.5),
        observation=lambda x, p, step: Poisson(0.5 + (x + 0.3) ** 2),
    )
    y, x = model.simulate(15, series=3).observations, np.linspace(-7, 7, 281)
    found = infer(model, y, device=device)
    moves = stats.norm.pdf(x, (0.5 * x + np.tanh(x))[:, None], 0.5) * 0.05
    for k in range(3):
        seen = stats.poisson.pmf(y[k].numpy(), 0.5 + (x + 0.3) ** 2)
        total, *laws = forward_backward(stats.norm.pdf(x) * 0.05, moves, seen)
        assert found.log_evidence[k].item() == pytest.approx(total, abs=0.05)
        for own, law in zip((found.filtered, found.smoothed), laws, strict=True):
            np.testing.assert_allclose(own.mean[k, :, 0].cpu(), law @ x, atol=0.05 if law is laws[0] else 0.25)
            np.testing.assert_allclose(own.sd[k, :, 0].cpu(), (law @ x**2 - (law @ x) ** 2) ** 0.5, rtol=0.2)


@pytest.mark.parametrize("dim", [1, 2], ids=["grid", "particles"])
def test_a_mirror_mode_is_not_lost(device, dim):
    model = sketch(
        initial=lambda p: Normal(torch.full((dim,), 0.3), 2.0),
        transition=lambda x, p, step: Normal(0.98 * x, 0.2),
        observation=lambda x, p, step: Normal(x[:, :1] ** 2, 0.3),
    )
    found, x = infer(model, torch.full((4, 3, 1), 4.0), device=device), np.linspace(-7, 7, 701)
    moves, seen = stats.norm.pdf(x, 0.98 * x[:, None], 0.2) * 0.02, [stats.norm.pdf(4.0, x**2, 0.3)] * 3
    total, _, smoothed = forward_backward(stats.norm.pdf(x, 0.3, 2.0) * 0.02, moves, seen)
    assert found.reliable.all()
    np.testing.assert_allclose(found.log_evidence.mean().cpu(), total, atol=0.25)
    np.testing.assert_allclose(
        found.smoothed.sd[:, 0, 0].cpu(), (smoothed[0] @ x**2 - (smoothed[0] @ x) ** 2) ** 0.5, rtol=0.15
    )


def test_no_series_is_reliable_under_a_posterior_that_is_not():
    learner = SequentialLearner(Rotation(), keep_history=False)
    learner.update([0.0, 0.0])
    with pytest.warns(ReliabilityWarning, match="posterior of the parameters is NOT reliable"):
        assert not infer(Rotation(), torch.zeros(2, 2, 2), parameters=learner.posterior).reliable.any()


def test_regimes_get_their_probabilities(device):
    moves = np.array([[0.9, 0.1], [0.2, 0.8]])
    model = sketch(
        initial=lambda p: {"on": Categorical(torch.tensor([0.5, 0.5]))},
        transition=lambda x, p, step: {"on": Categorical(x.on.new_tensor(moves)[x.on.long()])},
        observation=lambda x, p, step: Normal(x.on, 0.6),
    )
    y = model.simulate(10, series=2).observations
    found = infer(model, y, device=device)
    total, filtered, smoothed = forward_backward(np.full(2, 0.5), moves, stats.norm.pdf(y[1].numpy(), [0, 1], 0.6))
    assert found.log_evidence[1].item() == pytest.approx(total)
    np.testing.assert_allclose(found.to_pandas().query("series == '2'")[["on_p0", "on_p1"]], filtered)
    np.testing.assert_allclose(found.smoothed.probabilities[1].cpu(), smoothed, atol=0.06)


def test_an_exact_observation_and_absent_days_are_taken_as_the_learner_takes_them(device):
    days = pd.date_range("2024-01-01", periods=30).delete([11, 12])
    y = pd.Series(np.random.default_rng(0).normal(size=28), days)
    for model in (ARMA(1, 1), Structural(period=7)):
        values = model.simulate(1).parameters
        with pytest.warns(UserWarning, match="have no row"):
            found = infer(model, {"shop": y}, parameters=values, device=device)
            posterior = SequentialLearner(model, parameters=values, device=device, samples=100).fit(y)
        table = found.to_pandas()
        assert (table.index == days).all()
        np.testing.assert_allclose(table["log_evidence"], posterior.to_pandas().loc[days, "log_evidence"])
        assert found.to_pandas(found.forecast(1, 10)).index[0] == pd.Timestamp("2024-01-31")


def test_a_hard_series_gets_more_particles_and_the_others_do_not(device):
    rows = []

    def observation(x, p, step):
        rows.append(len(x))
        return torch.distributions.Laplace(x, 0.3)

    model = sketch(
        initial=lambda p: Normal(torch.zeros(2), 0.3),
        transition=lambda x, p, step: Normal(x.sin(), 0.2),
        observation=observation,
    )
    y, work = torch.zeros(8, 10, 2), []
    for jump in (0.0, 4.0):
        y[3, 5:], rows[:] = jump, []
        assert infer(model, y, device=device).reliable.all()
        work.append(list(rows))
    alone, rows[:] = sum(work[1]) - sum(work[0]), []
    infer(model, y[[3] * 8], device=device)
    assert 0 < alone < (sum(rows) - sum(work[0])) / 3
    with pytest.warns(ReliabilityWarning, match=r"1 of 8 series are not reliable, from \['4'\]"):
        assert infer(model, y, budget=0, device=device).reliable.tolist() == [k != 3 for k in range(8)]


@pytest.mark.parametrize("dim", [1, 2])
def test_an_impossible_series_and_an_undefined_density_are_not_called_reliable(device, dim):
    model = sketch(
        initial=lambda p: Normal(torch.zeros(dim), 0.1),
        transition=lambda x, p, step: Normal(step.covariates[0] + 0.1 * x.sin(), 1.0),
        observation=lambda x, p, step: Poisson(x[:, :1].sqrt()),
    )
    y, inputs = torch.tensor([[2.0, 3, 1], [2, -1, 1], [2, 3, 1]]), torch.tensor([9.0, 9.0, 0.5])
    with pytest.warns(ReliabilityWarning):
        found = infer(model, y[..., None], covariates=inputs.view(3, 1, 1).expand(3, 3, 1), budget=2, device=device)
    assert found.reliable.tolist() == [True, False, False]
    assert found.log_score[1, 1] == found.log_evidence[1] == -np.inf
    assert found.filtered.mean[1, :, 0].isnan().tolist() == [False, True, True]


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.sampled_from([1, 256]))
def test_the_figures_of_a_series_do_not_depend_on_the_others_or_on_the_memory(lengths, memory):
    y = torch.linspace(-1, 1, 108, dtype=torch.float64).view(6, 9, 2).sin()
    data = [y[k, :n] for k, n in enumerate(lengths)]
    found = infer(Rotation(), data, parameters={"noise": 0.5}, memory_mb=memory, device="cpu").to_pandas("series")
    np.testing.assert_allclose(found["log_evidence"], [exact(own, 0.5)[0][-1] for own in data])
    assert found["steps"].tolist() == lengths


def test_the_seed_fixes_the_result_and_the_global_generator_is_left_alone(device):
    (y, _), state = drawn(2), torch.get_rng_state()
    found = [infer(Rotation(True), y, parameters={"noise": 0.4}, seed=seed, device=device) for seed in (1, 1, 2)]
    assert found[0].log_score.equal(found[1].log_score) and not found[0].log_score.equal(found[2].log_score)
    assert state.equal(torch.get_rng_state())


class Other(Rotation):
    def prior(self):
        return {"spread": LogNormal(0.0, 1.0)} | super().prior()


@pytest.mark.parametrize(
    ("changed", "error", "message"),
    [
        ({"data": torch.zeros(4, 2)}, DataError, r"an array \(B, T, n\)"),
        ({"data": torch.zeros(3, 4, 1)}, ModelError, r"shape \(N, 1\)"),
        ({"covariates": torch.zeros(2, 4, 1)}, DataError, "an item for each of the 3; got 2"),
        ({"covariates": torch.zeros(3, 5, 1)}, DataError, "series '1': covariates has 5 rows"),
        ({"covariates": {"1": [0.0] * 4}}, DataError, "nothing for series '2'"),
        ({"data": torch.zeros(4, 4, 2), "covariates": torch.zeros(4, 4)}, DataError, r"\(T, k\) or \(B, T\)"),
        ({"data": TensorDataset(*torch.zeros(2, 3, 4, 2)), "covariates": [0.0] * 4}, DataError, "only once"),
        ({"parameters": {"nose": 0.5}}, ValueError, "did you mean 'noise'"),
        ({"parameters": {"noise": 5.0}}, ValueError, "'noise' = 5.0 lies outside"),
        ({"tolerance": 0.5}, ValueError, "tolerance must be"),
        ({"model": nn.Linear(1, 1)}, ModelError, "instance of StateSpaceModel"),
    ],
)
def test_bad_input_is_named(changed, error, message):
    with pytest.raises(error, match=message):
        infer(**{"model": Rotation(), "data": torch.zeros(3, 4, 2), "parameters": {"noise": 0.5}} | changed)


def test_the_posterior_of_another_model_is_refused():
    learner = SequentialLearner(Rotation())
    learner.update([0.0, 0.0])
    with pytest.raises(ValueError, match=r"has the parameters \['noise'\], and the model \['spread', 'noise'\]"):
        infer(Other(), torch.zeros(1, 2, 2), parameters=learner.posterior)
