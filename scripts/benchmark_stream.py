"""Time single updates and scores of a stream on one CPU thread. Prints a Markdown table, in CPU milliseconds.

    python scripts/benchmark_stream.py
    python scripts/benchmark_stream.py sv lorenz --max-replay-steps 16

The cases are those of `benchmark_models.py`. Before each of 20 updates in the second half of a series, two values are
scored: the one that comes, and a far one, which lies 5 predicted sds above the predicted mean. The passes are
the replayed steps over the series' length. The last column has the setting `max_replay_steps`.
"""

import argparse
import gc
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from benchmark_models import CASES

from torchtt_ssm import SequentialLearner

DEFAULT_CASES = ("co2", "switching", "sv", "growth", "counts", "fourier", "lorenz")
SCORED_STEPS, FAR_SDS = 20, 5.0
HEADER = ["Case", "Passes", "Update", "Score", "Far score", "Slowest update", "Slowest, rationed"]


def timed(call: Callable[[Any], Any], value: Any) -> tuple[Any, float]:
    """The result, and the milliseconds that it took."""
    began = time.process_time()
    return call(value), 1000 * (time.process_time() - began)


def learner_of(name: str, **settings: Any) -> SequentialLearner:
    return SequentialLearner(CASES[name].model, device="cpu", progress=False, **settings)


def measure(name: str, max_replay_steps: int) -> list[str]:
    """The cells of one row. The first update is left out, as it also examines the model."""
    y = np.asarray(CASES[name].series(), float)
    free, rationed = learner_of(name), learner_of(name, max_replay_steps=max_replay_steps)
    steps, updates = zip(*(timed(free.update, value) for value in y), strict=True)
    scored = set(np.linspace(len(y) // 2, len(y) - 1, SCORED_STEPS).astype(int))
    scores, slowest = [], 0.0
    for t, (value, step) in enumerate(zip(y, steps, strict=True)):
        if t in scored:
            far = np.ceil(np.add(step.predicted_mean, FAR_SDS * np.array(step.predicted_sd)))  # it may be a count
            scores.append([timed(rationed.score, each)[1] for each in (value, far)])
        slowest = max(slowest, timed(rationed.update, value)[1] * (t > 0))
    medians = np.median(updates[len(y) // 2 :]), *np.median(scores, 0)
    figures = [*(f"{median:.1f}" for median in medians), f"{max(updates[1:]):.0f}", f"{slowest:.0f}"]
    return [f"`{name}`", f"{sum(step.replayed for step in steps) / len(y):.1f}", *figures]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=DEFAULT_CASES, help=f"some of {', '.join(CASES)}")
    parser.add_argument("--max-replay-steps", type=int, default=16, help="the setting for the last column")
    args = parser.parse_args(arguments)
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    warnings.filterwarnings("ignore", "model fit")
    gc.freeze()  # a full collection would walk the imported modules, which takes longer than most updates
    print(f"| {' | '.join(HEADER)} |\n" + "|---" * len(HEADER) + "|")
    for name in args.cases:
        print(f"| {' | '.join(measure(name, args.max_replay_steps))} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
