"""Fit some hundreds of small random models, and compare every row and the final answer with a reference.

    python scripts/sweep.py [--first 0] [--count 200] [--kinds gaussian train student counts]
    python scripts/sweep.py --wide --count 60 --cache runs/references

By default each model has a scalar state, and its reference is an exact grid, which also checks the tail quantiles.
Priors run from tight to vague and data from 1e-6 to 1e6, with offsets, diffuse starts, gaps, outliers and constant
series. The kind `train` is a Gaussian model that is kept from the Kalman filter.

The kinds `wide-0`, `wide-1` and `wide-2` have two to four states and that many parameters; see wide_models.py. Their
references are large bootstrap particle filters. A row is left out, and counted, if a standard error of its reference
is above a fifth of the limit.

Exits 1 if a wrong final answer is called reliable, if a wrong row of a scalar model is called settled, or if 1% or more
of the wide models' settled rows are wrong.
"""

import argparse
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import exact_grid
import numpy as np
import pandas as pd
import plain_particles
import torch
import wide_models
from scipy import stats
from torch import distributions as dist

from torchtt_ssm import InferenceError, Posterior, ReliabilityWarning, SequentialLearner, StateSpaceModel

KINDS = ("gaussian", "train", "student", "counts")
STEPS, FREEDOM = 24, 4.0
MEAN_LIMIT, SD_LIMIT, EVIDENCE_LIMIT = 0.25, 0.25, 0.3  # in exact sds, relative, and in nats
TAIL, TAIL_LIMIT, TAIL_PATHS = 0.01, 0.005, 2048  # the exact mass beyond our 1% and 99% quantiles may be this far off
PARTICLES, TINY_PARTICLES, TINY_STEPS = (10_000, 100_000), (1_000,), 3  # in each of a wide reference's filters
REFERENCE_LIMIT = 0.2  # the largest standard error of a reference, as a share of the limit on that figure
WRONG_SHARE = 0.01  # fewer than this share of the wide models' settled rows may be wrong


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


def in_limits(log_evidence: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Each row's errors as multiples of their limits: first the means, then the sds, and last the evidence."""
    errors = np.c_[abs(means) / MEAN_LIMIT, abs(sds) / SD_LIMIT, abs(log_evidence) / EVIDENCE_LIMIT]
    return np.nan_to_num(errors, nan=np.inf)


def fit(model: StateSpaceModel, y: np.ndarray, **settings: Any) -> tuple[Posterior | InferenceError, float]:
    """The posterior, or the error that ended the fit, and the CPU seconds used."""
    began = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = SequentialLearner(model, progress=False, **settings).fit(y)
    except InferenceError as error:
        result = error
    return result, round(time.process_time() - began, 1)


def failure(error: InferenceError, rows: int) -> dict[str, Any]:
    counts = {"rows": rows, "wrong": 0, "unsettled": rows, "wrong_settled": 0}
    return {"right": False, "reliable": False, "wrong_reliable": False, "worst": str(error)} | counts


def compare(
    posterior: Posterior, exact: plain_particles.Figures, judged: np.ndarray, ending: float, centre: float = 0.0
) -> dict[str, Any]:
    """Count the wrong and the unsettled rows. A row that the fit did not reach in its time is unsettled.

    Args:
        posterior: The fit.
        exact: The reference, whose columns are the parameters and then the state.
        judged: A mask of the rows whose reference is accurate enough.
        ending: The final answer's largest error, as a multiple of its limit.
        centre: The origin from which the reference measures the state.
    """
    rows, reliable = posterior.history, posterior.verdict.reliable
    log_evidence, means, sds, usable = (values[: len(rows)] for values in (*exact, judged))
    errors = in_limits(
        [row.log_evidence for row in rows] - log_evidence,
        (np.array([[*row.parameter_mean, *np.subtract(row.state_mean, centre)] for row in rows]) - means) / sds,
        np.array([row.parameter_sd + row.state_sd for row in rows]) / sds - 1,
    )
    errors[~usable] = 0
    wrong, settled = errors.max(1) > 1, usable & [row.settled for row in rows]
    step, figure = np.unravel_index(errors.argmax(), errors.shape)
    return {
        "right": bool(not wrong.any() and ending <= 1 and reliable),
        "reliable": reliable,
        "wrong_settled": int((wrong & settled).sum()),
        "wrong_reliable": bool(ending > 1 and reliable),
        "rows": int(judged.sum()),
        "wrong": int(wrong.sum()),
        "unsettled": int(judged.sum() - settled.sum()),
        "ess": round(posterior.paths.ess, 3),
        "ending": round(float(ending), 2),
        "worst": f"{errors.max():.2f} of the limit at step {step + 1}, figure {figure}, error {rows[step].error:.2f}",
    }


def final_error(posterior: Posterior, exact: plain_particles.Figures, states: bool = False) -> float:
    """The paths' largest error over its limit: in the evidence, the parameters' means and perhaps the last state's."""
    paths = posterior.paths
    parts = [paths.parameters(), *([paths.smoothing(len(exact.means))] if states else [])]
    means = torch.cat([part.mean for part in parts]).cpu().numpy()
    off = (means - exact.means[-1, : len(means)]) / exact.sds[-1, : len(means)]
    return float(in_limits(paths.log_evidence - exact.log_evidence[-1:], off[None], np.zeros(1)).max())


def judge(seed: int, device: str = "cpu", max_seconds: float | None = None) -> dict[str, Any]:
    """Fit the scalar model of a seed, and compare it with its grid."""
    case = Case(seed)
    settings = {"preconditioner": "conditional"} if case.kind == "train" else {}
    y = case.y + (0.0 if case.kind == "counts" else case.centre)
    posterior, seconds = fit(case, y, seed=seed, device=device, max_seconds=max_seconds, **settings)
    found = {"seed": seed, "kind": case.kind, "trouble": case.trouble, "seconds": seconds}
    if isinstance(posterior, InferenceError):
        return found | failure(posterior, STEPS)
    (axes, grid), columns = case.exact(), [*range(len(case.scales)), 2]
    exact = plain_particles.Figures(grid.log_evidence, grid.means[:, columns], grid.sds[:, columns])
    ending, excused = 0.0, False
    if len(posterior.history) == STEPS:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", ReliabilityWarning)
            draws = posterior.sample_paths(TAIL_PATHS, seed=1, sobol=True).parameters()
        ends = draws.quantile([TAIL, 1 - TAIL]).cpu().numpy().T
        levels = [exact_grid.cdf(*each) for each in zip(axes, grid.marginals, ends, strict=False)]
        tails, means = abs(np.array(levels) - [TAIL, 1 - TAIL]).max() / TAIL_LIMIT, final_error(posterior, exact)
        ending, excused = max(tails, means), means <= 1 and any(one.category is ReliabilityWarning for one in warned)
    found |= compare(posterior, exact, np.ones(STEPS, bool), ending, case.centre)
    found["wrong_reliable"] &= not excused  # tails from draws that came with a warning were not called reliable
    return found | {"grid_edge": float(f"{grid.edge:.1g}")}


def judge_wide(seed: int, args: argparse.Namespace) -> dict[str, Any]:
    """Fit the wide model of a seed, and compare it with bootstrap filters where these are accurate enough."""
    series, began = wide_models.Series(seed, TINY_STEPS if args.tiny else None), time.process_time()
    exact, errors = plain_particles.reference(series, TINY_PARTICLES if args.tiny else PARTICLES, cache=args.cache)
    judged = in_limits(*errors).max(1) <= REFERENCE_LIMIT
    found = {"seed": seed, "kind": series.kind, "model": series.describe(), "trouble": series.trouble}
    found |= {"rows": int(judged.sum()), "left_out": int((~judged).sum()), "endings_left_out": int(not judged[-1])}
    found["reference_seconds"] = round(time.process_time() - began, 1)
    if args.references_only:
        return found
    posterior, found["seconds"] = fit(wide_models.Model(series), series.y, seed=seed, max_seconds=args.max_seconds)
    if isinstance(posterior, InferenceError):
        return found | failure(posterior, found["rows"])
    finished = len(posterior.history) == len(series.y)
    ending = final_error(posterior, exact, states=True) if finished and judged[-1] else 0.0
    return found | compare(posterior, exact, judged, ending)


def report(table: pd.DataFrame) -> pd.DataFrame:
    """One column for each kind, and one for the wide kinds together. `rows` counts the rows that were judged."""
    table = pd.concat([table, table[table.kind.isin(wide_models.KINDS)].assign(kind="wide-all")])
    counts = ["right", "reliable", "wrong_reliable", "endings_left_out"]
    counts += ["rows", "left_out", "wrong", "unsettled", "wrong_settled"]
    groups = table.groupby("kind")
    totals = groups[[key for key in counts if key in table]].sum().astype(int)
    totals.insert(0, "fits", groups.size())
    if "unsettled" in totals:
        totals["percent_settled"] = 100 * (totals.rows - totals.unsettled) / totals.rows
        totals["percent_of_settled_wrong"] = 100 * totals.wrong_settled / (totals.rows - totals.unsettled)
    for key in ("seconds", "reference_seconds"):
        if key in table:
            totals[f"median_{key}"], totals[f"most_{key}"] = groups[key].median(), groups[key].max()
    return totals.T


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="a seed has one scalar model and one wide model")
    parser.add_argument("--kinds", nargs="+", choices=KINDS + wide_models.KINDS, default=KINDS)
    parser.add_argument("--wide", dest="kinds", action="store_const", const=wide_models.KINDS, help="all wide kinds")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the wide models' references in this folder")
    parser.add_argument("--references-only", action="store_true", help="make the wide references, and fit nothing")
    parser.add_argument("--max-seconds", type=float, help="the learner's limit on the wall time of each fit")
    parser.add_argument("--tiny", action="store_true", help="give wide models three steps and small references")
    args, rows = parser.parse_args(arguments), []
    torch.set_num_threads(1)
    for seed in range(args.first, args.first + args.count):
        found = []
        if KINDS[seed % len(KINDS)] in args.kinds and not args.references_only:
            found.append(judge(seed, max_seconds=args.max_seconds))
        if wide_models.KINDS[seed % len(wide_models.KINDS)] in args.kinds:
            found.append(judge_wide(seed, args))
        rows += found
        for row in found:
            if not row.get("right", True):
                print(row, flush=True)
    if not rows:
        parser.error("these seeds have no model of these kinds; --references-only needs a wide kind")
    table = pd.DataFrame(rows)
    print(report(table).to_string(float_format=lambda value: f"{round(value, 2):g}"))
    if args.references_only:
        return 0
    wide, scalar = table[table.kind.isin(wide_models.KINDS)], table[table.kind.isin(KINDS)]
    too_many = wide.wrong_settled.sum() >= WRONG_SHARE * max((wide.rows - wide.unsettled).sum(), 1)
    return int(table.wrong_reliable.any() or scalar.wrong_settled.any() or too_many)


if __name__ == "__main__":
    raise SystemExit(main())
