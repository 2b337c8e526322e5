"""Cheap models, and ways to compare runs."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Normal, Uniform

from torchtt_ssm import StateSpaceModel

CHILD_VARIABLES = {
    "PYTHONPATH": os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])),
    "PYTHONDONTWRITEBYTECODE": "1",  # on a full disk, a child could leave a broken cache behind
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}
VERDICT_TAGS = ("accuracy/path_ess", "accuracy/path_hellinger", "accuracy/reliable")
VERDICT_TAGS += ("1_posterior/ess", "1_posterior/hellinger", "1_posterior/reliable")


class Level(StateSpaceModel):
    """A stationary level seen through noise of unknown size. It uses the gaps, and the covariates if there are any."""

    def __init__(self, decay=0.8):
        super().__init__()
        self.decay = decay

    def prior(self):
        return {"noise": Uniform(0.3, 1.5)}

    def initial(self, p):
        return Normal(0.0, 1.0)

    def transition(self, x, p, step):
        keep = self.decay**step.dt
        return Normal(keep * x + (0.0 if step.covariates is None else step.covariates.sum()), (1 - keep**2) ** 0.5)

    def observation(self, x, p, step):
        return Normal(x, p.noise)


def series(steps, seed=0):
    return Level().simulate(steps, parameters={"noise": 0.7}, seed=seed).observations[:, 0].numpy()


def found(history):
    """What the steps found, as text in which NaN equals NaN."""
    return [repr(replace(step, seconds=0.0)) for step in history]


def scalars(folder):
    """Each tag's (step, value) pairs, as TensorBoard reads them."""
    events = EventAccumulator(str(folder / "tensorboard"), {"scalars": 0}, purge_orphaned_data=False).Reload()
    return {tag: [(event.step, event.value) for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def assert_same_run(one, other):
    """Everything but the wall times is equal, bit for bit."""
    tables = [pd.read_csv(run / "filtering.csv", dtype=str).drop(columns="seconds") for run in (one, other)]
    pd.testing.assert_frame_equal(*tables)
    summaries = [json.loads((run / "summary.json").read_text()) | {"seconds": None} for run in (one, other)]
    assert summaries[0] == summaries[1]
    with np.load(one / "samples.npz") as first, np.load(other / "samples.npz") as second:
        for name in ("theta", "paths", "log_proposal", "log_weights"):
            np.testing.assert_array_equal(first[name], second[name])
    logs = [scalars(run) for run in (one, other)]
    for log in logs:
        assert [step for step, _ in log.pop("work/seconds")] == list(range(1, summaries[0]["steps"] + 1))
        for tag in VERDICT_TAGS:  # they also come at the end of each fit, and the runs may have had other fits
            log[tag] = log[tag][-1]
    assert logs[0] == logs[1]


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than the rest of a short run."""
    monkeypatch.setattr("torchtt_ssm.runs.outputs.write_plots", lambda *arguments: {})
    monkeypatch.setattr("torchtt_ssm.runs.outputs.write_fan", lambda *arguments: None)
