"""Time pooled fits of simulated panels, each in a process of its own, and print the table of docs/panels.md.

python scripts/benchmark_panel.py linear counts --series 10 100 1000
python scripts/benchmark_panel.py returns --series 4 --rows 2000
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
import torch
from torch.distributions import HalfNormal, Normal, Poisson, Uniform

from torchtt_ssm import SequentialLearner, StateSpaceModel, as_panel


class Reverting(StateSpaceModel):
    """A stationary AR(1), seen through normal noise, as counts, or as the log variance of returns."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def prior(self):
        laws = {"level": Normal(0.0, 2.0), "keep": Uniform(0.0, 1.0), "size": HalfNormal(1.0)}
        return laws | ({"noise": HalfNormal(1.0)} if self.kind == "linear" else {})

    def initial(self, p):
        return Normal(p.level, p.size)

    def transition(self, x, p, step):
        return Normal(torch.lerp(p.level, x, p.keep), p.size * (1 - p.keep.square()).sqrt())

    def observation(self, x, p, step):
        if self.kind == "linear":
            return Normal(x, p.noise)
        return Poisson(x.exp()) if self.kind == "counts" else Normal(0.0, (x / 2).exp())


def simulate(kind, series, rows, seed):
    generator, keep = np.random.default_rng(seed), 0.97 if kind == "returns" else 0.8
    shocks = generator.normal(size=(rows + 1, series))
    for t in range(1, rows + 1):
        shocks[t] = keep * shocks[t - 1] + (1 - keep**2) ** 0.5 * shocks[t]
    x, noise = 1.0 + 0.8 * shocks[1:], generator.normal(size=(rows, series))
    y = {"linear": x + 0.5 * noise, "counts": generator.poisson(np.exp(x)), "returns": np.exp(x / 2) * noise}[kind]
    return as_panel(list(y.T))


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(kind, series, rows, seed):
    torch.set_num_threads(1)
    panel, learner = simulate(kind, series, rows, seed), SequentialLearner(Reverting(kind), seed=seed, progress=False)
    idle, began = peak_mb(), time.process_time()
    posterior = learner.fit(panel)
    seconds, verdict = time.process_time() - began, posterior.verdict
    figures = f"{seconds:.1f} | {peak_mb() - idle:.0f} | {len(posterior.paths.theta)} | {verdict.ess:.2f}"
    return f"| {kind} | {series} × {rows} | {figures} | {verdict.evidence_gap:+.2f} | {verdict.reliable} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="+", choices=["linear", "counts", "returns"])
    parser.add_argument("--series", type=int, nargs="+", default=[10, 100, 1000])
    parser.add_argument("--rows", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(
        "| Model | Series × rows | CPU s | Added MB | Paths | Path ESS | Evidence gap | Reliable |\n" + "|---" * 8 + "|"
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for kind in args.kinds:
            for series in args.series:
                print(pool.apply(measure, (kind, series, args.rows, args.seed)), flush=True)


if __name__ == "__main__":
    main()
