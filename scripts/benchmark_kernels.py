"""Time the kernels: a transport, one large train, a batch of small ones, and a step. Prints JSON.

python scripts/benchmark_kernels.py [--only kernels batch] [--device cuda] [--threads 2] [--compile]

A share is a kernel's rate of operations in matrix products, over the rate of one large product. Work that is compared
is timed in turn within each round, and the median of the rounds' ratios is reported, so that a drift in the machine's
speed cancels.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchtt_ssm import SequentialLearner
from torchtt_ssm.inference.parameters.estimates import estimate
from torchtt_ssm.models import BUILT_IN
from torchtt_ssm.transport.fitting import assess, fit_train
from torchtt_ssm.transport.preconditioners import Linear
from torchtt_ssm.transport.squared import SquaredTrain
from torchtt_ssm.tt.bases import Basis, Hermite, Lagrange
from torchtt_ssm.tt.domains import Bounded
from torchtt_ssm.tt.train import Train

NODES = (1024, 16_384)
BASIS, RANK, DIM, POINTS = Lagrange(32, Bounded(-5.0, 5.0)), 20, 8, 10_000
SMALL_BASIS, SMALL_RANK, SMALL_DIM, SMALL_POINTS = Hermite(8), 4, 3, 64
TRAINS, ROUNDS = 1024, 15
SECTIONS = ("transport", "kernels", "batch", "steps")


def in_turn(works: dict[str, Callable[[], Any]], like: Tensor, rounds: int) -> dict[str, list[float]]:
    """The wall times of each work in each round, after one round to warm up."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds + 1):
        for name, work in works.items():
            began = time.perf_counter()
            work()
            if like.is_cuda:
                torch.cuda.synchronize(like.device)
            seconds[name].append(time.perf_counter() - began)
    return {name: times[1:] for name, times in seconds.items()}


def timed(work: Callable[[], Any], like: Tensor, repeats: int = 5) -> float:
    """The median wall time, after one call to warm up."""
    return statistics.median(in_turn({"work": work}, like, repeats)["work"])


def median_ratio(above: Sequence[float], below: Sequence[float]) -> float:
    return statistics.median(a / b for a, b in zip(above, below, strict=True))


def gaussian(x: Tensor) -> Tensor:
    return -0.5 * (x[:, 0].square() + (x[:, 1:] - 0.5 * x[:, :-1]).square().sum(1) / 0.75)


def transport(like: Tensor) -> dict[str, float]:
    """The cross is allowed the rank, and drops what lies below rounding error. Sampling is timed at the full rank."""
    identity = Linear.diagonal(like.new_zeros(DIM), like.new_ones(DIM))

    def build() -> Any:
        return fit_train(gaussian, identity, [BASIS] * DIM, like, rank=RANK, tolerance=0.0, sweeps=2)

    density, full = build(), SquaredTrain.normalize(random_train(like))
    uniform = torch.rand(POINTS, DIM, dtype=torch.float64, device=like.device)
    times = {"build": timed(build, like), "sample": timed(lambda: full.inverse(uniform), like)}
    return times | {"ess": assess(gaussian, density).ess, "rank": max(density.squared.train.ranks)}


def random_train(
    like: Tensor, basis: Basis = BASIS, rank: int = RANK, dim: int = DIM, batch: tuple[int, ...] = ()
) -> Train:
    ranks = [1, *[rank] * (dim - 1), 1]
    shapes = [(*batch, ranks[k], basis.size, ranks[k + 1]) for k in range(dim)]
    return Train((basis,) * dim, tuple(like.new_empty(shape).normal_() for shape in shapes))


class Counter(TorchDispatchMode):
    """Counts torch calls, and the operations in their matrix products."""

    calls = flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls += 1
        if func.overloadpacket.__name__ in ("mm", "bmm"):
            self.flops += 2 * result.numel() * args[0].shape[-1]
        return result


def kernels(like: Tensor, args: argparse.Namespace) -> dict[str, float]:
    square, density = like.new_empty(1024, 1024).normal_(), SquaredTrain.normalize(random_train(like))
    x, uniform = like.new_empty(POINTS, DIM).uniform_(-5, 5), like.new_empty(POINTS, DIM).uniform_()
    works = {
        "matmul": lambda: square @ square,
        "evaluation": lambda: density.train(x),
        "sampling": lambda: density.inverse(uniform),
    }
    seconds, flops = in_turn(works, like, args.rounds), {}
    for name, work in works.items():
        with Counter() as counter:
            work()
        flops[name] = counter.flops
    found = {"matmul_gflops": flops["matmul"] / statistics.median(seconds["matmul"]) / 1e9}
    for name in ("evaluation", "sampling"):
        found[f"{name}_share"] = flops[name] / flops["matmul"] * median_ratio(seconds["matmul"], seconds[name])
    for name in works:
        found |= {f"{name}_counted_gflop": flops[name] / 1e9, f"{name}_ms": 1e3 * statistics.median(seconds[name])}
    if args.compile:
        compiled = torch.compile(density.train.__call__)
        found["compile_seconds"] = -time.perf_counter()
        compiled(x)
        found["compile_seconds"] += time.perf_counter()
        found["compiled_speedup"] = timed(lambda: density.train(x), like) / timed(lambda: compiled(x), like)
    return found


def batch(like: Tensor, trains: int, rounds: int) -> dict[str, float]:
    """Many small trains, each at points of its own: in one call, and by a loop over trains that are already built."""
    density = SquaredTrain.normalize(random_train(like, SMALL_BASIS, SMALL_RANK, SMALL_DIM, (trains,)))
    members = [SquaredTrain(Train(density.train.bases, own)) for own in zip(*density.train.cores, strict=True)]
    shape = (trains, SMALL_POINTS, SMALL_DIM)
    x, uniform = like.new_empty(shape).normal_(), like.new_empty(shape).uniform_()
    works = {
        "evaluation": lambda: density.train(x),
        "evaluation_loop": lambda: [member.train(own) for member, own in zip(members, x, strict=True)],
        "sampling": lambda: density.inverse(uniform),
        "sampling_loop": lambda: [member.inverse(own) for member, own in zip(members, uniform, strict=True)],
    }
    seconds = in_turn(works, like, rounds)
    found = {"trains": trains} | {f"{name}_ms": 1e3 * statistics.median(times) for name, times in seconds.items()}
    for name in ("evaluation", "sampling"):
        found[f"{name}_speedup"] = median_ratio(seconds[f"{name}_loop"], seconds[name])
    return found


def step(name: str, count: int, like: Tensor) -> dict[str, float]:
    """One step of both layers at `count` nodes. The share of its time inside torch's operators is the profiler's."""
    learner = SequentialLearner(BUILT_IN[name](), device=like.device, dtype=like.dtype)
    for row in BUILT_IN[name]().simulate(20).observations:
        learner.update(row)
    found = learner.posterior.estimate
    problem, sampler = found.problem, found.recursion.sampler  # type: ignore[attr-defined]
    with found.query("benchmark"), problem.model.quietly():
        sampler, replay = sampler.resume(problem, sampler.begin(problem, [sampler.prior], count))
        sampler = replace(sampler, nodes=replay.nodes)
        problem.data.append(problem.data[-1])  # type: ignore[attr-defined]

        def work() -> None:
            estimate(problem, sampler.advance(problem)[0].nodes)

        seconds = timed(work, like, 20)
        with Counter() as counter:
            work()
        with torch.profiler.profile() as profiler:
            profiled = timed(work, like, 9)
    inside = sum(event.self_cpu_time_total for event in profiler.key_averages()) / 1e6 / 10
    return {"ms": 1e3 * seconds, "calls": counter.calls, "kernel_share": inside / profiled}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile on the evaluation kernel")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="some of the sections")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="the rounds of the sections kernels and batch")
    parser.add_argument("--trains", type=int, default=TRAINS, help="the size of the batch")
    args = parser.parse_args(arguments)
    if min(args.rounds, args.trains) < 1:
        parser.error("--rounds and --trains must be at least 1")
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    like = torch.empty(0, dtype=getattr(torch, args.dtype), device=args.device)
    if "transport" in args.only:
        print(json.dumps({"transport": transport(like)}))
    if "kernels" in args.only:
        print(json.dumps({"kernels": kernels(like, args)}))
    if "batch" in args.only:
        print(json.dumps({"batch": batch(like, args.trains, args.rounds)}))
    if "steps" in args.only:
        for name in ("kalman", "sv"):
            for count in NODES:
                print(json.dumps({f"{name} at {count} nodes": step(name, count, like)}))


if __name__ == "__main__":
    main()
