#!/usr/bin/env python3
"""Time `infer` on many series of a hybrid model, and compare its figures with those of a large bootstrap filter.

The state is a damped oscillator's position and speed, with a random network as a further force. With `--memory` the
network is a GRU of that many units. Times are CPU seconds on one thread, and memory is the growth of the peak.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchtt_ssm import ReliabilityWarning, StateSpaceModel, infer

NOISE, SHAKE = 0.2, 0.15
JUDGED, PARTICLES = 12, 40_000  # the series that the bootstrap filter takes, and its size


class Oscillator(StateSpaceModel):
    def __init__(self, units: int) -> None:
        super().__init__()
        self.units, self.out = units, nn.Linear(units or 32, 1)
        self.hidden = nn.GRUCell(2, units) if units else nn.Sequential(nn.Linear(2, 32), nn.Tanh())

    def initial(self, p: Any) -> dict[str, Any]:
        return {"motion": Normal(torch.zeros(2), 1.0), "memory": torch.zeros(self.units or 1)}

    def mean(self, motion: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.hidden(2 * motion, memory) if self.units else self.hidden(2 * motion)
        speed = 0.9 * motion[:, 1:] + 0.3 * (2 * self.out(hidden) - motion[:, :1].sin())
        return torch.cat([motion[:, :1] + 0.3 * speed, speed], 1), hidden if self.units else memory

    def transition(self, x: Any, p: Any, step: Any) -> dict[str, Any]:
        mean, memory = self.mean(x.motion, x.memory)
        return {"motion": Normal(mean, SHAKE), "memory": memory}

    def observation(self, x: Any, p: Any, step: Any) -> Normal:
        return Normal(x.motion[:, :1], NOISE)


@torch.no_grad()
def bootstrap(model: Oscillator, y: Tensor) -> tuple[float, Tensor, Tensor]:
    """The log evidence of one series, and the filtered means and sds (T, 2) of its motion."""
    motion, memory, total, moments = torch.randn(PARTICLES, 2), torch.zeros(PARTICLES, model.units or 1), 0.0, []
    for value in y:
        mean, memory = model.mean(motion, memory)
        motion = mean + SHAKE * torch.randn_like(mean)
        weights = Normal(motion[:, 0], NOISE).log_prob(value).exp()
        total += weights.mean().log().item()
        kept = torch.multinomial(weights, PARTICLES, replacement=True)
        motion, memory = motion[kept], memory[kept]
        moments.append(torch.stack([motion.mean(0), motion.std(0)]))
    return total, *torch.stack(moments, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, nargs="+", default=[256, 2560])
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--memory", type=int, default=0, help="units of a GRU; 0 takes a plain network")
    parser.add_argument("--memory-mb", type=int, default=256)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", ReliabilityWarning)
    model = Oscillator(options.memory)
    y = model.simulate(options.steps, series=max(options.series)).observations
    infer(model, y[:2])  # the first call loads modules
    start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print("| Series | Seconds | MB | Reliable |\n|---|---|---|---|")
    for count in options.series:
        began = time.process_time()
        found = infer(model, y[:count], memory_mb=options.memory_mb)
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"| {count:,} | {seconds:.1f} | {(peak - start) // 1024} | {found.reliable.double().mean():.1%} |")
    gaps = []
    for k in found.reliable.nonzero()[:JUDGED, 0].tolist():
        evidence, mean, sd = bootstrap(model, y[k])
        off = (found.filtered.mean[k, :, :2].cpu() - mean) / sd
        gaps.append([abs(found.log_evidence[k].item() - evidence), off.square().mean().sqrt(), off.abs().max()])
    evidence, typical, worst = torch.tensor(gaps).T
    print(
        f"Against {PARTICLES:,} particles on {len(gaps)} reliable series, the log evidence is off by "
        f"{evidence.square().mean().sqrt():.2f} nats and a filtered mean by {typical.square().mean().sqrt():.2f} sds, "
        f"as root mean squares. The largest gaps are {evidence.max():.2f} and {worst.max():.2f}."
    )


if __name__ == "__main__":
    main()
