"""Requests and built-in models beyond the limits are refused by name, before anything of their size is made."""

import numpy as np
import pytest

from tests.sketch import fit
from torchtt_ssm import ModelError, as_panel
from torchtt_ssm.limits import MAX_COUNT, check_size
from torchtt_ssm.models import ARMA, SIR, Kalman, PredatorPrey, Structural, Switching
from torchtt_ssm.models.builtin import sizes


def test_the_limits_are_inclusive_and_take_any_whole_number():
    check_size({"steps": MAX_COUNT})
    check_size({"horizon": np.int32(5000), "count": np.int32(100_000)})
    with pytest.raises(ValueError, match="horizon 5,000 by count 900,000 gives 9,000,000,000 numbers"):
        check_size({"horizon": np.int32(5000), "count": np.int32(900_000)})


@pytest.mark.parametrize(("steps", "words"), [(10**9, "at most the limit"), (0, "at least 1"), (2.5, "a whole number")])
def test_the_steps_of_a_simulation(steps, words):
    with pytest.raises(ValueError, match=f"steps must be {words}"):
        Kalman().simulate(steps, times=[1.0])


def test_a_wide_simulation_has_fewer_steps():
    with pytest.raises(ValueError, match="steps 10,000,000 gives 1,190,000,000 numbers"):
        Structural(period=[60, 59]).simulate(MAX_COUNT)


def test_forecasts_and_paths(device):
    y = Kalman().simulate(40).observations
    posterior = fit(Kalman(), y, device)
    with pytest.raises(ValueError, match="horizon must be at most the limit"):
        posterior.forecast(10**12)
    with pytest.raises(ValueError, match=r"horizon 1,000 by count 200,000 .* at 6 for each step"):
        posterior.forecast(1000, 200_000)
    with pytest.raises(ValueError, match="count 10,000,000 by steps 40"):
        posterior.sample_paths(MAX_COUNT)
    panel = fit(Kalman(), as_panel({"a": y[:2], "b": y[:2]}), device, budget=0)
    with pytest.raises(ValueError, match="count 100,000 by series 2"):
        panel.forecast(1000, 100_000)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Switching(5000), "regimes"),
        (Switching(order=10**12), "order"),
        (ARMA(10**12), "p"),
        (ARMA(0, 10**12), "q"),
        (Structural(period=1e13, harmonics=10**12), "harmonics"),
        (Structural(covariates=10**12), "covariates"),
        (Structural(period=[60, 59, 58]), "period"),
    ],
)
def test_a_built_in_model_names_the_argument_that_is_too_large(model, name):
    with pytest.raises(ModelError, match=rf"\b{name} .*the limit is"):
        model.simulate(1)


@pytest.mark.parametrize(
    "model",
    [Switching(4, 4), Switching(2, 1, "mean"), ARMA(3, 2), ARMA(mean=False), Structural(True, [2, 7, 365.25])],
)
def test_a_built_in_model_counts_its_coordinates_exactly(model, monkeypatch):
    drawn = model.simulate(1)
    parameters = sum(value.numel() - name.startswith("exits") for name, value in drawn.parameters.items())
    limit, size = ("STATES", drawn.states.shape[1]) if isinstance(model, Structural) else ("PARAMETERS", parameters)
    monkeypatch.setattr(sizes, f"MAX_{limit}", size - 1)
    with pytest.raises(ModelError, match=f"has {size} coordinates"):
        model.simulate(1)


def test_the_arguments_of_the_flows():
    with pytest.raises(ModelError, match="start of 100,000 regions"):
        SIR(start=[(9.0, 1.0)] * 100_000)
    with pytest.raises(ValueError, match="borders must join regions from 1 to 9"):
        SIR(borders=[(0, 1)])
    for kind in (SIR, PredatorPrey):
        for substeps in (-1, 0, 10**9):
            with pytest.raises(ValueError, match="substeps must be"):
                kind(substeps=substeps)
