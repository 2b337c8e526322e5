"""Runs that scripts/make_fixtures.py wrote with each version of the stored formats."""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from tests.learning.support import scalars
from torchtt_ssm.learning.run import Run, Setup, make_settings, reopen
from torchtt_ssm.models import StochasticVolatility
from torchtt_ssm.runs import config, folder, outputs
from torchtt_ssm.runs.checkpoint import segments
from torchtt_ssm.runs.checkpoint.contents import Checkpoint
from torchtt_ssm.runs.outputs import write_plots
from torchtt_ssm.runs.recorder import read_run

pytestmark = pytest.mark.usefixtures("no_plots")
FIXTURES = Path(__file__).parents[1] / "fixtures"
CURRENT = FIXTURES / f"folder{folder.VERSION}-checkpoint{segments.VERSION}-config{config.VERSION}"
FIRST = FIXTURES / "folder1-checkpoint1-config1"
RUNS = sorted(path.parent for path in FIXTURES.glob("folder*/*/run.json"))
FILTERS = sorted(path.parent for path in FIXTURES.glob("filters/*/run.json"))


def text(run):
    return pd.read_csv(Path(run, "filtering.csv"), dtype=str, keep_default_na=False)


def contents(run):
    return {path: path.read_bytes() for path in Path(run, "checkpoint").iterdir()}


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_stored_run_continues(cli, run):
    shutil.copytree(run.parent, "copy")
    out, before = Path("copy", run.name), text(run)
    steps, stored = len(before) + 2, contents(out)
    if run.name != "basic":
        ahead = "--inputs future.csv" if run.name == "forgetful" else "--horizon 1"
        Path("future.csv").write_text("date,push\n2024-01-09,1.5\n")
        assert cli(f"forecast {out} {ahead}").out.splitlines()[1].startswith(f"{len(before) + 1},")
    assert contents(out) == stored
    cli(f"fit --out {out} --resume --end {'2024-01-10' if run.name == 'forgetful' else steps}")
    after = text(out)
    pd.testing.assert_frame_equal(after[list(before)][: len(before)], before)
    if not config.read_config(out / "config.yaml")["standardize"]:  # a fresh run would take another scale
        cli(f"fit --config {out}/config.yaml --out fresh --end {steps}")
        for column in ("log_evidence", "gamma_mean", "x1_mean"):
            assert float(after[column].iloc[-1]) == pytest.approx(float(text("fresh")[column].iloc[-1]), abs=0.1)
    assert {torch.load(path)["version"] for path in contents(out)} == {segments.VERSION}
    assert [step for step, _ in scalars(out)["evidence/log_score"]] == list(range(1, steps + 1))


@pytest.mark.parametrize("run", FILTERS, ids=lambda run: run.name)
def test_a_run_of_each_released_filter_plots_forecasts_and_resumes(cli, run, monkeypatch):
    shutil.copytree(run.parent, "copy")
    out, before = Path("copy", run.name), text(run)
    assert set(before["filter"]) == {run.name.partition("-")[0]}
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_plots", write_plots)
        patch.setattr(Figure, "savefig", lambda figure, file, **options: file.write(b"drawn"))  # pixels are slow
        drawn = {Path(line).stem for line in cli(f"plot {out}").out.splitlines()}
    assert {"states", "observations", "diagnostics", "forecast"} <= drawn
    assert cli(f"forecast {out} --horizon 1").out.splitlines()[1].startswith("3,")
    cli(f"fit --out {out} --resume --end 3")
    after = text(out)
    assert list(after["t"]) == ["1", "2", "3"]
    pd.testing.assert_frame_equal(after[list(before)][:2], before)
    evidence, score = after["log_evidence"].astype(float), after["log_score"].astype(float)
    assert evidence[2] == pytest.approx(evidence[1] + score[2], abs=0.1)  # the new step goes on from the stored ones


def test_a_refined_run_of_the_first_version_comes_back_refined_and_plots(cli, monkeypatch, device):
    shutil.copytree(FIRST, "copy")
    assert reopen(StochasticVolatility(), read_run(FIRST / "refined", device), device).estimate.recursion.refinements
    monkeypatch.setattr(outputs, "write_plots", write_plots)
    outcome = cli("plot copy/refined")
    assert "filtered again" in outcome.err
    assert all(Path(line).read_bytes().startswith(b"\x89PNG") for line in outcome.out.splitlines())
    assert Path("copy/refined/plots/forecast.png").exists()


def test_a_migration_that_stops_at_any_file_loses_nothing(tmp_path, monkeypatch, device):
    class Killed(BaseException):
        pass

    def fatal(action):
        def act(*arguments, **options):
            if next(lives, None) is None:
                raise Killed
            return action(*arguments, **options)

        return act

    old = read_run(FIRST / "default", device)
    settings = dict(old.record.facts.options)
    like = torch.empty(0, dtype=getattr(torch, settings.pop("dtype")), device=device)
    seed = settings.pop("seed")
    run = Run.restore(Setup(StochasticVolatility(), make_settings(settings), seed, like), old)
    versions = []
    for allowed in range(100):
        out, lives = shutil.copytree(FIRST / "default", tmp_path / str(allowed)), iter(range(allowed))
        store, done = Checkpoint(out / "checkpoint"), False
        store.load(device)
        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            patch.setattr(os, "replace", fatal(os.replace))
            patch.setattr(Path, "unlink", fatal(Path.unlink))
            store.save(run.snapshot(), old.record.events)
            done = True
        versions.append(torch.load(out / "checkpoint/head.pt")["version"])
        assert repr(read_run(out, device).record.history) == repr(
            old.record.history if versions[-1] == 1 else run.history
        )
        if done:
            break
    assert done and (versions[0], versions[-2]) == (1, segments.VERSION)


@pytest.mark.parametrize("name", ["run.json", "config.yaml", "checkpoint/head.pt"])
def test_a_newer_format_is_refused(cli, name):
    shutil.copytree(CURRENT, "copy")
    path = Path("copy", "default", name)
    if name.endswith(".pt"):
        torch.save({"version": 99}, path)
    else:
        path.write_text(json.dumps({"version": 99}))
    assert re.search("format version 99.*upgrade", cli("fit --out copy/default --resume", 1).err)
