"""The setting `filter`."""

from typing import get_args, get_type_hints

import pytest
import torch
from torch import distributions as dist

from tests.sketch import fit, sketch
from torchtt_ssm import ModelError, ReliabilityWarning, SequentialLearner
from torchtt_ssm.inference.states.ladder import RUNGS
from torchtt_ssm.settings import Settings

Y = [0.4, -0.3, 1.1]
PAIR = sketch(  # linear and Gaussian
    initial=lambda p: dist.Normal(torch.zeros(2), 1.0),
    transition=lambda x, p, step: dist.Normal(0.8 * x, 0.6),
    observation=lambda x, p, step: dist.Normal(x.sum(1, keepdim=True), 0.5),
)
REGIMES = sketch(
    initial=lambda p: {"high": dist.Bernoulli(0.5)},
    transition=lambda x, p, step: {"high": dist.Bernoulli(0.2 + 0.6 * x.high)},
    observation=lambda x, p, step: dist.Normal(x.high, 0.5),
)
SWITCHING = sketch(
    initial=lambda p: {"high": dist.Bernoulli(0.5), "level": dist.Normal(0.0, 1.0)},
    transition=lambda x, p, step: {"high": dist.Bernoulli(0.2 + 0.6 * x.high), "level": dist.Normal(x.level, 0.3)},
    observation=lambda x, p, step: dist.Normal(x.level + x.high, 0.5),
)
COUNTS = sketch(observation=lambda x, p, step: dist.Poisson(x.exp()))
CASES = dict.fromkeys(("joint", "kalman", "gaussian", "train", "marginal", "points"), PAIR)
CASES |= {"regimes": REGIMES, "collapsed": SWITCHING}


def test_the_setting_takes_the_name_of_every_filter():
    assert {*get_args(get_type_hints(Settings)["filter"])} == {"auto", "joint", *(kind.name for kind in RUNGS)}


@pytest.mark.parametrize("name", CASES)
def test_a_named_filter_takes_every_step_and_agrees_with_the_default(name, device):
    named, default = (fit(CASES[name], Y, device, filter=choice) for choice in (name, "auto"))
    assert {step.filter for step in named.history} == {name}
    assert named.verdict.reliable
    assert named.paths.log_evidence == pytest.approx(default.paths.log_evidence, abs=0.05)
    assert named.history[-1].state_mean == pytest.approx(default.history[-1].state_mean, abs=0.06)


@pytest.mark.parametrize(
    ("name", "model", "cause"),
    [
        ("kalman", COUNTS, "filter 'kalman' cannot take this model, as .*Poisson"),
        ("regimes", PAIR, "filter 'regimes' cannot take this model, as .*continuous noise"),
        ("gaussian", REGIMES, "filter 'gaussian' cannot take this model, as .*discrete"),
        ("joint", REGIMES, "the paper's recursion needs a density, but 'high' is discrete"),
    ],
)
def test_a_filter_that_cannot_take_the_model_says_why(name, model, cause, device):
    with pytest.raises(ModelError, match=cause):
        SequentialLearner(model, device=device, filter=name).update(1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"filter": "unscented"}, "filter must be one of"),
        ({"filter": "kalman", "preconditioner": "linear"}, "preconditioner 'linear' belongs to filter 'joint'"),
        ({"filter": "train", "algorithm": "basic"}, "algorithm 'basic' belongs to filter 'joint'"),
    ],
)
def test_settings_that_contradict_the_filter_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        SequentialLearner(PAIR, **settings)


def test_trains_that_are_named_stay_and_say_that_they_lack_a_mode(device):
    model = sketch(
        initial=lambda p: dist.Normal(0.7, 1.0),
        transition=lambda x, p, step: dist.Normal(x, 0.3),
        observation=lambda x, p, step: dist.Normal(x**2, 0.1),
    )
    with pytest.warns(ReliabilityWarning, match="separate mode"):
        posterior = SequentialLearner(model, device=device, filter="train", samples=200).fit([4.0, 4.2])
    assert [(row.filter, row.settled) for row in posterior.history] == [("train", False)] * 2
