"""Many series from one file, growing files, damaged folders, and forecasts for people."""

import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.learning.support import CHILD_VARIABLES, assert_same_run, series
from torchtt_ssm.cli.jobs import expand

pytestmark = pytest.mark.usefixtures("no_plots")
FIT = "fit --model tests.learning.support:Level --samples 200"


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_each_series_of_a_long_file_gets_the_run_that_it_gets_alone(cli, tmp_path):
    labels = ["a", "A", "../b c"]
    long = pd.DataFrame({"t": np.repeat(np.arange(4), 3), "site": labels * 4, "y": series(12)})
    long[:9].to_csv("long.csv", index=False)
    assert "--by site" in cli(f"{FIT} --data long.csv --out all", 1).err
    assert table(cli("inspect long.csv --by site").out).series.tolist() == np.repeat(labels, 3).tolist()
    cli(f"{FIT} --data long.csv --by site --out all")
    runs = pd.read_csv("all/runs.csv")
    assert runs.series.tolist() == labels and runs.folder.str.casefold().is_unique
    assert {path.name for path in Path("all").iterdir()} == {"runs.csv", *runs.folder}

    long.to_csv("long.csv", index=False)
    cli(f"fit --out all/{runs.folder[2]} --resume")
    long[long.site == labels[2]].drop(columns="site").to_csv("one.csv", index=False)
    cli(f"{FIT} --data one.csv --out one")
    alone, together = (pd.read_csv(Path(run, "filtering.csv")) for run in ("one", Path("all", runs.folder[2])))
    pd.testing.assert_frame_equal(alone.drop(columns="seconds"), together.drop(columns="seconds"))


def test_a_pattern_is_expanded_unless_it_is_a_file(cli):
    for name in ("b.csv", "a.csv", "[a].csv"):
        Path(name).write_text("y\n1\n")
    assert expand(["?.csv", "[a].csv"]) == ["a.csv", "b.csv", "[a].csv"]
    assert "matches none" in cli(f"{FIT} --data *.txt --out run", 1).err


def test_too_many_columns_are_listed(cli):
    Path("y.csv").write_text("Date,Open,High,Low,Close\n2024-01-02,1,3,1,2\n2024-01-03,2,4,2,3\n")
    message = cli(f"{FIT} --data y.csv --out run", 1).err
    assert "['Open', 'High', 'Low', 'Close']" in message and "--columns" in message


@pytest.mark.parametrize(("old", "cut"), [("1,0.5\n2,0.1\n", "3,-0"), ("1,0.5\n", "2,"), ("", "1,-0.7")])
def test_a_half_written_line_is_taken_again_once_it_is_whole(cli, tmp_path, old, cut):
    Path("y.csv").write_text(f"t,y\n{old}{cut}")
    cli(f"{FIT} --data y.csv --out run")
    whole = f"t,y\n{old}{cut[:2]}-0.75\n4,0.25\n"
    Path("y.csv").write_text(whole)
    assert "taken again" in cli("fit --out run --resume").err
    cli(f"{FIT} --data y.csv --out unbroken")
    assert_same_run(tmp_path / "run", tmp_path / "unbroken")
    Path("y.csv").write_text(whole.replace("0.25", "0.255"))
    assert "differs from the run's" in cli("fit --out run --resume", 1).err


@pytest.mark.parametrize("damage", [b"", b'{"version": 1, "wri', b"[]", None])
def test_a_damaged_marker_does_not_lose_the_run(cli, damage):
    def spoil():
        marker = Path("run/run.json")
        marker.unlink() if damage is None else marker.write_bytes(damage)

    Path("y.csv").write_text("y\n0.5\n0.1\n")
    cli(f"{FIT} --data y.csv --out run")
    before = Path("run/filtering.csv").read_text()
    spoil()
    assert "resume or overwrite" in cli(f"{FIT} --data y.csv --out run", 1).err
    cli("fit --out run --resume")
    assert Path("run/filtering.csv").read_text() == before and json.loads(Path("run/run.json").read_text())["saved"]
    spoil()
    cli(f"{FIT} --data y.csv --out run --overwrite --seed 1")


def test_the_marker_of_another_program_is_left_alone(cli):
    Path("y.csv").write_text("y\n0.5\n")
    Path("run").mkdir()
    Path("run/run.json").write_text('{"epochs": 3}')
    assert "not from torchtt-ssm" in cli(f"{FIT} --data y.csv --out run --overwrite", 1).err


@pytest.mark.parametrize("transform", ["none", "log", "diff", "log-returns"])
def test_forecasts_in_the_units_of_the_file(cli, transform):
    days = pd.bdate_range("2024-03-18", periods=14).delete([9, 10])  # without Easter
    prices = 100 * np.exp(0.01 * series(12).cumsum())
    pd.DataFrame({"date": days, "close": prices}).to_csv("y.csv", index=False)
    report = cli(f"{FIT} --data y.csv --out run --transform {transform} --standardize --horizon 3").out
    assert "median" in report and "--units file" in report
    assert pd.read_csv("run/forecast.csv").date.tolist() == ["2024-04-05", "2024-04-08", "2024-04-09"]
    seen, own = (table(cli(f"forecast run --horizon 3 --units {units}").out) for units in ("model", "file"))
    scale = json.loads(Path("run/summary.json").read_text())["standardization"]
    mean, low = (seen[name] * scale["sd"][0] + scale["mean"][0] for name in ("close_mean", "close_q05"))
    first = {"none": low[0], "log": np.exp(low[0]), "diff": prices[-1] + low[0]}
    assert own.close_q05[0] == pytest.approx(first.get(transform, prices[-1] * np.exp(low[0])))
    if transform == "diff":
        np.testing.assert_allclose(own.close_mean, prices[-1] + mean.cumsum())
        Path("y.csv").write_text(Path("y.csv").read_text().replace("2024-03-19,", "2024-03-19,1"))
        assert "has changed" in cli("forecast run --units file", 1).err


def test_a_terminal_gets_a_short_table(cli, monkeypatch):
    Path("y.csv").write_text("t,y\n1,0.5\n1,0.1\n1,0.2\n3,0.3\n")
    cli(f"{FIT} --data y.csv --out run")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines, saved = cli("forecast run --horizon 100").out.splitlines(), pd.read_csv("run/forecast.csv")
    assert len(lines) < 20 and max(map(len, lines)) < 80 and len(saved) == 100
    assert lines[1].split()[::3] == ["5", f"{saved.y_q50[0]:.2f}"]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends itself a POSIX signal")
def test_ctrl_c_during_the_imports_prints_no_traceback():
    program = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, args: event == "import" and args[0] == "numpy" and os.kill(os.getpid(), signal.SIGINT))
from torchtt_ssm.cli import main
sys.exit(main(["fit", "--model", "sv", "--data", "y.csv", "--out", "run"]))
"""
    variables = os.environ | CHILD_VARIABLES
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=variables)
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, "stopped\n")
