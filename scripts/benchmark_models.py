"""Time whole fits on one CPU thread, beside NumPyro's NUTS where it has a baseline. Prints a Markdown table.

    pip install '.[nuts]'
    python scripts/benchmark_models.py
    python scripts/benchmark_models.py growth switching counts student fourier lorenz sv_long

The series come with statsmodels or are simulated. Times are CPU seconds, without imports. `nuts_baseline.py` has the
models for NUTS. Only the first five cases have one, and the others need no NumPyro.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from statsmodels.datasets import co2, nile, sunspots
from torch import Tensor
from torch.distributions import HalfNormal, Normal, Uniform

from torchtt_ssm import SequentialLearner, StateSpaceModel
from torchtt_ssm.models import ARMA, Growth, PredatorPrey, StochasticVolatility, Structural, Switching

ONE_THREAD = {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
OURS = ["Case", "Steps", "Parameters", "Filter", "CPU s", "Effective draws", "Evidence gap", "Reliable"]
THEIRS = ["NUTS, CPU s", "Its effective draws", "Its divergences", "Gap of the means"]


class Lorenz(StateSpaceModel):
    """Lorenz's chaotic system of 1963, moved by ten Euler steps and then by noise. One coordinate is observed."""

    def prior(self) -> dict[str, Any]:
        return {"sigma": Uniform(5.0, 15.0), "rho": Uniform(20.0, 35.0), "beta": Uniform(1.0, 4.0)}

    def initial(self, p: Any) -> Normal:
        return Normal(torch.tensor([-5.0, -5.0, 22.0]), 2.0)

    def transition(self, x: Tensor, p: Any, step: Any) -> Normal:
        a, b, c = x.split(1, 1)
        for _ in range(10):
            a, b, c = a + 0.01 * p.sigma * (b - a), b + 0.01 * (a * (p.rho - c) - b), c + 0.01 * (a * b - p.beta * c)
        return Normal(torch.cat([a, b, c], 1), 0.5)

    def observation(self, x: Tensor, p: Any, step: Any) -> Normal:
        return Normal(x[:, :1], 1.0)


class Fourier(StateSpaceModel):
    """A wandering level beside a fixed yearly pattern of weeks. With its 22 coefficients it has the most parameters."""

    def prior(self) -> dict[str, Any]:
        return {"drift": HalfNormal(0.3), "noise": HalfNormal(1.0), "pattern": Normal(torch.zeros(22), 1.0)}

    def initial(self, p: Any) -> Normal:
        return Normal(0.0, 3.0)

    def transition(self, x: Tensor, p: Any, step: Any) -> Normal:
        return Normal(x, p.drift)

    def observation(self, x: Tensor, p: Any, step: Any) -> Normal:
        angles = 2 * torch.pi * step.t / 52 * torch.arange(1, 12)
        return Normal(x + (p.pattern * torch.cat([angles.sin(), angles.cos()])).sum(1, keepdim=True), p.noise)


class Case(NamedTuple):
    model: StateSpaceModel
    series: Callable[[], Any]  # (T,) or (T, n)


def simulated(model: StateSpaceModel, steps: int, **parameters: Any) -> Case:
    return Case(model, lambda: model.simulate(steps, parameters=parameters).observations)


def seasonal(observe: Callable[[np.random.Generator, np.ndarray], np.ndarray]) -> np.ndarray:
    """What `observe` draws from sixteen years of a monthly season about a wandering level."""
    random, months = np.random.default_rng(0), np.arange(192)
    return observe(random, 3 + random.normal(0, 0.03, 192).cumsum() + 0.3 * np.sin(months * np.pi / 6))


WITH_NUTS = {
    "nile": Case(Structural(), lambda: nile.load_pandas().data["volume"]),
    "sunspots": Case(ARMA(2, 1), lambda: sunspots.load_pandas().data["SUNACTIVITY"]),
    "co2": Case(
        Structural(slope=True, period=12, harmonics=2), lambda: co2.load_pandas().data.resample("MS").mean()["1986":]
    ),
    "sv": simulated(StochasticVolatility(), 1000, gamma=0.6, beta=0.4),
    "predator_prey": simulated(PredatorPrey(), 20, r=0.6, K=114.0, a=25.0, s=0.3, u=0.5, v=0.5),
}
CASES = WITH_NUTS | {
    "growth": simulated(Growth(), 100, q=3.0, r=1.0),
    "switching": simulated(Switching(switch="mean"), 200, mean=0.0, sd=1.0, stay=[0.9, 0.8], gap=3.0),
    "counts": Case(
        Structural(period=12, family="poisson"), lambda: seasonal(lambda random, x: random.poisson(np.exp(x)))
    ),
    "student": Case(
        Structural(period=12, family="student"),
        lambda: seasonal(lambda random, x: x + 0.1 * random.standard_t(3, len(x))),
    ),
    "fourier": simulated(Fourier(), 208, drift=0.1, noise=0.5),
    "lorenz": simulated(Lorenz(), 100, sigma=10.0, rho=28.0, beta=8 / 3),
    "sv_long": simulated(StochasticVolatility(), 10_000, gamma=0.6, beta=0.4),
}


def nuts(name: str, y: np.ndarray, python: str, seed: int) -> dict[str, Any]:
    """What `nuts_baseline.py` reports, when the interpreter `python` runs it."""
    command = [python, str(Path(__file__).with_name("nuts_baseline.py")), name, str(seed)]
    done = subprocess.run(
        command, input=json.dumps(y.tolist()), env=os.environ | ONE_THREAD, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(
            f"NUTS failed. It needs the extra nuts, or --nuts-python; --no-nuts leaves it out.\n{done.stderr[-2000:]}"
        )
    return json.loads(done.stdout.splitlines()[-1])


def measure(name: str, python: str | None, seed: int) -> list[Any]:
    """The cells of one row. The gap is the largest difference of a parameter's two means, in its sds under NUTS."""
    y = np.asarray(CASES[name].series(), float)
    y = y.reshape(len(y), -1)
    began = time.process_time()
    posterior = SequentialLearner(CASES[name].model, device="cpu", seed=seed, progress=False).fit(y)
    seconds, means, paths = time.process_time() - began, posterior.to_pandas("parameters")["mean"], posterior.paths
    cells = [f"`{name}`", len(y), len(means), f"`{posterior.history[-1].filter}`", f"{seconds:.1f}"]
    cells += [round(paths.ess * len(paths.theta)), f"{posterior.verdict.evidence_gap:+.2f}"]
    cells.append("yes" if posterior.verdict.reliable else "no")
    if python is None:
        return cells
    if name not in WITH_NUTS:
        return cells + [""] * len(THEIRS)
    found = nuts(name, y, python, seed)
    gap = max(abs(means[key] - mean) / sd for key, (mean, sd) in found["moments"].items())
    return [*cells, f"{found['seconds']:.1f}", round(found["effective"]), found["divergences"], f"{gap:.2f}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default the first five")
    parser.add_argument("--nuts-python", default=sys.executable, help="the interpreter that has NumPyro")
    parser.add_argument("--no-nuts", action="store_true", help="time this library alone")
    parser.add_argument("--seed", type=int, default=0, help="of both methods; the series stay the same")
    args = parser.parse_args(arguments)
    names = args.cases or list(WITH_NUTS)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    python = None if args.no_nuts or not set(names) & set(WITH_NUTS) else args.nuts_python
    header = OURS + (THEIRS if python else [])
    print(f"| {' | '.join(header)} |\n" + "|---" * len(header) + "|")
    for name in names:
        print(f"| {' | '.join(map(str, measure(name, python, args.seed)))} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
