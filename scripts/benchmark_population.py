"""Train a network on many series of counts, beside a batched bootstrap filter, in equal CPU time. Prints a table.

    python scripts/benchmark_population.py --states 16 --channels 100 --seconds 60

The states are limit cycles in a ring, each pulled by its neighbour, and every channel counts events at a rate that is
log-linear in them. Both methods train the same network with Adam, by Fisher's identity. The gain is the log evidence
of other series over that of a linear model fitted to the true states. It is estimated by guided particles, since no
affordable bootstrap filter is accurate with so many channels.
"""

import argparse
import copy
import logging
import time
import warnings
from collections.abc import Callable

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from torch.distributions import Distribution, Normal, Poisson
from torch.utils.data import DataLoader

from torchtt_ssm import StateSpaceModel
from torchtt_ssm.models import Parameters, Step
from torchtt_ssm.neural import Evidence, HybridModule, ResidualTransition, windows

STEPS, BATCH, RATE, NOISE = 48, 32, 0.005, 0.12
BOOTSTRAP_PARTICLES, BOOTSTRAP_LINES, BOOTSTRAP_UPDATES = 512, 8, 5


def cycles(x: Tensor) -> Normal:
    z = torch.complex(*x.chunk(2, -1))
    speeds = torch.linspace(1.0, 2.0, z.shape[-1], dtype=x.dtype)
    for _ in range(4):
        z = z + 0.1 * (z * (1.5 + 1j * speeds - (1.5 + 1j) * z.abs().square().clamp_max(4)) + 0.3 * z.roll(1, -1))
    return Normal(torch.cat([z.real, z.imag], -1), NOISE)


class Learned(nn.Module):
    def __init__(self, states: int) -> None:
        super().__init__()
        self.law, self.log_scale = (
            ResidualTransition(states, hidden=(64, 64)),
            nn.Parameter(torch.full((states,), -0.7)),
        )

    def forward(self, x: Tensor) -> Normal:
        return self.law(x, 0.9 * x, self.log_scale.exp())


class Counts(StateSpaceModel):
    loadings: Tensor

    def __init__(self, law: Callable[[Tensor], Normal], loadings: Tensor) -> None:
        super().__init__()
        self.law = law
        self.register_buffer("loadings", loadings)

    def initial(self, p: Parameters | None = None) -> Distribution:
        return Normal(torch.zeros(len(self.loadings)), 0.7)

    def transition(self, x: Tensor, p: Parameters | None = None, step: Step | None = None) -> Distribution:
        return self.law(x)

    def observation(self, x: Tensor, p: Parameters | None = None, step: Step | None = None) -> Distribution:
        return Poisson((1 + x @ self.loadings).clamp_max(8).exp())


def by_frame(model: Counts, y: Tensor, end: float) -> int:
    class Clock(Callback):
        seen = 0

        def on_train_batch_end(self, trainer: Trainer, module: object, output: object, batch: list, index: int) -> None:
            self.seen += len(batch)
            trainer.should_stop = time.process_time() > end

    clock, loader = Clock(), DataLoader(windows(dict(enumerate(y))), BATCH, shuffle=True)  # type: ignore[arg-type]
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(accelerator="cpu", max_epochs=-1, callbacks=[clock], **quiet)
    trainer.fit(HybridModule(model, learning_rate=RATE, dtype="float32"), loader)
    return clock.seen


def by_bootstrap(model: Counts, y: Tensor, end: float) -> int:
    optimizer, seen, series = torch.optim.Adam(model.parameters(), RATE), 0, torch.arange(BATCH)[:, None]
    while time.process_time() < end:
        with torch.no_grad():
            clouds, parents = [model.initial().sample((BATCH, BOOTSTRAP_PARTICLES))], []
            chosen = torch.arange(BOOTSTRAP_PARTICLES).expand(BATCH, -1)
            for counts in y[torch.randperm(len(y))[:BATCH]].unbind(1):
                parents.append(chosen)
                clouds.append(model.transition(clouds[-1][series, chosen]).sample())
                rate = model.observation(clouds[-1]).mean
                weights = ((rate.log() @ counts[..., None])[..., 0] - rate.sum(-1)).softmax(1)
                chosen = weights.multinomial(BOOTSTRAP_PARTICLES, replacement=True)
            chosen, lines = chosen[:, :BOOTSTRAP_LINES], []
            while clouds:
                lines.insert(0, clouds.pop()[series, chosen])
                chosen = parents.pop().gather(1, chosen) if parents else chosen
            paths = torch.stack(lines)
        for _ in range(BOOTSTRAP_UPDATES):
            optimizer.zero_grad()
            (-model.transition(paths[:-1]).log_prob(paths[1:]).mean()).backward()
            optimizer.step()
        seen += BATCH
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--states", type=int, default=16, help="an even number")
    parser.add_argument("--channels", type=int, default=100)
    parser.add_argument("--series", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time, for each method")
    options = parser.parse_args()
    if options.states % 2 or options.series < BATCH:
        parser.error(f"--states must be even, and --series at least {BATCH}")
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    Distribution.set_default_validate_args(False)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    truth = Counts(cycles, 0.8 * torch.randn(options.states, options.channels) / options.states**0.5)
    states = [truth.initial().sample((options.series + 16,))]
    for _ in range(STEPS):
        states.append(truth.transition(states[-1]).sample())
    x = torch.stack(states, 1)
    train, test = truth.observation(x[:, 1:]).sample().split(options.series)
    before, after = x[: options.series, :-1].flatten(0, 1), x[: options.series, 1:].flatten(0, 1)
    matrix = torch.linalg.lstsq(before, after).solution
    scale = (after - before @ matrix).std(0)

    def score(model: Counts) -> float:
        return Evidence(model, list(test), seed=0).estimate().item()

    linear = score(Counts(lambda x: Normal(x @ matrix.to(x), scale.to(x)), truth.loadings))
    gap, start = score(truth) - linear, Counts(Learned(options.states), truth.loadings)
    print(f"The true model gains {gap / len(test) / STEPS:.2f} nats a step.\n")
    print("| Method | Series a second | Gain, nats a step | Share of the true model's |\n" + "|---" * 4 + "|")
    for name, method in (("`HybridModule`", by_frame), ("Bootstrap filter", by_bootstrap)):
        model, began = copy.deepcopy(start), time.process_time()
        speed = method(model, train, began + options.seconds) / (time.process_time() - began)
        gain = score(model) - linear
        print(f"| {name} | {speed:.1f} | {gain / len(test) / STEPS:.2f} | {gain / gap:.0%} |", flush=True)


if __name__ == "__main__":
    main()
