from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm
from torch.distributions import HalfNormal, LogNormal, Normal, Uniform

from tests.learning.support import Level, series
from torchtt_ssm import SequentialLearner
from torchtt_ssm.inference.adequacy import Pits, pit_notes, prior_notes, worst_stretch
from torchtt_ssm.inference.paths import Draws
from torchtt_ssm.models.calling.parameters import ParameterSpace


def pits(values, series=1):
    """Of one series, or of several of equal length, one after another."""
    values = np.reshape(values, (len(values), -1))
    return Pits(values, np.tile(np.arange(1, len(values) // series + 1), series))


def test_uniform_pit_values_are_seldom_pointed_out_and_uneven_ones_are():
    rng = np.random.default_rng(0)
    shapes = [(20, 3, 1), (400, 1, 1), (100, 30, 1), (400, 2, 40)]
    noted = [bool(pit_notes(pits(rng.random((rows, n)), series), 1)) for rows, n, series in shapes for _ in range(150)]
    assert np.mean(noted) < 0.025
    for a, b in ((3, 1), (6, 6), (0.3, 0.3)):
        notes = pit_notes(pits(np.column_stack([rng.random(200), rng.beta(a, b, 200)])), 1)
        assert any("column 2 are far from uniform" in note for note in notes)


def test_the_start_of_each_series_is_left_out_also_after_missing_rows():
    one = np.r_[np.full(30, np.nan), np.full(50, 0.5), np.random.default_rng(0).random(50)]
    assert not pit_notes(pits(np.r_[one, one], 2), 50)
    assert "too wide" in pit_notes(pits(one), 1)[0]
    assert not pit_notes(pits(np.full(5, np.nan)), 0)


def test_a_stretch_of_tripled_errors_is_found_and_a_few_outliers_are_not():
    errors = np.random.default_rng(0).normal(size=1500)
    errors[[100, 101, 700]] = 50
    assert worst_stretch(pits(norm.cdf(errors))) is None
    errors[1000:1040] *= 3
    stretch = worst_stretch(pits(norm.cdf(errors)))
    assert abs(stretch.last - 1040) < 5 and "too narrow at steps 100" in stretch.note


def test_one_bad_step_of_a_panel_is_no_stretch_and_several_are():
    errors = np.random.default_rng(0).normal(size=(200, 12))
    errors[:, 0] *= 3
    assert worst_stretch(pits(norm.cdf(errors).ravel(), 200)) is None
    errors[:, 8:] *= 3
    assert "steps 9 to 12" in worst_stretch(pits(norm.cdf(errors).ravel(), 200)).note


@pytest.mark.parametrize(("lag", "series"), [(1, 1), (12, 1), (2, 30)])
def test_autocorrelation_is_found_at_its_lag(lag, series):
    errors = lfilter([0.87], np.r_[1, np.zeros(lag - 1), 0.5], np.random.default_rng(0).normal(size=300))
    (note,) = pit_notes(pits(norm.cdf(errors), series), 0)
    assert "autocorrelation of -0." in note and f"at lag {lag}," in note


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=5), st.integers(1, 3))
def test_a_panels_steps_are_sorted_into_series_whose_pairs_stay_apart(lengths, width):
    history = [
        SimpleNamespace(t=t, pit=[k for k, length in enumerate(lengths) if length >= t for _ in range(width)])
        for t in range(1, max(lengths) + 1)
    ]
    pool, model = SimpleNamespace(lengths=lambda t: lengths), SimpleNamespace(observation_dim=width)
    found = Pits.of_run(SimpleNamespace(pool=pool, model=model), history)
    assert list(found.values[:, -1]) == [k for k, length in enumerate(lengths) for _ in range(length)]
    assert list(found.autocorrelations()[1][:3, 0]) == [sum(max(n - lag, 0) for n in lengths) for lag in (1, 2, 3)]


@pytest.mark.parametrize(
    ("prior", "draw", "side"),
    [
        (Uniform(0.1, 0.9), lambda rng: 0.9 - rng.exponential(0.003, 500), "upper"),
        (Uniform(0.1, 0.9), lambda rng: 0.1 + rng.exponential(0.003, 500), "lower"),
        (Uniform(0.1, 0.9), lambda rng: rng.normal(0.89, 0.001, 500), None),
        (Normal(0.0, 1.0), lambda rng: rng.normal(5, 0.2, 500), "upper"),
        (Normal(0.0, 1.0), lambda rng: rng.normal(2.5, 0.01, 500), None),
        (LogNormal(0.0, 0.5), lambda rng: rng.lognormal(-3, 0.1, 500), "lower"),
        (HalfNormal(10.0), lambda rng: rng.exponential(0.001, 500), None),
    ],
)
def test_the_edge_of_a_prior(prior, draw, side):
    class One(Level):
        def prior(self):
            return {"a": prior}

    values = torch.tensor(draw(np.random.default_rng(0)))[:, None]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        notes = prior_notes(ParameterSpace(One(), torch.empty(0)), Draws(values, values.new_full((500,), 1 / 500)))
    assert [f"a ({side})" in note for note in notes] == [True] * bool(side)


def test_a_misfit_gets_notes_and_leaves_the_verdict_alone():
    suited, unsuited = (SequentialLearner(Level(), samples=300).fit(y).verdict for y in (series(60), 6 + series(60)))
    assert suited.reliable and not any("model fit" in note for note in suited.notes)
    assert unsuited.reliable and any("PIT values are far from uniform" in note for note in unsuited.notes)
