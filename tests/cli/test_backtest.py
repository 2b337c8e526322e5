from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchtt_ssm import backtest
from torchtt_ssm.models import Structural

FIXED = {"level_sd": 0.1, "noise": 0.05, "log_level_size": 2.0}
SALES = pd.Series([50.0, 54, 53, 58, 61, 60], pd.date_range("2024-01-01", periods=6, freq="MS", name="month"))


@pytest.fixture
def command(device):
    return f"backtest --model structural --device {device} --fix {' '.join(f'{k}={x}' for k, x in FIXED.items())}"


def test_the_command_writes_what_python_returns(cli, command, device):
    SALES.rename("sales").to_csv("sales.csv")
    line = f"{command} --data sales.csv --transform log --horizon 2 --first_origin 2024-03-01 --out found"
    out = cli(line).out
    assert "origins 3 to 5" in out and "model's units" in out
    wanted = backtest(Structural(), np.log(SALES), horizon=2, start=3, parameters=FIXED, device=device).to_pandas()
    figures = ["observed", "mean", "q95", "crps", "log_score"]
    np.testing.assert_allclose(pd.read_csv("found/backtest.csv")[figures], wanted[figures])
    assert pd.read_csv("found/backtest_summary.csv")["forecasts"].tolist() == [3, 2]
    assert Path("found/backtest.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli(line, status=1).err


@pytest.mark.parametrize("pooled", [False, True])
def test_many_series_and_one_that_is_too_short(cli, command, pooled):
    parts = {"=a": SALES, "b": SALES + 1, "new": SALES[:2]}
    pd.concat(parts, names=["shop"]).rename("sales").to_csv("shops.csv")
    line = f"{command} --data shops.csv --by shop --standardize --first_origin 4 --out found {'--pooled' * pooled}"
    outcome = cli(line, status=int(not pooled))
    assert "looks ahead" in outcome.out and (pooled or "series 'new'" in outcome.err)
    assert pd.read_csv("found/backtest.csv")["series"].tolist() == ["'=a", "'=a", "b", "b"]
