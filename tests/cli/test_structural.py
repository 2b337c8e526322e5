from pathlib import Path

import numpy as np
import pandas as pd


def test_one_command_on_a_monthly_file_gives_components_a_forecast_and_their_plots(cli):
    months = pd.date_range("2020-01-01", periods=48, freq="MS")
    season = 5 * np.sin(2 * np.pi * np.arange(48) / 12)
    sales = 40 + season + 0.3 * np.random.default_rng(0).normal(size=48)
    pd.DataFrame({"month": months.strftime("%Y%m"), "sales": sales})[:36].to_csv("y.csv", index=False)
    model = "--model structural --model_args '{period: 12, harmonics: 1}'"
    cli(f"fit {model} --data y.csv --out run --components --horizon 12 --samples 500 --target_ess 0.5")

    parts, ahead = (pd.read_csv(f"run/{name}.csv", parse_dates=["month"]) for name in ("components", "forecast"))
    assert [*parts.month, *ahead.month] == list(months)
    np.testing.assert_allclose(parts.level_mean, 40, atol=0.5)
    np.testing.assert_allclose(parts.season_mean, season[:36], atol=0.5)
    np.testing.assert_allclose(ahead.sales_q50, 40 + season[36:], atol=0.6)
    for name in ("observations", "states", "forecast"):
        assert Path(f"run/plots/{name}.png").read_bytes().startswith(b"\x89PNG")
