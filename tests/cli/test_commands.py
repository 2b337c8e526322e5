import io
import json
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.learning.support import assert_same_run
from torchtt_ssm import SequentialLearner
from torchtt_ssm.cli import main
from torchtt_ssm.cli.loading import load_model
from torchtt_ssm.cli.parsing import parse
from torchtt_ssm.data.options import DataOptions
from torchtt_ssm.models import BUILT_IN, StochasticVolatility
from torchtt_ssm.runs.outputs import write_plots
from torchtt_ssm.settings import Settings

pytestmark = pytest.mark.usefixtures("no_plots")
CONFIGS = Path(__file__).parents[2] / "configs"
FIT = "fit --model sv --data y.csv --out run --samples 200"
PRICES = ["Date;Open;Close", *(f"{day}.01.2024;1;{100 + day * 7 % 5},5" for day in range(13, 23))]
MODEL = """
from tests.learning.support import Level

class Mine(Level):
    pass
"""


def test_simulate_then_fit_forecast_and_plot(cli, monkeypatch):
    assert "gamma = 0.6" in cli("simulate --model sv --steps 8 --parameters.gamma 0.6 --out y.csv --states x.csv").err
    assert len(pd.read_csv("x.csv")) == 9
    assert cli("simulate --model sv --steps 8 --parameters.gamma 0.6").out == Path("y.csv").read_text()
    report, summary = cli(FIT).out, json.loads(Path("run/summary.json").read_text())
    for text in ("gamma", f"{summary['parameters']['beta']['q95']:.4g}", f"{summary['log_evidence']:.2f}", " reliable"):
        assert text in report
    assert cli("forecast run --horizon 3").out == Path("run/forecast.csv").read_text()
    assert list(pd.read_csv("run/forecast.csv").t) == [9, 10, 11]
    monkeypatch.setattr("torchtt_ssm.runs.outputs.write_plots", write_plots)
    drawn = cli("plot run --out figures").out.split()
    assert len(drawn) == 6 and all(Path(path).stat().st_size for path in drawn)


def test_an_unreliable_run_says_why_and_still_succeeds(cli):
    cli("simulate --model sv --steps 3 --out y.csv")
    assert "NOT reliable\n- 10 paths are too few" in cli(f"{FIT} --samples 10").out
    assert "no sampler" in cli(f"{FIT} --overwrite --algorithm basic --rank 4 --basis_size 6").out
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["ess"] is None and 0.1 < summary["parameters"]["gamma"]["mean"] < 0.9
    assert not Path("run/samples.npz").exists()


def test_a_grown_file_keeps_its_standardisation(cli):
    flags = "--columns 3 --transform log-returns --standardize"
    Path("y.csv").write_text("\n".join([PRICES[0], *PRICES[7:0:-1]]))
    shown = cli(f"inspect y.csv {flags}")
    assert "reversed the rows" in shown.err
    assert pd.read_csv(io.StringIO(shown.out)).Close.std() == pytest.approx(1)
    cli(f"{FIT} {flags}")
    before, stored = pd.read_csv("run/filtering.csv"), json.loads(Path("run/summary.json").read_text())

    Path("y.csv").write_text("\n".join(PRICES))
    assert "with --standardize" in cli("fit --out run --resume --standardize false", 1).err
    cli("fit --out run --resume")
    after = pd.read_csv("run/filtering.csv")
    pd.testing.assert_frame_equal(after[:6], before)  # with the wall times, so no old step was taken again
    assert list(after.Date[-2:]) == ["2024-01-21", "2024-01-22"]
    assert json.loads(Path("run/summary.json").read_text())["standardization"] == stored["standardization"]

    Path("y.csv").write_text("\n".join([*PRICES[:3], "15.01.2024;1;99,5", *PRICES[4:]]))
    assert "step 2 (2024-01-15" in cli("fit --out run --resume", 1).err


def test_a_model_from_a_file_with_covariates(cli, monkeypatch, tmp_path):
    Path("mine.py").write_text(MODEL)
    Path("plan.csv").write_text("date,push\n2024-01-01,0\n2024-01-03,1\n2024-01-04,0\n")
    Path("future.csv").write_text("date,push\n2024-01-05,0\n2024-01-09,50\n")
    cli("simulate --model mine:Mine --inputs plan.csv --out y.csv")
    cli("fit --model mine.py:Mine --model_args.decay 0.5 --data y.csv --covariates push --out run --seed 4")
    assert "--inputs" in cli("forecast run", 1).err
    ahead = pd.read_csv(io.StringIO(cli("forecast run --inputs future.csv").out), index_col="date")
    assert ahead.x1_mean["2024-01-09"] == pytest.approx(50, abs=1)

    monkeypatch.chdir("run")
    cli("fit --config config.yaml --out ../again")
    assert_same_run(tmp_path / "run", tmp_path / "again")


def test_forecast_reads_its_inputs_as_the_run_read_its_data(cli):
    Path("y.csv").write_text("y,date,u,v\n0.5,01/01/2024,true,2\n0.1,02/01/2024,false,3\n")
    cli(f"{FIT} --columns 1 --covariates 3 4 --date_order dmy --header 1")

    def ahead(text, flags="", status=0):
        Path("in.csv").write_text(text)
        return cli(f"forecast run --inputs in.csv {flags}", status)

    clean = ahead("date,u,v\n2024-02-01,1,4\n2024-02-02,0,5\n").out
    assert ahead("Plan\nDate,V,extra,U\n01/02/2024,4,9,true\n02/02/2024,5,9,false\n").out == clean
    assert ahead("02/01/2024,1,4\n02/02/2024,0,5\n", "--date_order mdy").out == clean
    other = "date,a,b\n2024-02-01,1,4\n2024-02-02,0,5\n"
    assert "--covariates u matches no column" in ahead(other, status=1).err
    assert ahead(other, "--covariates a b").out == clean
    assert "row 2, column 'v'" in ahead("date,u,v\n2024-02-01,1,\n", status=1).err


@pytest.mark.parametrize(("flags", "steps"), [("--index day", [7, 9]), ("--index 0", [3, 4])])
def test_forecast_keeps_to_the_index_of_the_run(cli, flags, steps):
    Path("y.csv").write_text("time,day,y\n5,1,0.5\n2,3,0.1\n")
    Path("in.csv").write_text("time,day\n20,7\n10,9\n")
    cli(f"{FIT} --columns y --covariates time {flags}")
    ahead = pd.read_csv(io.StringIO(cli("forecast run --inputs in.csv").out))
    assert list(ahead.get("day", ahead.t)) == steps


def test_simulate_takes_the_flags_that_its_inputs_need(cli):
    Path("in.csv").write_text("date,open\n01/02/2024,true\n02/02/2024,false\n")
    Path("fit.yaml").write_text("model: sv\ncovariates: [other]\ndate_order: mdy")
    assert "--date_order dmy" in cli("simulate --config fit.yaml --inputs in.csv", 1).err
    drawn = pd.read_csv(io.StringIO(cli("simulate --model sv --inputs in.csv --date_order dmy").out))
    assert (list(drawn.date), list(drawn.open)) == (["2024-02-01", "2024-02-02"], [1, 0])
    Path("in.csv").write_text("open\nTRUE\nFALSE\n")
    assert list(pd.read_csv(io.StringIO(cli("simulate --model sv --inputs in.csv").out)).open) == [1, 0]


def test_a_run_from_python_needs_its_model_named(cli, device):
    SequentialLearner(StochasticVolatility(0.5), out="run", samples=200, device=device).fit([0.1, -0.4])
    assert "pass --model" in cli("forecast run", 1).err
    assert "sigma was 0.5" in cli("forecast run --model sv", 1).err
    cli("forecast run --model sv --model_args.sigma 0.5")


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_built_in_model_has_a_config_with_its_constants(name):
    _, options = parse(["simulate", "--config", str(CONFIGS / f"{name}.yaml")])
    assert options["model"] == name
    assert options["model_args"] == load_model(name, {})[1]["model_args"]
    model, _ = load_model(name, options["model_args"])
    assert model.simulate(2).observations.equal(BUILT_IN[name]().simulate(2).observations)


def test_flags_win_over_the_config_whose_paths_are_its_own(tmp_path):
    path = tmp_path / "my.yaml"
    path.write_text(
        "model: sv\nmodel_args: {sigma: 2, low: 1e-2}\ndata: y.csv\nout: run\ncolumns: 5\nstart: 2020-01-31\n"
        "sobol: true\nrank: 7\nbudget: 0\nkeep_history: false"
    )
    _, options = parse(["fit", "--rank", "9", "--config", str(path), "--model_args.sigma", "3", "--sobol", "false"])
    assert options["model_args"] == {"sigma": 3, "low": 0.01}
    assert (options["data"], options["out"]) == ([str(tmp_path / "y.csv")], str(tmp_path / "run"))
    expected = {"rank": 9, "sobol": False, "columns": [5], "start": "2020-01-31", "budget": 0, "keep_history": False}
    assert {key: options[key] for key in expected} == expected


def test_help_lists_every_setting_and_data_flag(capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    assert all(f"--{field.name} " in text for cls in (Settings, DataOptions) for field in fields(cls))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt", "did you mean 'fit'"),
        ("fit --model sv", "needs --data and --out"),
        (f"{FIT} --basis-size 4", "did you mean '--basis_size'"),
        (f"{FIT} --rank many", "rank takes a whole number"),
        (f"{FIT} --rank 100000", "rank must be"),
        (f"{FIT} --config typo.yaml", "did you mean 'samples'"),
        (f"{FIT} --config broken.yaml", "not valid YAML"),
        (f"{FIT} --config absent.yaml", "No such file"),
        (f"{FIT} --model kalmann", "did you mean 'kalman'"),
        (f"{FIT} --model kalman", "observation() must return"),
        (f"{FIT} --model absent.py:Mine", "does not exist"),
        (f"{FIT} --model absent:Mine", "cannot import"),
        (f"{FIT} --model torchtt_ssm.models:Kalmann", "did you mean 'Kalman'"),
        (f"{FIT} --model_args.sigm 1", "did you mean 'sigma'"),
        (f"{FIT} --model_args.sigma one", "takes a number"),
        (f"{FIT} --columns 7", "matches no column"),
        (f"{FIT} --data absent.csv", "No such file"),
        (f"{FIT} --data y.csv y.csv", "name each file once"),
        (f"{FIT} --out y.csv", "is a file"),
        (f"{FIT} --resume --overwrite", "exclude each other"),
        (f"{FIT} --device cuda", "finds no CUDA device"),
        ("simulate --model sv --out y.csv", "--overwrite"),
        ("simulate --model sv --out run --states ./run", "its own file"),
        ("simulate --model sv --steps 0", "at least 1"),
        ("simulate --model sv --parameters.delta 1", "no parameter 'delta'"),
        ("forecast run", "no saved run"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, monkeypatch, line, message):
    if "cuda" in line:
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for name, text in {"y.csv": "t,y\n1,0.5\n2,0.1\n", "typo.yaml": "sample: 3", "broken.yaml": "a: [1"}.items():
        Path(name).write_text(text)
    (error,) = cli(line, 1).err.splitlines()
    assert error.startswith("error: ") and message in error
    assert not Path("run").exists()
