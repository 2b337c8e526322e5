import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.learning.support import Level, assert_same_run, found, series
from torchtt_ssm.inference.joint import effort
from torchtt_ssm.inference.recursion import Diagnostics
from torchtt_ssm.learning.run import reopen
from torchtt_ssm.runs.checkpoint import contents, record
from torchtt_ssm.runs.recorder import read_run

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = np.r_[series(3), np.nan, series(2, seed=1)]


@pytest.mark.parametrize("options", [{"particles": 20}, {"preconditioner": "linear", "rank": 4, "basis_size": 6}])
@pytest.mark.parametrize("loss", ["old", "absent"])
def test_a_rebuilt_engine_goes_on_as_the_unbroken_one(make, tmp_path, monkeypatch, device, options, loss):
    inputs = {"times": np.arange(6) ** 1.1, "covariates": np.cos(np.arange(6))}
    make(out=tmp_path / "whole", **options).fit(Y, **inputs)
    make(out=tmp_path / "cut", **options).fit(Y[:4], **{key: value[:4] for key, value in inputs.items()})
    assert read_run(tmp_path / "cut", device).engine is not None
    if loss == "old":
        monkeypatch.setattr(contents, "ENGINE_VERSION", contents.ENGINE_VERSION + 1)
    else:
        head = tmp_path / "cut/checkpoint/head.pt"
        torch.save({key: value for key, value in torch.load(head).items() if key in ("version", "record")}, head)
    assert read_run(tmp_path / "cut", device).engine is None
    make(out=tmp_path / "cut", resume=True, **options).fit(Y, **inputs)
    assert_same_run(tmp_path / "whole", tmp_path / "cut")
    assert read_run(tmp_path / "cut", device).engine is not None


def test_a_finished_run_reopens_as_fit_returned_it(make, tmp_path, device, monkeypatch):
    monkeypatch.setattr(effort, "PRICE", 1e8)  # so low that a second pass has something to gain
    learner = make(out=tmp_path, preconditioner="linear", target_ess=0.9999)
    final, stored = learner.fit(Y[:2]), read_run(tmp_path, device)
    assert not final.paths.states.equal(learner.posterior.paths.states)
    for engine in (stored.engine, None):
        again = reopen(Level(), stored._replace(engine=engine), device)
        assert again.paths.states.equal(final.paths.states)
        assert found(again.history) == found(final.history)


def test_rows_outlive_changes_to_the_diagnostics(make, tmp_path, monkeypatch, device):
    @dataclass(frozen=True, kw_only=True)
    class Later(Diagnostics):
        tail: list[float]
        spread: float
        method: str = "unknown"

    first = make(out=tmp_path).fit(Y[:2]).history[0]
    with monkeypatch.context() as patch:
        patch.setattr(record, "Diagnostics", Later)
        row = read_run(tmp_path, device).record.history[0]
        assert (row.state_mean, row.tail, row.method, math.isnan(row.spread)) == (first.state_mean, [], "unknown", True)
        patch.setattr(record, "Diagnostics", dataclass(type("Fewer", (), {"__annotations__": {"t": int}})))
        assert [row.t for row in read_run(tmp_path, device).record.history] == [1, 2]
