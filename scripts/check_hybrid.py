"""Run train_hybrid.py on simulated drifts, and judge it by a point-mass filter. Prints a Markdown table.

    python scripts/check_hybrid.py --out runs/drifts

The share of the gap is (hybrid - linear) / (true - linear) in test log-likelihood, where the linear model
x_t = a x_{t-1} + b + q e_t is fitted to the training series by maximum likelihood. It needs SciPy.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize

from torchtt_ssm.models.transitions import ResidualTransition

Drift = Callable[[np.ndarray], np.ndarray]

Q, R = 0.6, 0.4
DRIFTS: dict[str, Drift] = {
    "bump": lambda x: 0.7 * x + 3.5 * np.exp(-(x**2)) - 1.2,
    "tent": lambda x: 0.7 * x + 2.0 - 1.5 * np.minimum(np.abs(x), 3.0),
    "step": lambda x: 0.7 * x - 2.2 * np.tanh(3 * x),
}
GRID = np.linspace(-15, 15, 601)


def simulate(drift: Drift, steps: int, random: np.random.Generator) -> np.ndarray:
    x = [random.normal(size=1)]
    for _ in range(steps):
        x.append(drift(x[-1]) + Q * random.normal())
    return np.concatenate(x[1:]) + R * random.normal(size=steps)


def log_likelihood(y: np.ndarray, drift: Drift, q: float, r: float) -> float:
    """By a point-mass filter, which shares no code with the library."""

    def normal(residual: np.ndarray, sd: float) -> np.ndarray:
        return np.exp(-0.5 * np.minimum((residual / sd) ** 2, 500)) / (sd * np.sqrt(2 * np.pi))

    width = GRID[1] - GRID[0]
    kernel, mass, total = normal(GRID[:, None] - drift(GRID), q) * width, normal(GRID, 1.0) * width, 0.0
    for value in y:
        mass = kernel @ mass * normal(value - GRID, r)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


def linear_log_likelihood(weights: np.ndarray, y: np.ndarray) -> float:
    a, b, q, r = weights.tolist()
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y.tolist():
        mean, variance = a * mean + b, a * a * variance + q * q
        spread = variance + r * r
        total -= ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * r * r / spread
    return total


def learned_drift(path: Path) -> Drift:
    law = ResidualTransition(1, hidden=(24, 24)).double().requires_grad_(False)
    law.load_state_dict(torch.load(path))
    return lambda x: 0.7 * x + law.network(torch.from_numpy(x)[:, None])[:, 0].numpy()


def check(name: str, folder: Path, steps: int, seed: int) -> str:
    random = np.random.default_rng(seed)
    train, test = (simulate(DRIFTS[name], steps, random) for _ in range(2))
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, str(Path(__file__).with_name("train_hybrid.py")), f"--out={folder}"]
    for flag, y in (("train", train), ("test", test)):
        np.savetxt(folder / f"{flag}.csv", y, header="y", comments="")
        command.append(f"--{flag}={folder / flag}.csv")
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])
    fits = [minimize(lambda w: -linear_log_likelihood(w, train), [a, 0.0, 1.0, 0.5]) for a in (-0.5, 0.5)]
    linear = linear_log_likelihood(min(fits, key=lambda fit: fit.fun).x, test)
    true, hybrid = log_likelihood(test, DRIFTS[name], Q, R), found["test_log_likelihood"]
    again = log_likelihood(test, learned_drift(folder / "network.pt"), found["q"], found["r"])
    return (
        f"| {name} | {linear:.1f} | {true:.1f} | {hybrid:.2f} | {again:.2f} | {(hybrid - linear) / (true - linear):.1%}"
        f" | {found['q']:.2f}, {found['r']:.2f} | {found['reliable']} | {found['cpu_seconds']:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--drifts", nargs="+", choices=list(DRIFTS), default=list(DRIFTS))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Drift | Linear | True | Hybrid | Hybrid, by point masses | Gap closed | q, r | Reliable | CPU s |")
    print("|---" * 9 + "|")
    for name in options.drifts:
        print(check(name, options.out / name, options.steps, options.seed), flush=True)


if __name__ == "__main__":
    main()
