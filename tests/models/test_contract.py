"""One contract for every built-in model, and the errors for models that break it."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions as dist

from tests.sketch import fit, sketch
from torchtt_ssm import DataError, ModelError, StateSpaceModel
from torchtt_ssm.models import BUILT_IN, SIR, Parameters, PredatorPrey, Step, VolatilityOfReturns
from torchtt_ssm.models.calling.bound import BoundModel, model_context
from torchtt_ssm.models.distributions import laws
from torchtt_ssm.models.distributions.supports import Box

FIRST = Step(1, 1.0)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_simulates_and_scores_in_the_runs_dtype(name, dtype, device):
    module = BUILT_IN[name]()
    one, same, other = (module.simulate(3, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(one.observations, same.observations)
    assert not torch.equal(one.observations, other.observations)
    model = BoundModel(module, dtype, device, FIRST)
    assert (one.states.shape, one.observations.shape) == ((4, model.state_dim), (3, model.observation_dim))
    with model.context():
        theta = model.parameters.sample(7)
        again, log_prior = model.parameters.log_density(model.parameters.unconstrain(theta))
        p = model.parameters.view(theta)
        law = model.transition(model.draw(model.initial(p), 7, 0), p, FIRST)
        value = model.score(law, model.draw(law, 7, 1), 1)
    torch.testing.assert_close(again, theta, rtol=1e-3, atol=1e-5)
    assert (value.shape, value.dtype, value.device) == ((7,), dtype, device)
    assert value.isfinite().all()
    assert log_prior.isfinite().all()
    assert torch.get_default_dtype() == torch.float32
    assert dist.Distribution._validate_args


def test_simulate_takes_times_and_covariates_as_fit_does():
    model = sketch(transition=lambda x, p, step: dist.Normal(x + step.dt * step.covariates[0], 1.0))
    dates, push = pd.date_range("1970-01-02", periods=3, freq="2D"), [0.0, 5.0, 1.0]
    expected = model.simulate(3, times=[1, 3, 5], covariates=push).states
    for times, covariates in (dates, pd.Series(push, dates)), (list(dates.astype(str)), pd.DataFrame({"T": push})):
        assert model.simulate(3, times=times, covariates=covariates).states.equal(expected)
    with pytest.raises(DataError, match="row 2, column 'u1' of covariates is missing"):
        model.simulate(3, covariates=[0, np.nan, 1])


def test_the_prior_of_sv_returns_and_its_jacobian(device):
    model = BoundModel(VolatilityOfReturns(), torch.float64, device, FIRST)
    z = torch.tensor([[-0.4, -2.0, 0.1]], dtype=torch.float64, device=device)
    with model.context():
        theta, log_jacobian = model.parameters.constrain(z)
        log_prior = model.parameters.log_prior(theta)
        slope = torch.autograd.functional.jacobian(lambda z: model.parameters.constrain(z)[0], z)[0, :, 0]
    gamma, sigma, beta = theta[0].tolist()
    exact = stats.beta.logpdf(gamma, 20, 1.5, loc=-1, scale=2) + stats.lognorm.logpdf(beta, sigma / 0.8**0.5)
    exact += stats.invgamma.logpdf(sigma**2, 1, scale=0.005) + np.log(2 * sigma)
    assert gamma < 0
    assert float(log_prior) == pytest.approx(exact, abs=1e-9)
    assert float(log_jacobian) == pytest.approx(float(slope.logdet()))


def test_the_flows_follow_their_equations():
    def prey(t, x):
        eaten = x[0] * x[1] / (25 + x[0])
        return 0.6 * x[0] * (1 - x[0] / 114) - 0.3 * eaten, 0.5 * (eaten - 0.4 * x[1])

    def epidemic(t, x):
        s, i = x[::2], x[1::2]
        return np.c_[-0.1 * s * i + 0.5 * (s[::-1] - s), 0.1 * s * i - 18 * i + 0.5 * (i[::-1] - i)].ravel()

    values = zip("rKasuv", torch.tensor([0.6, 114, 25, 0.3, 0.5, 0.4], dtype=torch.float64).view(6, 1, 1), strict=True)
    p, pair = Parameters(dict(values)), SIR(start=[(480, 10), (300, 2)], borders=[(1, 2)])
    for model, rate, start, span in (PredatorPrey(), prey, [50, 5], 2), (pair, epidemic, [480, 10, 300, 2], 0.02):
        moved = model.transition(torch.tensor([start], dtype=torch.float64), p, FIRST).mean[0]
        np.testing.assert_allclose(moved, integrate.solve_ivp(rate, (0, span), start, rtol=1e-10).y[:, -1], rtol=2e-5)


@given(st.floats(-4, 4), st.sampled_from([None, -2.0, 0.0]), st.sampled_from([None, 0.5, 30.0]))
def test_a_box_round_trips_with_the_right_jacobian(value, low, high):
    box, z = Box(low, high), torch.tensor([[value]], dtype=torch.float64, requires_grad=True)
    natural, log_jacobian = box.constrain(z)
    assert box.unconstrain(natural).item() == pytest.approx(value, abs=1e-8)
    assert log_jacobian.item() == pytest.approx(torch.autograd.grad(natural, z)[0].log().item(), abs=1e-9)


def test_a_support_that_depends_on_an_earlier_parameter(device):
    model = sketch(prior=lambda: {"a": dist.Uniform(0.0, 1.0), "b": lambda p: dist.Uniform(0.0, p.a)})
    draws = fit(model, [np.nan], device).paths.parameters()
    assert (draws.values[:, 1] < draws.values[:, 0]).all()
    np.testing.assert_allclose(draws.mean.cpu(), [0.5, 0.25], atol=0.03)


def test_missing_cells_of_a_mixture_and_values_outside_a_support():
    loc, weights = torch.tensor([[[0.0, 1.0], [2.0, -1.0]]]), dist.Categorical(torch.tensor([[0.3, 0.7]]))
    law = dist.MixtureSameFamily(weights, dist.Independent(dist.Normal(loc, 1.0), 1))
    value = laws.score(law, torch.tensor([[torch.nan, 0.5]]), torch.tensor([False, True]))
    assert float(value.exp()) == pytest.approx(0.3 * stats.norm.pdf(0.5, 1) + 0.7 * stats.norm.pdf(0.5, -1), rel=1e-5)
    assert laws.score(dist.Exponential(torch.ones(1, 1), validate_args=False), -torch.ones(1, 1)) == -torch.inf


@pytest.mark.parametrize("dim", [1, 2, 11, 13, 64])
@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("transition", lambda x, p, step: dist.Normal(x.sum(1), 1.0)),
        ("transition", lambda x, p, step: dist.Normal(x.T, 1.0)),
        ("transition", lambda x, p, step: dist.Normal(x[:, None], 1.0)),
        ("observation", lambda x, p, step: dist.Normal(x[:, 0], 1.0)),
        ("observation", lambda x, p, step: dist.Normal(x[:, 0], x[:, :1].exp())),
        ("observation", lambda x, p, step: dist.Normal(torch.cat([x, x], 1), 1.0)),
    ],
)
def test_a_wrong_shape_names_the_method_and_the_shape_expected(dim, method, wrong, device):
    model = sketch(initial=lambda p: dist.Normal(torch.zeros(dim), 1.0), **{method: wrong})
    with pytest.raises(ModelError, match=rf"{method}\(\) must return a law of shape \(N, "):
        fit(model, np.zeros((2, dim)), device, samples=max(dim, 2))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (StateSpaceModel(), "must define initial"),
        (sketch(transition=lambda x, p, step: x), "transition.. must return a law"),
        (sketch(prior=lambda: {"k": dist.Poisson(3.0)}), "'k' must be continuous"),
        (sketch(prior=lambda: {"k": 3.0}), "must give 'k' a law"),
        (sketch(prior=lambda: {"w": dist.Normal(torch.zeros(40), 1.0)}), "the limit is 24"),
        (sketch(initial=lambda p: dist.Normal(torch.zeros(500), 1.0)), "the limit is 128"),
    ],
)
def test_a_model_that_cannot_work_is_refused_with_the_cause(model, message, device):
    with pytest.raises(ModelError, match=message):
        fit(model, [0.0], device)


def test_transformed_and_mixed_laws_have_their_true_supports():
    one = torch.ones(1, 1)
    with model_context(torch.float32, one.device):
        shifted = dist.TransformedDistribution(dist.Exponential(one), dist.AffineTransform(2.0, 1.0))
        halves = torch.tensor([[[1.0, 10.0]]])
        mixed = dist.MixtureSameFamily(dist.Categorical(torch.tensor([[[0.9, 0.1]]])), dist.Uniform(-halves, halves))
        assert laws.score(shifted, one) == -torch.inf
        assert laws.score(dist.Independent(shifted, 1), one) == -torch.inf
        assert laws.score(shifted, 3 * one) == -1
        assert float(laws.score(mixed, 4 * one).exp()) == pytest.approx(0.1 / 20)


def test_a_prior_under_a_monotone_map_keeps_its_bound(device):
    model = sketch(prior=lambda: {"a": dist.TransformedDistribution(dist.Exponential(5.0), dist.ExpTransform())})
    assert float(fit(model, [0.0], device).paths.parameters().mean) == pytest.approx(5 / 4, abs=0.03)


def test_bounds_of_a_state_that_widen_are_an_error(device):
    model = sketch(transition=lambda x, p, step: dist.Uniform(0 * x, 0 * x + step.t))
    with pytest.raises(ModelError, match=r"step 2: transition\(\) drew a state outside the bounds"):
        fit(model, [0.5, 1.2], device)


def test_float32_tensors_in_lists_and_stored_laws_follow_the_run(device):
    class Stored(StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.matrices, self.start = [0.5 * torch.eye(2)], dist.MultivariateNormal(torch.zeros(2), torch.eye(2))

        def initial(self, p):
            return self.start

        def transition(self, x, p, step):
            return dist.Normal(x @ self.matrices[0], 1.0)

        def observation(self, x, p, step):
            return dist.Normal(x, 1.0)

    model = Stored()
    assert fit(model, [[0.0, 0.0]], device).log_evidence == pytest.approx(2 * stats.norm.logpdf(0, 0, 1.5))
    assert model.matrices[0].dtype == torch.float32


def test_counting_a_models_arithmetic_calls_it_in_the_runs_dtype_and_device(device):
    made = set()

    def transition(x, p, step):
        made.add(((scale := torch.ones(1)).dtype, scale.device))
        return dist.Normal(x, scale)

    assert BoundModel(sketch(transition=transition), torch.float64, device, FIRST).arithmetic > 0
    assert made == {(torch.float64, device)}
