"""Simulating many series at once."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson, Uniform

from tests.sketch import sketch
from torchtt_ssm import ModelError
from torchtt_ssm.models import BUILT_IN, Growth, Structural, Switching, simulation

TIMES = torch.rand(6, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).cumsum(1)
INPUTS = torch.arange(60.0, dtype=torch.float64).view(6, 5, 2).sin()


class Shifted:
    """A simulator without noise."""

    def __init__(self, value):
        self.value = value

    def sample(self):
        return self.value


def moved(x, gain, step, wave=math.cos):
    last = 0.0 if step.previous is None else step.previous[..., :1]
    return gain * x + wave(step.dt) + step.covariates[1] + 0.1 * last


@pytest.mark.parametrize("own", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize(
    "law",
    [
        lambda x, p, step: Normal(moved(x, p.gain, step, lambda dt: torch.as_tensor(dt).cos()), 0.0),
        lambda x, p, step: Normal(moved(x, p.gain, step), 0.0),  # it needs Python numbers
        lambda x, p, step: Shifted(moved(x, p.gain, step)),
    ],
)
def test_each_series_follows_its_own_steps_and_observations(law, own, monkeypatch):
    monkeypatch.setattr(simulation, "STEPS_HELD", 20)
    model = sketch(lambda: {"gain": Uniform(0.0, 1.0)}, transition=law)
    times, inputs = (given if apart else given[0] for given, apart in zip((TIMES, INPUTS), own, strict=True))
    drawn = model.simulate(5, series=6, times=times, covariates=inputs)
    x, y = drawn.states[..., 0], drawn.observations[..., 0]
    gaps, last = times.diff(prepend=times[..., :1] - 1), torch.cat([0 * y[:, :1], y[:, :-1]], 1)
    exact = drawn.parameters["gain"][:, None] * x[:, :-1] + gaps.cos() + inputs[..., 1] + 0.1 * last
    torch.testing.assert_close(x[:, 1:], exact)
    assert len((y - x[:, 1:]).unique()) == 30


def test_the_number_of_calls_does_not_grow_with_the_series():
    def calls(count):
        seen = []
        model = sketch(transition=lambda x, p, step: seen.append(0) or Normal(x * step.dt + step.covariates, 1.0))
        model.simulate(4, times=torch.rand(count, 4).cumsum(1), covariates=torch.rand(count, 4, 1))
        return len(seen)

    assert calls(300) < 1.5 * calls(10)


def test_a_previous_observation_that_is_read_only_at_some_states_is_the_drawn_one():
    def transition(x, p, step):
        return Normal(x + 100 + step.covariates if float(x.min()) < 150 else step.previous.expand_as(x), 0.0)

    drawn = sketch(transition=transition).simulate(5, covariates=INPUTS[..., :1])
    torch.testing.assert_close(drawn.states[:, 3:], drawn.observations[:, 1:-1])


def test_parameters_are_shared_given_for_each_series_or_drawn_for_each():
    def prior():
        return {"a": Normal(0.0, 1.0), "v": Normal(torch.zeros(2), 1.0), "b": lambda p: Normal(p.a, 0.5)}

    model, a = sketch(prior, initial=lambda p: Normal(p.b + p.v[:, 1:], 2.0)), torch.linspace(-9, 9, 2000).double()
    for v in ([1.0, 5.0], torch.tensor([1.0, 5.0]).repeat(2000, 1)):
        drawn = model.simulate(1, series=2000, parameters={"a": a, "v": v})
        assert drawn.parameters["a"].equal(a) and drawn.parameters["v"].shape == (2000, 2)
        for noise in ((drawn.parameters["b"] - a) / 0.5, (drawn.states[:, 0, 0] - drawn.parameters["b"] - 5) / 2):
            assert stats.kstest(noise, "norm").pvalue > 0.001


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_batch_of_one_is_the_single_series_and_more_have_the_same_shapes(name):
    one, batch, many = (BUILT_IN[name]().simulate(3, series=count, seed=2) for count in (None, 1, 3))
    assert batch.states[0].equal(one.states) and batch.observations[0].equal(one.observations)
    assert (many.states.shape, many.observations.shape) == ((3, *one.states.shape), (3, *one.observations.shape))
    assert all(many.parameters[key].shape == (3, *value.shape) for key, value in one.parameters.items())


def test_switching_does_not_refuse_its_own_draws():
    assert Switching().simulate(3, parameters={"mean": 100.0, "sd": 1.0}).observations.min() > 30


def test_a_seed_keeps_its_series():
    assert Growth().simulate(3, seed=4).observations[:, 0].tolist() == pytest.approx(
        [9.043165743, 8.98084759, 11.21497576]
    )


def test_dates_and_frames_for_each_series():
    dates = [pd.date_range("2024-01-01", periods=3, freq=f"{days}D") for days in (1, 7)]
    frames = [pd.DataFrame({"u": [k, k, k]}) for k in (10, 20)]
    model = sketch(observation=lambda x, p, step: 0 * x + step.dt + step.covariates)
    found = model.simulate(3, times=dates, covariates=frames).observations
    assert found[..., 0].tolist() == [[11, 11, 11], [21, 27, 27]]


def test_a_bad_parameter_of_some_series_is_named():
    model = sketch(observation=lambda x, p, step: Poisson(step.covariates + 0 * x))
    with pytest.raises(ModelError, match=r"step 2: observation\(\) gives a Poisson the rate -3"):
        model.simulate(2, covariates=[[[1.0], [2.0]], [[1.0], [-3.0]]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"series": 0}, "series must be at least 1"),
        ({"series": 10**9}, "series must be at most the limit"),
        ({"series": 4, "times": TIMES}, "times has a first axis of 6, but there are 4 series"),
        ({"times": TIMES[:2], "covariates": INPUTS}, "covariates has a first axis of 6, but there are 2"),
        ({"times": TIMES.T}, r"times must have shape \(5,\), or \(B, 5\)"),
        ({"times": -TIMES}, "must not decrease, which fails at step 2 of the series with index 0"),
        ({"covariates": INPUTS[:, :4]}, r"must have shape \(B, 5, c\)"),
        ({"covariates": [INPUTS[0], INPUTS[1, :4]]}, "must have one shape"),
        ({"covariates": INPUTS.log()}, "covariates must be finite"),
        ({"series": 6, "parameters": {"noise": np.ones(5)}}, r"'noise' has 1 values, or the shape \(6, 1\)"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Structural().simulate(5, **arguments)
