"""Numerical faults give a right result, a warning, or an error that names the step and loses nothing."""

import numpy as np
import pytest
import torch
from torch import distributions as dist

from tests.oracles import kalman_model_posterior
from tests.point_mass import normal, point_mass_posterior, uniform_grid
from tests.sketch import assert_matches, fit, sketch
from torchtt_ssm import InferenceError, ModelError, SequentialLearner
from torchtt_ssm.models import Kalman, Parameters, PredatorPrey


def test_an_outlier_of_twenty_sds_in_a_linear_model(device):
    y = Kalman().simulate(12, parameters={"a": 0.6, "d": 0.5}).observations.numpy()
    y[6, 0] += 20
    exact = kalman_model_posterior(y, Kalman().matrix.numpy(), size=200)
    assert_matches(fit(Kalman(), y, device), exact.log_evidence[-1], exact.mean[-1], exact.sd[-1])


def test_an_outlier_that_drags_the_earlier_states_far_into_their_tails(device):
    model = sketch(
        prior=lambda: {"sigma": dist.Uniform(0.05, 0.1)},
        initial=lambda p: dist.Normal(0.0, 0.3),
        transition=lambda x, p, step: dist.Normal(0.97 * x, p.sigma),
        observation=lambda x, p, step: dist.Normal(0.0, (x / 2).exp()),
    )
    y = model.simulate(30).observations.numpy()[:, 0]
    y[25] = 20.0
    exact = point_mass_posterior(
        y, *uniform_grid(0.05, 0.1, 16), np.linspace(-2, 4.5, 220),
        lambda s, x: normal(x, 0, 0.3),
        lambda s, x, before, t: normal(x, 0.97 * before, s),
        lambda s, x, y: normal(y, 0, np.exp(x / 2)),
    )  # fmt: skip
    assert_matches(fit(model, y, device), *exact)


@pytest.mark.parametrize("impossible", [-1.0, 2.5, 1e300])
def test_an_impossible_observation_names_its_step_and_loses_nothing(device, impossible):
    model = sketch(
        prior=lambda: {"p": dist.Uniform(0.2, 0.9)},
        observation=lambda x, p, step: dist.Binomial(10, p.p * x.sigmoid()),
    )
    learner, clean = (SequentialLearner(model, device=device) for _ in range(2))
    for value in (3.0, 4.0):
        learner.update(value), clean.update(value)
    with pytest.raises(InferenceError, match=r"step 3: .*zero or undefined density"):
        learner.update(impossible)
    assert learner.t == 2
    assert learner.update(5.0).log_evidence == clean.update(5.0).log_evidence


@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_undefined_densities_count_as_zero_and_are_reported(device, fault):
    class Faulty(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value).masked_fill(self.loc > 1.5, fault)

    model = sketch(prior=lambda: {"r": dist.Uniform(0.4, 0.8)}, observation=lambda x, p, step: Faulty(x, p.r))
    y = np.array([0.3, -0.2, 0.5, 0.1, -0.4])
    exact = point_mass_posterior(
        y, *uniform_grid(0.4, 0.8, 8), np.linspace(-5, 5, 500),
        lambda r, x: normal(x, 0, 1),
        lambda r, x, before, t: normal(x, 0.8 * before, 0.6),
        lambda r, x, y: normal(y, x, r) * (x <= 1.5),
    )  # fmt: skip
    posterior = fit(model, y, device)
    assert_matches(posterior, *exact)
    assert posterior.history[0].invalid > 0.02
    assert any("NaN or +inf" in note for note in posterior.verdict.notes)


def test_a_flow_that_blows_up_from_negative_populations(device):
    known, blown = {"K": 110.0, "a": 20.0, "s": 0.3, "u": 0.5, "v": 0.5}, []

    class Sparse(PredatorPrey):
        def prior(self):
            return {"r": dist.Uniform(0.9, 1.1)}

        def transition(self, x, p, step):
            law = super().transition(x, Parameters({"r": p.r} | {k: 0 * p.r + v for k, v in known.items()}), step)
            blown.append(bool(law.mean.isnan().any()))
            return law

    posterior = fit(Sparse(start=(0.0, 5.0), start_noise=8.0), [[25.0, 4.0], [70.0, 5.0]], device)
    assert any(blown)
    assert posterior.verdict.reliable
    assert float(posterior.smoothing(0).quantile(0.01)[0]) > 0


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x: torch.nn.functional.dropout(x, 0.1), "two densities for the same input"),
        (lambda x: torch.nn.functional.batch_norm(x, None, None, training=True), "depends on the other rows"),
    ],
)
def test_a_density_that_is_no_function_of_its_row_is_refused(device, drift, message):
    with pytest.raises(ModelError, match=rf"transition\(\) .*{message}"):
        fit(sketch(transition=lambda x, p, step: dist.Normal(drift(x), 0.5)), [0.1, 0.2], device)


def test_a_lagrange_basis_too_small_for_a_box_is_used_in_the_frames(device):
    posterior = fit(sketch(), [0.5, 2.0], device, basis="lagrange", basis_size=16)
    assert posterior.paths.ess > 0.95
