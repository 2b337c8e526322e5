import math

import pytest
import torch

from torchtt_ssm import undo_transform
from torchtt_ssm.data.series import Standardization
from torchtt_ssm.inference.forecast import Forecast
from torchtt_ssm.inference.paths import Draws

DRAWS = Draws(torch.tensor([[[1.0], [-2.0]]], dtype=torch.float64), torch.ones(1, dtype=torch.float64))
AHEAD = Forecast(DRAWS, DRAWS, (1.0, 2.0))


def test_returns_become_prices_and_states_stay():
    prices = undo_transform(AHEAD, "log-returns", Standardization((0.1,), (0.5,)), last=100)
    assert prices.observations.values.flatten().tolist() == pytest.approx([100 * math.exp(0.6), 100 * math.exp(-0.3)])
    assert prices.states is AHEAD.states


@pytest.mark.parametrize(("transform", "last"), [("diff", None), ("diff", [1, 2]), ("log-returns", -1), ("logs", 1)])
def test_what_cannot_be_undone_is_refused(transform, last):
    with pytest.raises(ValueError, match=transform):
        undo_transform(AHEAD, transform, last=last)
