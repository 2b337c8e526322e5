"""Fit some hundreds of small random models, and compare every row and the tail quantiles with exact grids.

    python scripts/sweep.py [--first 0] [--count 200] [--kinds gaussian train student counts]

Priors run from tight to vague and data from 1e-6 to 1e6, with offsets, diffuse starts, gaps, outliers and constant
series. The kind `train` is a Gaussian model that is kept from the Kalman filter. Exits 1 if a wrong row is called
settled, or a wrong final answer reliable.
"""

import argparse
import math
import time
import warnings
from typing import Any, NamedTuple

import exact_grid
import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import distributions as dist

from torchtt_ssm import InferenceError, SequentialLearner, StateSpaceModel

KINDS = ("gaussian", "train", "student", "counts")
STEPS, FREEDOM = 24, 4.0
MEAN_LIMIT, SD_LIMIT, EVIDENCE_LIMIT = 0.25, 0.25, 0.3  # in exact sds, relative, and in nats
TAIL, TAIL_LIMIT, TAIL_PATHS = 0.01, 0.005, 2048  # the exact mass beyond our 1% and 99% quantiles may be this far off


class Scale(NamedTuple):
    """A prior on a positive parameter, whose typical value is `size`."""

    family: str
    size: float
    shape: float

    def torch(self) -> dist.Distribution:
        return {
            "half-normal": lambda: dist.HalfNormal(self.size),
            "log-normal": lambda: dist.LogNormal(math.log(self.size), self.shape),
            "gamma": lambda: dist.Gamma(self.shape, self.shape / self.size),
            "inverse-gamma": lambda: dist.InverseGamma(self.shape, self.shape * self.size),
        }[self.family]()

    def scipy(self) -> Any:
        return {
            "half-normal": lambda: stats.halfnorm(scale=self.size),
            "log-normal": lambda: stats.lognorm(self.shape, scale=self.size),
            "gamma": lambda: stats.gamma(self.shape, scale=self.size / self.shape),
            "inverse-gamma": lambda: stats.invgamma(self.shape, scale=self.shape * self.size),
        }[self.family]()

    def axis(self, truth: float, spacing: float, most: int) -> np.ndarray:
        """It covers the prior, with the tail that holds its variance, and what the data may say."""
        law, far = self.scipy(), math.exp(2 * self.shape**2) if self.family == "log-normal" else 1.0
        low, high = min(law.ppf(1e-5), truth * 1e-3, law.ppf(1e-5) / 30), max(law.isf(1e-9) * far, truth * 30)
        return np.geomspace(low, high, min(int(math.log(high / low) / spacing), most))


class Case(StateSpaceModel):
    def __init__(self, seed: int) -> None:
        super().__init__()
        random, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        pick, linear = lambda *options: options[random.integers(len(options))], self.kind in KINDS[:2]
        self.decay, self.trouble = pick(1.0, 1.0, 0.8), pick("none", "gaps", "outliers", "both", "constant")
        self.decay = self.decay if linear else 1.0  # which could squeeze a state into one cell of the point masses
        unit = 1.0 if self.kind == "counts" else 10 ** random.uniform(-6, 6)
        self.centre = pick(-1.0, 1.0, 3.0, 6.0) if self.kind == "counts" else unit * pick(0.0, 0.0, 1e3, 1e6)
        self.truth = (pick(0.02, 0.1, 0.3), 1.0) if self.kind == "counts" else (unit * pick(0.02, 0.3, 2.0), unit)
        diffuse = pick(False, True)
        self.start = (-self.centre, 100 * unit + abs(self.centre)) if diffuse else (0.0, 2 * unit)

        def scale(truth: float, vague: bool) -> Scale:
            if self.trouble == "constant" and self.kind != "counts":  # any other posterior would collapse onto zero
                return Scale("inverse-gamma", truth, pick(5.0, 20.0))
            options = [Scale("log-normal", truth, 0.2), Scale("gamma", truth * pick(0.5, 2.0), 8.0)]
            if vague:
                options += [Scale("half-normal", truth * size, 1.0) for size in (1, 10, 1000 if linear else 30)]
                options += [Scale("log-normal", truth * pick(0.1, 10.0), pick(1.0, 2.0, 3.0) if linear else 1.0)]
            return pick(*options)

        self.scales = [scale(self.truth[0], True), *([] if self.kind == "counts" else [scale(unit, linear)])]
        x = [0.0]
        for shock in random.normal(0, self.truth[0], STEPS):
            x.append(self.decay * x[-1] + shock)
        if self.kind == "counts":
            self.y = random.poisson(np.exp(self.centre + np.array(x[1:]))).astype(float)
        else:
            self.y = x[1:] + unit * (random.normal(size=STEPS) if linear else random.standard_t(FREEDOM, STEPS))
        if self.trouble in ("outliers", "both"):
            rows = random.choice(STEPS, 2, replace=False)
            self.y[rows] += np.round(6 * np.sqrt(self.y[rows] + 1)) if self.kind == "counts" else unit * np.r_[8, -12]
        if self.trouble in ("gaps", "both"):
            self.y[random.random(STEPS) < 0.25] = np.nan
        if self.trouble == "constant":
            self.y[:] = self.y[0]

    def prior(self) -> dict[str, dist.Distribution]:
        return {name: scale.torch() for name, scale in zip(("drift", "noise"), self.scales, strict=False)}

    def initial(self, p: Any) -> dist.Distribution:
        return dist.Normal(self.centre + self.start[0], self.start[1])

    def transition(self, x: torch.Tensor, p: Any, step: Any) -> dist.Distribution:
        return dist.Normal(self.centre + self.decay * (x - self.centre), p.drift)

    def observation(self, x: torch.Tensor, p: Any, step: Any) -> dist.Distribution:
        if self.kind == "counts":
            return dist.Poisson(x.exp())
        return dist.StudentT(FREEDOM, x, p.noise) if self.kind == "student" else dist.Normal(x, p.noise)

    def exact(self) -> tuple[list[np.ndarray], exact_grid.Exact]:
        sizes = {"student": (80, 32), "counts": (100,)}.get(self.kind, (500, 500))
        axes = [
            scale.axis(truth, 0.04, most) for scale, truth, most in zip(self.scales, self.truth, sizes, strict=False)
        ]
        priors, unit, setting = [scale.scipy() for scale in self.scales], self.truth[1], (self.decay, self.start)
        reach = 8 * self.start[1] + abs(self.start[0]) + 8 * axes[0][-1]
        if self.kind == "counts":
            axes, priors, logs = [*axes, np.ones(1)], [*priors, None], np.log(self.y + 0.5) - self.centre
            width = max(0.08 / math.sqrt(np.nanmax(self.y) + 4), (np.nanmax(logs) - np.nanmin(logs)) / 400)
            edges = exact_grid.cells(np.nanmin(logs) - 30 * width, np.nanmax(logs) + 10 * width, width, reach)

            def law(y: float, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
                return y * (self.centre + x) - np.exp(np.minimum(self.centre + x, 300)) - math.lgamma(y + 1) + 0 * noise

            steps = exact_grid.point_mass(self.y, axes, *setting, edges, law)
        elif self.kind == "student":
            axes[1] = np.geomspace(priors[1].ppf(1e-6) / 4, priors[1].isf(1e-9) * 2, sizes[1])
            width = unit * (0.01 if self.trouble == "constant" else 0.06)
            edges = exact_grid.cells(np.nanmin(self.y) - 20 * width, np.nanmax(self.y) + 20 * width, width, reach)
            steps = exact_grid.point_mass(self.y, axes, *setting, edges, lambda y, *at: stats.t.logpdf(y, FREEDOM, *at))
        else:
            steps = exact_grid.kalman(self.y, axes, *setting)
        return axes, exact_grid.integrate(axes, priors, steps)


def judge(seed: int, device: str = "cpu") -> dict[str, Any]:
    case, began = Case(seed), time.process_time()
    settings = {"preconditioner": "conditional"} if case.kind == "train" else {}
    found: dict[str, Any] = {"seed": seed, "kind": case.kind, "trouble": case.trouble}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            learner = SequentialLearner(case, seed=seed, device=device, progress=False, **settings)
            posterior = learner.fit(case.y + (0.0 if case.kind == "counts" else case.centre))
    except InferenceError as error:
        return found | {"right": False, "wrong_settled": 0, "wrong_reliable": False, "worst": str(error)}
    found["seconds"] = round(time.process_time() - began, 1)
    (axes, exact), rows, count = case.exact(), posterior.history, len(case.scales)
    columns = [*range(count), 2]
    means = np.array([[*row.parameter_mean, row.state_mean[0] - case.centre] for row in rows])
    errors = np.c_[
        abs(means - exact.means[:, columns]) / exact.sds[:, columns] / MEAN_LIMIT,
        abs(np.array([row.parameter_sd + row.state_sd for row in rows]) / exact.sds[:, columns] - 1) / SD_LIMIT,
        abs([row.log_evidence for row in rows] - exact.log_evidence) / EVIDENCE_LIMIT,
    ]
    errors = np.nan_to_num(errors, nan=np.inf)
    wrong, settled = errors.max(1) > 1, np.array([row.settled for row in rows])
    draws = posterior.sample_paths(TAIL_PATHS, seed=1, sobol=True).parameters()
    ends = draws.quantile([TAIL, 1 - TAIL]).cpu().numpy().T
    levels = [exact_grid.cdf(axis, mass, pair) for pair, axis, mass in zip(ends, axes, exact.marginals, strict=False)]
    tails = abs(np.array(levels) - [TAIL, 1 - TAIL]).max() / TAIL_LIMIT
    final = abs(posterior.paths.parameters().mean.cpu().numpy() - exact.means[-1, :count]) / exact.sds[-1, :count]
    ending = max(
        tails, final.max() / MEAN_LIMIT, abs(posterior.paths.log_evidence - exact.log_evidence[-1]) / EVIDENCE_LIMIT
    )
    step, figure = np.unravel_index(errors.argmax(), errors.shape)
    return found | {
        "right": bool(not wrong.any() and ending <= 1 and posterior.verdict.reliable),
        "wrong_settled": int((wrong & settled).sum()),
        "wrong_reliable": bool(ending > 1 and posterior.verdict.reliable),
        "wrong": int(wrong.sum()),
        "unsettled": int((~settled).sum()),
        "ess": round(posterior.paths.ess, 3),
        "ending": round(float(ending), 2),
        "worst": f"{errors.max():.2f} of the limit at step {step + 1}, figure {figure}, error {rows[step].error:.2f}",
        "grid_edge": float(f"{exact.edge:.1g}"),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    args, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    for seed in range(args.first, args.first + args.count):
        if KINDS[seed % len(KINDS)] in args.kinds:
            rows.append(judge(seed))
            if not rows[-1]["right"]:
                print(rows[-1], flush=True)
    table = pd.DataFrame([{"wrong": 0, "unsettled": 0, "seconds": math.nan} | row for row in rows])
    totals = {key: (key, "sum") for key in ("right", "wrong_settled", "wrong_reliable", "wrong", "unsettled")}
    times = {"median_seconds": ("seconds", "median"), "most_seconds": ("seconds", "max")}
    print(table.groupby("kind").agg(fits=("seed", "size"), **totals, **times).to_string())
    return int(table.wrong_settled.any() or table.wrong_reliable.any())


if __name__ == "__main__":
    raise SystemExit(main())
