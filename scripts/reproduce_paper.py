"""The experiments of section 6 of Zhao and Cui, on simulated series. Writes figures and table.md to OUT.

    python scripts/reproduce_paper.py --quick --out runs/paper
    python scripts/reproduce_paper.py --out runs/paper --prices FILE --column Close

Each posterior is the online one, without refinement. With --docs PAGE, the table also replaces the one in PAGE.
"""

import argparse
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchtt_ssm import DataOptions, Posterior, SequentialLearner, StateSpaceModel, read_series
from torchtt_ssm.inference.states.gaussian.kalman import KalmanFilter
from torchtt_ssm.learning.reference import ReferenceErrors, TrueError
from torchtt_ssm.models import SIR, Kalman, Parameters, PredatorPrey, Step, StochasticVolatility, VolatilityOfReturns
from torchtt_ssm.models.contract import Prior
from torchtt_ssm.results.posterior import estimate_of
from torchtt_ssm.transport.weights import log_mean, systematic

Row = tuple[str, str, str, str]  # the experiment, the quantity, our figure and the paper's
A, D = 0.8, 0.5
PREY = {"r": 0.6, "K": 114.0, "a": 25.0, "s": 0.3, "u": 0.5, "v": 0.5}
PARTICLES = 500


@dataclass(frozen=True)
class Plan:
    kalman_steps: int
    kalman_ranks: tuple[int, int, int]
    kalman_sizes: tuple[int, int, int]  # the middle rank and the middle size are the ones held fixed
    volatility_steps: int
    volatility_ranks: tuple[int, ...]
    sir_steps: int
    sir_ranks: tuple[int, ...]
    prey_seeds: int
    repeats: int


QUICK = Plan(15, (5, 10, 20), (6, 8, 12), 150, (5, 10), 6, (3, 6), 1, 10)
FULL = Plan(50, (6, 12, 24), (6, 10, 14), 1000, (5, 10), 20, (5, 10), 7, 30)


@dataclass(frozen=True)
class Result:
    posteriors: dict[int, Posterior]  # at a few steps, the last among them
    ess: dict[int, float]  # of paths, at those steps
    errors: list[TrueError]

    @property
    def last(self) -> Posterior:
        return self.posteriors[max(self.posteriors)]

    @property
    def last_ess(self) -> float:
        return self.ess[max(self.posteriors)]

    def worst(self, field: str) -> float:
        return max(getattr(error, field) for error in self.errors)


def learn(model: StateSpaceModel, y: Any, *, exact: bool = False, **settings: Any) -> Result:
    reference, posteriors = ReferenceErrors(), {}
    learner = SequentialLearner(model, device="cpu", callbacks=[reference] * exact, **settings)
    for t, row in enumerate(y, 1):
        learner.update(row)
        if t % math.ceil(len(y) / 5) == 0 or t == len(y):
            posteriors[t] = learner.posterior
    ess = {t: posterior.paths.ess for t, posterior in posteriors.items() if settings.get("algorithm") != "basic"}
    print(
        type(model).__name__, settings, f"{sum(step.seconds for step in learner.posterior.history):.0f} s", flush=True
    )
    return Result(posteriors, ess, reference.history)


def linear(rank: int, size: int) -> dict[str, Any]:
    return {"preconditioner": "linear", "rank": rank, "basis_size": size}


def listed(values: Any, form: str = ".2f") -> str:
    return ", ".join(format(value, form) for value in values)


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_ess(axes: Axes, results: dict[str, Result], title: str = "Path ESS") -> None:
    for label, result in results.items():
        axes.plot(list(result.ess), list(result.ess.values()), "o-", label=label)
    axes.set(title=title, xlabel="t", ylim=(0, 1.03))
    axes.legend(fontsize="small", framealpha=0.5)


def draw_errors(axes: Axes, results: dict[str, Result], field: str, title: str) -> None:
    for label, result in results.items():
        axes.semilogy([error.t for error in result.errors], [getattr(e, field) for e in result.errors], label=label)
    axes.set(title=title, xlabel="t")
    axes.legend(fontsize="small", framealpha=0.5)


def draw_path(axes: Axes, posterior: Posterior, truth: Tensor | None, column: int, title: str) -> None:
    low, middle, high = posterior.smoothing().quantile([0.05, 0.5, 0.95])[..., column]
    axes.fill_between(range(len(low)), low, high, alpha=0.3, label="5% to 95%")
    axes.plot(middle, color="black", linewidth=1, label="median")
    if truth is not None:
        axes.plot(truth[:, column], color="tab:red", linewidth=0.8, label="truth")
    axes.set(title=title, xlabel="t")
    axes.legend(fontsize="small", framealpha=0.5)


def draw_contours(axes: Axes, posterior: Posterior, low: float, high: float, exact: bool = False) -> None:
    """The train's density of two parameters; with `exact`, over the true one in grey."""
    line = torch.linspace(low, high, 122, dtype=torch.float64)[1:-1]
    theta, problem = torch.cartesian_prod(line, line), estimate_of(posterior).problem
    density = posterior.log_prob(theta).softmax(0).view(len(line), -1).T
    levels = float(density.max()) * np.array([0.02, 0.2, 0.5, 0.8])
    if exact:
        with problem.model.context():
            kalman = KalmanFilter.start(problem, theta).through(problem, problem.data[: posterior.t])
        truth = kalman.log_likelihood.softmax(0).view_as(density).T  # the prior is flat
        axes.contour(line, line, truth, levels, colors="silver", linewidths=5)
    axes.contour(line, line, density, levels, colors="tab:blue", linewidths=1)
    axes.set(xlabel=posterior.parameter_names[0], ylabel=posterior.parameter_names[1])


def kalman_sweeps(plan: Plan, out: Path) -> Iterator[Row]:
    ranks, sizes, model = plan.kalman_ranks, plan.kalman_sizes, Kalman()
    y = model.simulate(50, parameters={"a": A, "d": D}).observations
    default, y, rank, size = learn(model, y, exact=True), y[: plan.kalman_steps], ranks[1], sizes[1]
    basic = {f"rank {r}": learn(model, y, exact=True, algorithm="basic", **linear(r, size)) for r in ranks}
    by_rank = {f"rank {r}": learn(model, y, exact=True, **linear(r, size)) for r in ranks}
    middle = by_rank[f"rank {rank}"]
    by_size = {f"size {n}": middle if n == size else learn(model, y, exact=True, **linear(rank, n)) for n in sizes}
    tempered = learn(model, y, exact=True, preconditioner="tempered", rank=rank, basis_size=size)
    maps = {f"linear, rank {r}": by_rank[f"rank {r}"] for r in ranks[1:]}
    maps |= {f"tempered, rank {rank}": tempered, "default": default}

    figure, axes = panels(2, 3)
    draw_errors(axes[0], basic, "relative_l1", "Algorithm 1: relative L1 error")
    draw_errors(axes[1], by_rank, "relative_l1", "Algorithm 2: relative L1 error")
    axes[1].sharey(axes[0])
    axes[0].set_ylim(1e-2, 2)
    draw_errors(axes[2], by_size, "hellinger", f"Algorithm 2 at rank {rank}: Hellinger distance")
    draw_errors(axes[3], maps, "hellinger", "Preconditioners: Hellinger distance")
    draw_ess(axes[4], maps)
    draw_ess(axes[5], by_rank | by_size, "Path ESS by rank and basis size")
    figure.savefig(out / "kalman_errors.png")
    figure, axes = panels(2, 3)
    for row, label in enumerate([f"linear, rank {ranks[2]}", "default"]):
        for panel, (t, posterior) in zip(axes[3 * row :], list(maps[label].posteriors.items())[::2], strict=False):
            draw_contours(panel, posterior, 0.4, 1.0, exact=True)
            panel.set_title(f"{label}, t = {t}; exact in grey")
    figure.savefig(out / "kalman_contours.png")

    name = f"Kalman, {len(y)} steps"
    for algorithm, results, paper in ((1, basic, "falls with rank"), (2, by_rank, "falls, and is below Algorithm 1's")):
        means = [statistics.fmean(error.relative_l1 for error in result.errors) for result in results.values()]
        yield name, f"Algorithm {algorithm}: mean L1 error at ranks {listed(ranks, 'd')}", listed(means, ".3f"), paper
    worst = listed((result.worst("hellinger") for result in by_size.values()), ".3f")
    yield name, f"Linear, rank {rank}: largest Hellinger at sizes {listed(sizes, 'd')}", worst, "size matters little"
    published = ["worse at rank 15", "0.05; 0.80 at rank 30", "0.05; 0.80 at rank 15", ""]
    for (label, result), paper in zip(maps.items(), published, strict=True):
        ours = f"{result.worst('hellinger'):.3f}; {result.last_ess:.2f}"
        yield f"Kalman, {result.last.t} steps", f"{label.capitalize()}: largest Hellinger; path ESS", ours, paper
    yield from sobol_gain(default.last, 3 * plan.repeats)


def sobol_gain(posterior: Posterior, repeats: int) -> Iterator[Row]:
    def variances(sobol: bool) -> list[float]:
        draws = (posterior.sample_paths(512, seed=seed, sobol=sobol) for seed in range(repeats))
        estimates = [(p.parameters().mean, p.smoothing().mean, torch.tensor(p.log_evidence).double()) for p in draws]
        return [float(torch.stack(part).var(0).mean()) for part in zip(*estimates, strict=True)]

    gains = [plain / sobol for plain, sobol in zip(variances(False), variances(True), strict=True)]
    quantity = "Random over Sobol variance, 512 paths: parameter means, state means, log evidence"
    yield f"Kalman, {posterior.t} steps", quantity, listed(gains, ".1f"), "future work"


class KnownKalman(Kalman):
    def prior(self) -> Prior:
        return {}

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(math.sqrt(1 - A**2) * x, A)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x @ self.matrix.T, D)


def bootstrap_evidence(model: StateSpaceModel, y: Tensor) -> float:
    p, total = Parameters({}), 0.0
    x = model.initial(p).sample((PARTICLES,))
    for t, row in enumerate(y, 1):
        x = model.transition(x, p, Step(t, t)).sample()
        log_weights = model.observation(x, p, Step(t, t)).log_prob(row).sum(1)
        total, x = total + float(log_mean(log_weights)), x[systematic(log_weights.softmax(0), PARTICLES)]
    return total


def particle_filter(plan: Plan, out: Path) -> Iterator[Row]:
    model, ours = KnownKalman(), []
    y = model.simulate(plan.kalman_steps).observations
    for seed in range(plan.repeats):
        learner = SequentialLearner(model, device="cpu", seed=seed, particles=PARTICLES)
        ours.append([learner.update(row) for row in y][-1].particle_log_evidence)
    problem = estimate_of(learner.posterior).problem
    with problem.model.context():
        exact = float(KalmanFilter.start(problem, y.new_zeros(1, 0)).through(problem, problem.data).log_likelihood)
    bootstrap = [bootstrap_evidence(model, y) for _ in range(10 * plan.repeats)]
    name, spread = f"Kalman, {len(y)} steps, known parameters", statistics.variance(ours)
    error = f"{statistics.fmean(ours) - exact:.3f} ± {math.sqrt(spread / len(ours)):.3f}"
    yield name, f"Algorithm 3, {PARTICLES} particles: error of the mean log evidence", error, ""
    yield name, "Its variance over a bootstrap filter's", f"{spread / statistics.variance(bootstrap):.3f}", ""


def by_ranks(model: StateSpaceModel, y: Any, ranks: Sequence[int], size: int) -> dict[str, Result]:
    return {f"linear, rank {rank}": learn(model, y, **linear(rank, size)) for rank in ranks}


def ess_row(name: str, results: dict[str, Result], paper: str) -> Row:
    steps, ess = next(iter(results.values())).last.t, [result.last_ess for result in results.values()]
    return f"{name}, {steps} steps", f"Path ESS: {'; '.join(results)}", listed(ess), paper


def volatility(plan: Plan, out: Path) -> Iterator[Row]:
    model = StochasticVolatility()
    truth = model.simulate(plan.volatility_steps, parameters={"gamma": 0.6, "beta": 0.4})
    results = by_ranks(model, truth.observations, plan.volatility_ranks, 12)
    paper, results["default"] = list(results.values())[-1], learn(model, truth.observations)
    figure, axes = panels(2, 3)
    draw_ess(axes[0], results)
    draw_path(axes[1], paper.last, truth.states, 0, "Log variance")
    mean, sd = np.array([(step.parameter_mean[0], step.parameter_sd[0]) for step in paper.last.history]).T
    axes[2].fill_between(range(1, len(mean) + 1), mean - 2 * sd, mean + 2 * sd, alpha=0.3)
    axes[2].plot(range(1, len(mean) + 1), mean, color="black")
    axes[2].axhline(0.6, color="tab:red")
    axes[2].set(title="gamma: mean, two sds and truth", xlabel="t")
    for panel, (t, posterior) in zip(axes[3:], list(paper.posteriors.items())[::2], strict=True):
        draw_contours(panel, posterior, 0.1, 0.9)
        panel.plot(0.6, 0.4, "+", color="tab:red")
        panel.set_title(f"t = {t}")
    figure.savefig(out / "volatility.png")
    yield ess_row("Volatility", results, "above 0.20 at rank 5, nearly 1 at rank 10")


def epidemic(plan: Plan, out: Path) -> Iterator[Row]:
    truth = SIR().simulate(plan.sir_steps)
    results = by_ranks(SIR(), truth.observations, plan.sir_ranks, 5)
    figure, axes = panels(1, 3)
    draw_ess(axes[0], results)
    for column, title in enumerate(["Susceptible in region 1", "Infectious in region 1"]):
        draw_path(axes[1 + column], list(results.values())[-1].last, truth.states, column, title)
    figure.savefig(out / "sir.png")
    yield ess_row("SIR", results, "needs ranks above 20")


def predator_prey(plan: Plan, out: Path) -> Iterator[Row]:
    truth, results = PredatorPrey().simulate(20, parameters=PREY), {}
    for kind in ("linear", "tempered"):
        settings: dict[str, Any] = {"preconditioner": kind, "rank": 10, "basis_size": 8}
        runs = [learn(PredatorPrey(), truth.observations, seed=seed, **settings) for seed in range(plan.prey_seeds)]
        medians = {t: statistics.median(run.ess[t] for run in runs) for t in runs[0].ess}
        results[f"{kind}, rank 10"] = replace(runs[0], ess=medians)
    figure, axes = panels(1, 3)
    draw_ess(axes[0], results)
    for column, title in enumerate(["Prey", "Predators"]):
        draw_path(axes[1 + column], results["tempered, rank 10"].last, truth.states, column, title)
    figure.savefig(out / "predator_prey.png")
    for (label, result), paper in zip(results.items(), ("falls quickly", "0.40 at step 20, at rank 20"), strict=True):
        quantity = f"{label.capitalize()}: path ESS at steps {listed(result.ess, 'd')}, median of {plan.prey_seeds}"
        yield "Predator and prey, 20 steps", quantity, listed(result.ess.values()), paper


class ScaledReturns(VolatilityOfReturns):
    """In the paper's coordinates: the state and log beta are divided by sigma, which removes a funnel."""

    def prior(self) -> Prior:
        prior = dict(super().prior())
        return {"gamma": prior["gamma"], "sigma": prior["sigma"], "level": Normal(0.0, self.precision**-0.5)}

    def noise(self, p: Parameters) -> float:
        return 1.0

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(0.0, (p.sigma * (p.level + x / 2)).exp())


def returns(plan: Plan, out: Path, y: np.ndarray) -> Iterator[Row]:
    y = y[-plan.volatility_steps :] if plan is QUICK else y
    results = by_ranks(ScaledReturns(), y, plan.volatility_ranks[-1:], 12)
    results["default"] = learn(VolatilityOfReturns(), y)
    figure, axes = panels(1, 3)
    draw_ess(axes[0], results)
    axes[1].plot(y, linewidth=0.6)
    axes[1].set(title="Standardised returns", xlabel="t")
    draw_path(axes[2], results["default"].last, None, 0, "Log variance")
    figure.savefig(out / "returns.png")
    results["default"].last.plot("corner").savefig(out / "returns_parameters.png")
    yield ess_row("Returns", results, "0.70 at rank 20")


def main() -> None:
    experiments = {f.__name__: f for f in (kalman_sweeps, particle_filter, volatility, epidemic, predator_prey)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--quick", action="store_true", help="shorter series, lower ranks and fewer repeats")
    parser.add_argument("--only", nargs="*", choices=experiments, default=experiments, help="some of the experiments")
    parser.add_argument("--prices", help="a file of daily prices")
    parser.add_argument("--column", help="its column of prices, by name or number, if there are several")
    parser.add_argument("--start", help="its first date to use")
    parser.add_argument("--end", help="its last date to use")
    parser.add_argument("--docs", type=Path, help="a page whose table is to be replaced")
    args = parser.parse_args()
    plan = QUICK if args.quick else FULL
    parts = [experiments[name](plan, args.out) for name in args.only]
    if args.prices:
        options = DataOptions(args.column, start=args.start, end=args.end, transform="log-returns", standardize=True)
        parts.append(returns(plan, args.out, read_series(args.prices, options).values))
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    rows = [("Experiment", "Quantity", "Here", "Paper"), ("---",) * 4, *(row for part in parts for row in part)]
    table = f"Made in {'quick' if args.quick else 'full'} mode.\n\n" + "".join(f"| {' | '.join(r)} |\n" for r in rows)
    (args.out / "table.md").write_text(table, encoding="utf-8")
    print(table)
    if args.docs:
        page = args.docs.read_text(encoding="utf-8")
        page = re.sub(r"(?s)(?<=<!-- table -->\n).*(?=<!-- end of table -->)", lambda _: table + "\n", page)
        args.docs.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
