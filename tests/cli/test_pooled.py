import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.learning.panels import exact, panel
from torchtt_ssm.runs.checkpoint import record
from torchtt_ssm.runs.recorder import read_run

FIT = "fit --model tests.learning.support:Level --samples 400 --pooled"
FRAME = panel([4, 3, 6])


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_long_file_is_fitted_forecast_and_plotted(cli):
    FRAME.replace({"c": "=c/1"}).to_csv("long.csv", index=False)
    assert "3, with 13 rows" in cli(f"{FIT} --data long.csv --by unit --out run --horizon 2 --components").out
    assert summary("run")["series"] == {"a": 4, "b": 3, "=c/1": 6} and summary("run")["reliable"]
    assert summary("run")["log_evidence"] == pytest.approx(exact(FRAME)[0], abs=0.03)
    table = pd.read_csv("run/filtering.csv")
    assert table.series.tolist() == [*"aaaabbb", *["'=c/1"] * 6] and table.time.tolist() == FRAME.time.tolist()
    assert pd.read_csv("run/components.csv").iloc[:, :3].equals(table[["series", "t", "time"]])
    with np.load("run/samples.npz") as samples:
        mean = np.average(samples["paths"][..., 0], 0, np.exp(samples["log_weights"]))
        own = mean[(samples["series"] == "b") & (samples["t"] > 0)]
    np.testing.assert_allclose(own, exact(FRAME)[2]["b"][0], atol=0.15)
    every, one = (
        pd.read_csv("run/forecast.csv"),
        pd.read_csv(io.StringIO(cli("forecast run --horizon 2 --series b").out)),
    )
    pd.testing.assert_frame_equal(one, every[every.series == "b"].reset_index(drop=True))
    assert one.t.tolist() == [4, 5]
    files = cli("plot run --series =c/1").out.splitlines()
    assert len(files) == 3 and all(Path(file).is_file() and Path(file).parts[2] == "series" for file in files)
    assert len(list(Path("run/plots").glob("*.png"))) == 6
    assert "unknown series 'e'" in cli("forecast run --series e", 1).err


@pytest.mark.usefixtures("no_plots")
def test_files_are_pooled_on_one_scale_and_forecast_in_their_own_units(cli):
    for name, rows in FRAME.dropna().groupby("unit"):
        pd.DataFrame({"time": rows.time, name: 10 * ord(name) + rows.y.cumsum()}).to_csv(f"{name}.csv", index=False)
    flags = "--transform diff --standardize --out run"
    cli(f"{FIT} --data a.csv b.csv {flags}")
    scale = summary("run")["standardization"]
    assert scale["mean"] == pytest.approx([FRAME.y[[1, 2, 3, 6]].mean()])
    cli("fit --resume --out run --data a.csv b.csv c.csv")
    assert summary("run")["standardization"] == scale and summary("run")["series"] == {"a": 3, "b": 1, "c": 5}
    plain, own = (pd.read_csv(io.StringIO(cli(f"forecast run --horizon 1 --units {u}").out)) for u in ("model", "file"))
    last = [pd.read_csv(f"{name}.csv")[name].iloc[-1] for name in "abc"]
    np.testing.assert_allclose(own.y1_mean, last + plain.y1_mean * scale["sd"][0] + scale["mean"][0])
    assert "the run is pooled" in cli("fit --resume --out run --data a.csv --pooled false", 1).err


@pytest.mark.usefixtures("no_plots")
def test_future_covariates_may_differ_between_series(cli):
    panel([3, 4], inputs=True).to_csv("long.csv", index=False)
    cli(f"{FIT} --data long.csv --by unit --covariates u --out run")
    assert "give their future values by --inputs" in cli("forecast run", 1).err
    Path("apart.csv").write_text("unit,time,u\na,50,20\nb,60,-20\nb,90,5\n")
    Path("same.csv").write_text("time,u\n50,20\n")
    for file, wanted in (("apart", [20, -20, 5]), ("same", [20, 20])):
        table = pd.read_csv(io.StringIO(cli(f"forecast run --inputs {file}.csv").out))
        np.testing.assert_allclose(table.x1_mean, wanted, atol=0.25)


@pytest.mark.usefixtures("no_plots")
def test_a_last_line_that_was_cut_short_is_read_again(cli):
    text = FRAME.to_csv(index=False)
    Path("long.csv").write_text(text[:-12])
    cli(f"{FIT} --data long.csv --by unit --out run")
    Path("long.csv").write_text(text)
    cli("fit --resume --out run")
    cli(f"{FIT} --data long.csv --by unit --out whole")
    assert summary("run")["log_evidence"] == summary("whole")["log_evidence"]
    Path("long.csv").write_text(text[:-12] + "\n")
    assert "of series 'c' differs" in cli("fit --resume --out run", 1).err


@pytest.mark.usefixtures("no_plots")
def test_the_first_stored_format_opens_and_goes_on(cli, monkeypatch, device):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "panel1", ".", dirs_exist_ok=True)
    frame, stored = pd.read_csv("panel.csv"), read_run(Path("run"), device).record
    for name, rows in frame[frame.time <= 3].groupby("series"):
        np.testing.assert_array_equal(stored.panel[name][0].values[:, 0], rows.y)
        assert stored.panel[name][1] == rows.time.tolist()
    assert [step.log_evidence for step in stored.history] == pytest.approx(
        pd.read_csv("run/filtering.csv").groupby("t").log_evidence.first().tolist()
    )
    with monkeypatch.context() as patch:
        patch.setattr(record, "PANEL_VERSION", 0)
        assert "upgrade" in cli("forecast run", 1).err
    cli("fit --resume --out run --end 9")
    assert summary("run")["series"] == frame.groupby("series").size().to_dict()
