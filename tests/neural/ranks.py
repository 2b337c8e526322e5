"""Trains on two CPU processes. Each saves what it ends with in the working folder."""

import torch
from torch.utils.data import DataLoader

from tests.neural.support import Linear, make_trainer, series
from torchtt_ssm.neural import HybridModule, windows


def validation():
    """Three windows, so that one is repeated to share them between two ranks."""
    return DataLoader(windows(series(9, seed=2), 3))


if __name__ == "__main__":
    impossible = torch.full((2, 2), 1e200, dtype=torch.float64)
    module = HybridModule(Linear(0.0), learning_rate=0.05, updates=3)
    trainer = make_trainer(torch.device("cpu"), max_epochs=2, devices=2, strategy="ddp")
    trainer.fit(module, DataLoader(windows(series(18), 6) + windows(impossible)), validation())
    score = trainer.callback_metrics["val/log_evidence"].item()
    tested = trainer.test(HybridModule(module.model), validation(), verbose=False)[0]
    result = {"weights": module.model.state_dict(), "skipped": module.skipped, "score": score, "tested": tested}
    torch.save(result, f"rank{trainer.global_rank}.pt")
    trainer.strategy.barrier()
    torch.distributed.destroy_process_group()
