"""Parameters that are given values, and are not learned."""

import pickle

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal, Uniform

from tests.learning.support import found, no_plots  # noqa: F401
from tests.oracles import kalman_filter
from torchtt_ssm import RunError, SequentialLearner, StateSpaceModel


class Drifting(StateSpaceModel):
    def prior(self):
        return {
            "noise": Uniform(0.3, 1.5),
            "step": lambda p: Uniform(0.1, p.noise),
            "gains": Normal(torch.ones(2), 1.0),
        }

    def initial(self, p):
        return Normal(0.0, 1.0)

    def transition(self, x, p, step):
        return Normal(0.8 * x, p.step)

    def observation(self, x, p, step):
        return Normal(p.gains * x, p.noise)


TRUTH = {"noise": 0.9, "step": 0.25, "gains": [1.0, -2.0]}


def data():
    return Drifting().simulate(12, parameters=TRUTH).observations.numpy()


def exact(step):
    """The Kalman filter at these values of `step`, with the other parameters at the truth."""
    one, moves = np.eye(1), np.asarray(step)[..., None, None] ** 2
    return kalman_filter(data(), 0.8 * one, moves, np.array([[1.0], [-2.0]]), 0.81 * np.eye(2), np.zeros(1), one)


def test_with_all_parameters_fixed_the_learner_is_a_kalman_filter(device):
    model = Drifting()
    posterior = SequentialLearner(model, parameters=TRUTH, device=device).fit(data())
    assert posterior.parameter_names == () and posterior.verdict.reliable
    assert posterior.log_evidence == pytest.approx(exact(0.25).log_evidence[-1], abs=1e-8)
    assert np.allclose(posterior.to_pandas()["x1_mean"], exact(0.25).means[:, 0])
    assert SequentialLearner(model, device=device).update(data()[0]).parameter_mean[3:]  # the model itself is unchanged


def test_a_free_parameter_keeps_its_prior_given_the_fixed_ones(device):
    cells = {"noise": 0.9, "gains[0]": 1.0, "gains[1]": torch.tensor(-2.0)}
    posterior = pickle.loads(pickle.dumps(SequentialLearner(Drifting(), parameters=cells, device=device).fit(data())))
    grid = 0.1 + 0.8 * (np.arange(400) + 0.5) / 400
    likelihood = np.exp(exact(grid).log_evidence[-1])
    assert posterior.parameter_names == ("step",)
    assert posterior.log_evidence == pytest.approx(np.log(likelihood.mean()), abs=0.02)
    assert float(posterior.parameters().mean) == pytest.approx(grid @ likelihood / likelihood.sum(), abs=0.015)
    assert float(posterior.density("step").sample((500,)).max()) <= 0.9
    assert posterior.forecast(2, 50).observations.values.shape == (50, 2, 2)


def test_fixed_parameters_do_not_count_towards_the_limit():
    class Many(Drifting):
        def prior(self):
            return super().prior() | {"spare": LogNormal(torch.zeros(30), 1.0)}

    assert SequentialLearner(Many(), parameters=TRUTH | {"spare": np.ones(30)}).update(data()[0]).t == 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nois": 1.0}, "unknown parameter 'nois'; did you mean 'noise'"),
        ({"noise": 2.0}, "'noise' = 2.0 lies outside the support of its prior$"),
        ({"noise": 0.5, "step": 0.6}, "'step' = 0.6 lies outside the support of its prior$"),
        ({"step": 0.6}, "'step' = 0.6 lies outside .* fix those too"),
        ({"gains": [1.0]}, "'gains' has 2 values, got 1"),
        ({"gains[1]": 1.0}, r"'gains' can only be fixed as a whole, and gains\[0\]"),
        ({"noise": float("nan")}, "'noise' must be finite"),
        ({"noise": "high"}, "'noise' must be a number"),
        ([0.5], "must map the names"),
    ],
)
def test_a_bad_value_is_named_before_any_step(values, message):
    with pytest.raises(ValueError, match=message):
        SequentialLearner(Drifting(), parameters=values)


@pytest.mark.usefixtures("no_plots")
def test_a_run_resumes_only_with_the_same_values(device, tmp_path):
    given = {"parameters": {"gains": [1.0, -2.0], "noise": 0.9}, "device": device, "samples": 200}
    whole = SequentialLearner(Drifting(), **given).fit(data()[:6])
    SequentialLearner(Drifting(), out=tmp_path, **given).fit(data()[:3])
    for other in (None, {"gains": [1.0, -2.0], "noise": 1.0}):
        with pytest.raises(RunError, match="made with the fixed parameters"):
            SequentialLearner(Drifting(), out=tmp_path, resume=True, **given | {"parameters": other})
    resumed = SequentialLearner(Drifting(), out=tmp_path, resume=True, **given).fit(data()[:6])
    assert found(resumed.history) == found(whole.history)
