"""How often the 90% intervals of `integrate_weights` hold the truth, beside those for fixed weights. Prints a table.

    python scripts/check_intervals.py --sets 20

A room cools in proportion to its excess over the outdoor temperature. A heater warms it by an unknown law, for which a
network stands. Each data set has 24 series of 6 readings, and 3 more of each series test the forecasts. The forecasts
for fixed weights also hold the parameters fixed, at their mean.

    identified    The network reads the heater's setting alone, so the data determine the rate of cooling.
    confounded    Heat is also lost through a draught, and the network reads the temperature too. It can then mimic the
                  cooling, and the data say little of its rate.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.distributions import LogNormal, Normal
from torch.utils.data import DataLoader

from torchtt_ssm import StateSpaceModel, infer
from torchtt_ssm.neural import Evidence, HybridModule, integrate_weights, windows

SERIES, STEPS, AHEAD = 24, 6, 3
TRUTH = {"cooling": 0.3, "disturbance": 0.15}
LEVELS = [0.05, 0.95]


class Room(StateSpaceModel):
    """The state is the excess over the outdoor temperature. `heat` reads that beside the heater's setting."""

    def __init__(self, heat: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.heat = heat

    def prior(self) -> dict[str, Any]:
        return {"cooling": LogNormal(-1.0, 0.5), "disturbance": LogNormal(-2.0, 0.5)}

    def initial(self, p: Any) -> Normal:
        return Normal(0.0, 0.7)

    def transition(self, x: Tensor, p: Any, step: Any) -> Normal:
        inputs = torch.cat([x, step.covariates.expand_as(x)], 1)
        return Normal(x - p.cooling * x + self.heat(inputs), p.disturbance)

    def observation(self, x: Tensor, p: Any, step: Any) -> Normal:
        return Normal(x, 0.1)


class Heat(nn.Module):
    def __init__(self, confounded: bool) -> None:
        super().__init__()
        self.first = 0 if confounded else 1
        self.network = nn.Sequential(nn.Linear(2 - self.first, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs[:, self.first :])


def true_heat(inputs: Tensor, confounded: bool) -> Tensor:
    excess, setting = inputs.split(1, 1)
    return 0.5 * (1.5 * setting).sin() - 0.15 * confounded * (1.5 * excess).tanh()


def held(forecasts: Mapping[str, Any], later: Tensor) -> float:
    low, high = torch.stack([ahead.observations.quantile(LEVELS) for ahead in forecasts.values()], 1)
    return float(((low <= later) & (later <= high)).double().mean())


def one_set(confounded: bool, seed: int) -> list[dict[str, Any]]:
    """A row for fixed weights, and one for integrated weights."""
    torch.manual_seed(seed)
    settings, room = 2 * torch.rand(SERIES, STEPS + AHEAD, 1) - 1, Room(lambda inputs: true_heat(inputs, confounded))
    y = room.simulate(STEPS + AHEAD, series=SERIES, covariates=settings, parameters=TRUTH, seed=seed).observations
    (past, later), (used, planned) = y.split([STEPS, AHEAD], 1), settings.split([STEPS, AHEAD], 1)
    parts = [windows(series, covariates=inputs)[0] for series, inputs in zip(past, used, strict=True)]

    model = Room(Heat(confounded))
    quiet = dict.fromkeys(("enable_progress_bar", "enable_model_summary", "enable_checkpointing", "logger"), False)
    trainer = Trainer(max_epochs=6, accelerator="cpu", **quiet)
    trainer.fit(HybridModule(model, pooled=True), DataLoader(parts, SERIES))

    evidence = Evidence(model, parts, pooled=True, seed=seed, target_ess=0.99)  # for enough draws of the parameters
    given = evidence.paths[0].parameters()
    plugged = infer(model, past, covariates=used, parameters=dict(zip(TRUTH, given.mean, strict=True)), device="cpu")
    integrated = integrate_weights(model, parts, pooled=True, seed=seed)
    results = {
        "fixed": (given, plugged, evidence.verdict),
        "integrated": (integrated.parameters(), integrated, integrated.verdict),
    }
    rows = []
    for weights, (draws, forecaster, verdict) in results.items():
        row: dict[str, Any] = {"network": "confounded" if confounded else "identified", "weights": weights}
        for (name, truth), (low, high), sd in zip(TRUTH.items(), draws.quantile(LEVELS).T, draws.sd, strict=True):
            row |= {f"{name} held": float(low <= truth <= high), f"{name} sd": float(sd)}
        forecasts = forecaster.forecast(AHEAD, 500, covariates=planned)
        rows.append(row | {"forecasts held": held(forecasts, later), "reliable": float(verdict.reliable)})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=20, help="how many data sets each network gets")
    sets = parser.parse_args().sets
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")  # the table counts the unreliable results
    rows = [row for confounded in (False, True) for seed in range(sets) for row in one_set(confounded, seed)]
    print(pd.DataFrame(rows).groupby(["network", "weights"], sort=False).mean().round(3).to_string())
    print(f"Means over {sets} data sets, in {time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
