"""Fit fresh series from every built-in model, and real returns, with default settings. Prints Markdown tables.

    python scripts/fresh_series.py --out runs/fresh

Parameters are drawn from the priors, and every third series is given a misfit. Each result is appended to
OUT/results.jsonl, so an interrupted run goes on where it stopped. The real returns need the `data` extra.
"""

import argparse
import json
import math
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch import distributions as dist

from torchtt_ssm import InferenceError, ReliabilityWarning, SequentialLearner, StateSpaceModel
from torchtt_ssm.models import BUILT_IN, SIR, Parameters, Step
from torchtt_ssm.models.contract import Prior
from torchtt_ssm.models.simulation import Simulation

PLAN = {"kalman": (12, 50), "sv": (12, 300), "sv_returns": (18, 300), "growth": (6, 40)}
PLAN |= {"predator_prey": (6, 15), "sir": (6, 8)}  # how many series, and of how many steps
COVERAGE_PLAN = {"kalman": 30, "sv": 40, "sv_returns": 40}
MISFITS = ("regime change", "heavy tails", "outliers")
WINDOW = 1000


class NaiveReturns(StateSpaceModel):
    """sv_returns as one might first write it: the state is the log variance, and no thought goes to coordinates."""

    def prior(self) -> Prior:
        return {
            "share": dist.Beta(20.0, 1.5),
            "variance": dist.InverseGamma(1.0, 0.005),
            "level": lambda p: dist.Normal(0.0, 2 * (p.variance / 0.8).sqrt()),
        }

    def initial(self, p: Parameters) -> dist.Distribution:
        return dist.Normal(p.level, (p.variance / (1 - (2 * p.share - 1) ** 2)).sqrt())

    def transition(self, x: Tensor, p: Parameters, step: Step) -> dist.Distribution:
        return dist.Normal(p.level + (2 * p.share - 1) * (x - p.level), p.variance.sqrt())

    def observation(self, x: Tensor, p: Parameters, step: Step) -> dist.Distribution:
        return dist.Normal(0.0, (x / 2).exp())


class Task(NamedTuple):
    group: str
    name: str
    model: StateSpaceModel
    make: Callable[[], tuple[Any, Tensor | None]]  # the series, and the true (theta, x_T) if the model is right


def draw(model: StateSpaceModel, steps: int, seed: int) -> Simulation:
    """A series whose flow did not blow up. That depends on the observations alone, so it biases no posterior."""
    tries = (model.simulate(steps, seed=1000 * seed + k) for k in range(1000))
    return next(simulation for simulation in tries if simulation.observations.abs().max() < 1e4)


def simulated(model: StateSpaceModel, steps: int, seed: int, misfit: str | None) -> tuple[Tensor, Tensor | None]:
    simulation, rng = draw(model, steps, seed), np.random.default_rng(seed)
    y, values = simulation.observations.clone(), simulation.parameters
    if misfit is None:
        return y, torch.cat([*(value.reshape(1) for value in values.values()), simulation.states[-1]])
    p = Parameters({name: value.reshape(1, 1) for name, value in values.items()})
    law = model.observation(simulation.states[1:], p, Step(1, 1.0))
    if misfit == "regime change":
        y[steps // 2 :] = draw(model if values else SIR(infection=0.11), steps, seed + 500).observations[steps // 2 :]
    elif misfit == "heavy tails":
        y = law.mean + (y - law.mean) * torch.from_numpy(np.sqrt(3 / rng.chisquare(3, y.shape)))
    else:
        for t in rng.choice(steps, max(steps // 100, 1), replace=False):
            y[t, 0] = law.mean[t, 0] + rng.choice([-8, 8]) * law.stddev[t, 0]
    return y, None


def returns(index: str, window: int) -> tuple[np.ndarray, None]:
    from arch.data import nasdaq, sp500

    prices = {"sp500": sp500, "nasdaq": nasdaq}[index].load()["Adj Close"].to_numpy()
    y = np.diff(np.log(prices))[window * WINDOW : (window + 1) * WINDOW]
    return (y - y.mean()) / y.std(ddof=1), None


def tasks(seed: int) -> Iterator[Task]:
    misfits = 0
    for name, (count, steps) in PLAN.items():
        for k in range(count):
            misfit = MISFITS[misfits % 3] if k % 3 == 2 else None
            misfits += misfit is not None
            model = BUILT_IN[name]()
            make = partial(simulated, model, steps, 1000 * seed + k, misfit)
            yield Task(
                f"{name}, {'misfit' if misfit else 'well specified'}", f"{name} {k} {misfit or ''}".strip(), model, make
            )
    for label, model in (("sv_returns", BUILT_IN["sv_returns"]()), ("naive sv_returns", NaiveReturns())):
        for index in ("sp500", "nasdaq"):
            for window in range(5):
                yield Task(
                    f"{label}, real", f"{label} {index} window {window + 1}", model, partial(returns, index, window)
                )


def well_specified(seed: int, count: int) -> Iterator[Task]:
    """Many short series for each of the quick models, to measure how often the intervals cover the truth."""
    for name, steps in COVERAGE_PLAN.items():
        for k in range(count):
            own = zlib.crc32(f"{name} {seed} {k}".encode())  # one seed would give all models the same prior quantiles
            make = partial(simulated, BUILT_IN[name](), steps, own, None)
            yield Task(f"{name}, coverage", f"{name} coverage {k}", BUILT_IN[name](), make)


def fit(task: Task) -> dict[str, Any]:
    y, truth = task.make()
    began = time.process_time()
    row: dict[str, Any] = {"group": task.group, "name": task.name, "steps": len(y), "covered": []}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            posterior = SequentialLearner(task.model, device="cpu", progress=False).fit(y)
    except InferenceError as error:
        return row | {"ess": 0.0, "reliable": False, "why": str(error), "seconds": time.process_time() - began}
    paths, verdict = posterior.paths, posterior.verdict
    if truth is not None:
        low, high = torch.cat(
            [paths.parameters().quantile([0.05, 0.95]), paths.smoothing(len(y)).quantile([0.05, 0.95])], 1
        )
        row["covered"] = ((low <= truth) & (truth <= high)).tolist()
    row |= {"ess": paths.ess, "reliable": verdict.reliable, "why": "; ".join(verdict.reasons)}
    row |= {
        "log_evidence": paths.log_evidence,
        "online_gap": abs(paths.log_evidence - posterior.history[-1].log_evidence),
    }
    return row | {"seconds": time.process_time() - began}


def report(rows: pd.DataFrame) -> None:
    print("| Series | Count | Steps | ESS at least 0.5 | Reliable | Median ESS | Least ESS | Median seconds |")
    print("|---" * 8 + "|")
    for group, part in rows.groupby("group", sort=False):
        counts = f"{len(part)} | {part.steps.max()} | {(part.ess >= 0.5).sum()} | {part.reliable.sum()}"
        print(f"| {group} | {counts} | {part.ess.median():.3f} | {part.ess.min():.3f} | {part.seconds.median():.0f} |")
    fresh = rows[~rows.group.str.endswith("real")]
    print(f"\n{(fresh.ess >= 0.5).sum()} of {len(fresh)} simulated series reach path ESS 0.5.")
    hits, counts = fresh.covered.map(sum), fresh.covered.map(len)
    if counts.sum():
        rate = hits.sum() / counts.sum()
        error = math.sqrt(((hits - rate * counts) ** 2).sum()) / counts.sum()  # intervals of one series go together
        print(f"90% intervals cover the truth in {hits.sum()} of {counts.sum()} cases: {rate:.3f} +- {error:.3f}.")
    print(f"The online log evidence of a reliable run ends at most {rows[rows.reliable].online_gap.max():.2f} off.")
    for row in rows[(rows.ess < 0.5) | ~rows.reliable].itertuples():
        print(f"- {row.name}: ESS {row.ess:.3f}, {'reliable' if row.reliable else f'not reliable: {row.why}'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other series")
    parser.add_argument("--only", nargs="+", default=[""], help="fit only the series whose names hold one of these")
    parser.add_argument("--coverage", type=int, metavar="COUNT", help="instead, COUNT short series of each quick model")
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "results.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    rows = [row for row in rows if row["seed"] == args.seed]
    for task in well_specified(args.seed, args.coverage) if args.coverage else tasks(args.seed):
        if any(word in task.name for word in args.only) and all(row["name"] != task.name for row in rows):
            rows.append(fit(task) | {"seed": args.seed})
            with path.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    if not rows:
        parser.error(f"no series' name holds any of {args.only}")
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
