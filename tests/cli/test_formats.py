"""Runs that scripts/make_fixtures.py wrote with each version of the stored formats."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.learning.support import scalars
from torchtt_ssm.runs import checkpoint, config, folder

pytestmark = pytest.mark.usefixtures("no_plots")
FIXTURES = Path(__file__).parents[1] / "fixtures"
CURRENT = FIXTURES / f"folder{folder.VERSION}-checkpoint{checkpoint.VERSION}-config{config.VERSION}"


@pytest.mark.parametrize("run", sorted(path.parent for path in FIXTURES.glob("*/*/run.json")), ids=lambda run: run.name)
def test_a_stored_run_continues(cli, run):
    shutil.copytree(run.parent, "copy")
    out, before = Path("copy", run.name), pd.read_csv(run / "filtering.csv")
    steps = len(before) + 2
    cli(f"fit --config {out}/config.yaml --out fresh --end {steps}")
    cli(f"fit --out {out} --resume --end {steps}")
    after, fresh = pd.read_csv(out / "filtering.csv"), pd.read_csv("fresh/filtering.csv")
    pd.testing.assert_frame_equal(after[list(before)][: len(before)], before)
    for column in ("log_evidence", "gamma_mean", "x1_mean"):
        assert after[column].iloc[-1] == pytest.approx(fresh[column].iloc[-1], abs=0.1)
    assert [step for step, _ in scalars(out)["evidence/log_score"]] == list(range(1, steps + 1))


@pytest.mark.parametrize("name", ["run.json", "config.yaml", "checkpoint/head.pt"])
def test_a_newer_format_is_refused(cli, name):
    shutil.copytree(CURRENT, "copy")
    path = Path("copy", "default", name)
    if name.endswith(".pt"):
        torch.save({"version": 99}, path)
    else:
        path.write_text(json.dumps({"version": 99}))
    assert re.search("format version 99.*upgrade", cli("fit --out copy/default --resume", 1).err)
