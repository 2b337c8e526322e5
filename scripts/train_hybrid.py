"""Learn the unknown part of a drift from one noisy series, and score another.

    python scripts/train_hybrid.py --train train.csv --test test.csv --out runs/hybrid

The model is x_t = 0.7 x_{t-1} + net(x_{t-1}) + q e_t and y_t = x_t + r e'_t, from a standard normal x_0. The network
starts from a regression of y_t on y_{t-1}. A cheap first stage trains it on windows, with single values of q and r. The
second gives q and r their posterior on the whole series, and trains on under it. The last line of output is JSON.
"""

import argparse
import copy
import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Distribution, LogNormal, Normal
from torch.utils.data import DataLoader

from torchtt_ssm import DataError, StateSpaceModel, read_series
from torchtt_ssm.data.series import Series
from torchtt_ssm.inference.paths import Paths
from torchtt_ssm.models.contract import Parameters, Prior, Step
from torchtt_ssm.neural import Evidence, HybridModule, ResidualTransition, windows

KNOWN = 0.7
WINDOW = 50
REGRESSION_UPDATES = 500
LAST_UPDATES = 10
SCORE_VARIANCE = 2e-6  # of the test score, for each step: 0.045 nats on a thousand


class Hybrid(StateSpaceModel):
    """With `noise`, q and r are trainable weights that start at these values; without, they have a prior."""

    def __init__(self, law: ResidualTransition, noise: Tensor | None = None) -> None:
        super().__init__()
        self.law, self.log_noise = law, None if noise is None else nn.Parameter(noise.log())

    def prior(self) -> Prior:
        return {"q": LogNormal(-0.5, 0.7), "r": LogNormal(-0.5, 0.7)} if self.log_noise is None else {}

    def initial(self, p: Parameters) -> Distribution:
        return Normal(0.0, 1.0)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return self.law(x, KNOWN * x, p.q if self.log_noise is None else self.log_noise[0].exp())

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x, p.r if self.log_noise is None else self.log_noise[1].exp())


class Annealed(HybridModule):
    """The steps shrink from epoch to epoch, so that the last batch does not undo the others."""

    def configure_optimizers(self) -> Any:
        optimizer = super().configure_optimizers()
        decay = 0.2 ** (1 / max((self.trainer.max_epochs or 1) - 1, 1))
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, decay)]


def regress(law: ResidualTransition, train: Series) -> float:
    """Fit the drift as if there were no observation noise, and return the residuals' sd.

    The result is too flat, but from a blank network the evidence has local maxima that blame the drift's shape on r.
    Every fifth pair is held out to say when to stop, since a short series would be fitted noise and all.
    """
    pairs = torch.tensor(train.values[:, 0], dtype=torch.float32).unfold(0, 2, 1)
    before, after = pairs[pairs.isfinite().all(1)].chunk(2, 1)
    optimizer = torch.optim.Adam(law.parameters(), 0.01)
    held, least, best = torch.arange(len(before)) % 5 == 2, math.inf, law.state_dict()
    for _ in range(REGRESSION_UPDATES):
        errors = (law(before, KNOWN * before, 1.0).mean - after).square()
        if (loss := errors[held].mean().item()) < least:
            least, best = loss, copy.deepcopy(law.state_dict())
        optimizer.zero_grad()
        errors[~held].mean().backward()
        optimizer.step()
    law.load_state_dict(best)
    return least**0.5


def first_stage(law: ResidualTransition, train: Series, options: argparse.Namespace) -> None:
    model = Hybrid(law, regress(law, train) * torch.tensor([0.7, 0.4]))
    module = Annealed(model, learning_rate=0.005, updates=25, seed=options.seed)
    trainer = Trainer(
        accelerator=options.device,
        devices=1,
        max_epochs=options.epochs,
        logger=TensorBoardLogger(options.out, name="tensorboard"),
        log_every_n_steps=1,
        limit_val_batches=0,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    # Half the series makes a batch: a few windows may all lie in one regime, and the network would forget the others.
    parts: Any = windows(train, WINDOW, burn_in=3)
    loader = DataLoader(parts, batch_size=(len(parts) + 1) // 2, shuffle=True)
    trainer.fit(module, loader)
    print(f"first stage: {module.skipped} windows skipped; {time.process_time():.0f} s of CPU so far", flush=True)


def second_stage(law: ResidualTransition, train: Series, options: argparse.Namespace) -> tuple[Paths, bool]:
    """Train while the paths keep half their ESS. Returns them, weighted for the final network, and their verdict."""
    model = Hybrid(law).to(options.device)
    evidence = Evidence(model, [train], seed=options.seed)  # in a list it goes to the batch's filters
    optimizer, paths = torch.optim.Adam(law.parameters(), 3e-4), evidence.paths[0]
    for _ in range(LAST_UPDATES):
        before = {name: value.clone() for name, value in law.state_dict().items()}
        optimizer.zero_grad()
        (-evidence.estimate()).backward()
        optimizer.step()
        if (moved := evidence.reweighted()[0]).ess < evidence.paths[0].ess / 2:
            law.load_state_dict(before)
            break
        paths = moved
    print(f"second stage: {time.process_time():.0f} s of CPU so far; {evidence.verdict}", flush=True)
    return paths, evidence.verdict.reliable


def score(model: Hybrid, test: Series, options: argparse.Namespace) -> Evidence:
    target = math.exp(-SCORE_VARIANCE * min(len(test), 10_000))
    return Evidence(model.to(options.device), [test], seed=options.seed, target_ess=target)


def plot_drift(law: ResidualTransition, paths: Paths, path: Path) -> None:
    states = paths.states[paths.weights.argmax(), :, 0].cpu()
    x = torch.linspace(float(states.min()), float(states.max()), 400)[:, None]
    with torch.no_grad():
        drift = law.cpu()(x, KNOWN * x, 1.0).mean
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(states[:-1], states[1:], ".", color="0.7", markersize=3, label="one smoothed path")
    axes.plot(x, KNOWN * x, "--", label="known drift")
    axes.plot(x, drift, linewidth=2, label="learned drift")
    axes.set(xlabel="$x_{t-1}$", ylabel="$x_t$")
    axes.legend()
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", type=Path, required=True, help="a file with one column of observations")
    parser.add_argument("--test", type=Path, required=True, help="another, which is only scored")
    parser.add_argument("--out", type=Path, required=True, help="for drift.png, network.pt and TensorBoard's events")
    parser.add_argument("--epochs", type=int, default=4, help="of the first stage")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    options = parser.parse_args()
    try:
        train, test = read_series(options.train), read_series(options.test)
    except (DataError, OSError) as error:
        parser.error(str(error))
    if len(train.names) != 1 or len(test.names) != 1:
        parser.error(f"each file must hold one column of observations, got {train.names} and {test.names}")
    if np.isfinite(np.diff(train.values[:, 0])).sum() < 5:
        parser.error("the training series needs at least 5 pairs of observations at consecutive steps")
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)

    law = ResidualTransition(1, hidden=(24, 24))
    first_stage(law, train, options)
    paths, reliable = second_stage(law, train, options)
    noise = paths.parameters()
    scored = score(Hybrid(law, noise.mean), test, options)

    plot_drift(law, paths, options.out / "drift.png")
    torch.save(law.state_dict(), options.out / "network.pt")
    result = {"test_log_likelihood": scored.paths[0].log_evidence, "test_ess": scored.verdict.ess}
    result |= dict(zip(("q", "r", "q_sd", "r_sd"), noise.mean.tolist() + noise.sd.tolist(), strict=True))
    result |= {"train_log_evidence": paths.log_evidence, "train_ess": paths.ess}
    print(json.dumps(result | {"reliable": reliable and scored.verdict.reliable, "cpu_seconds": time.process_time()}))


if __name__ == "__main__":
    main()
