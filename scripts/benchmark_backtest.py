"""A backtest of a monthly structural model beside statsmodels, which refits it at each origin.

Both have a level, a slope, a season of 12 months and noise. statsmodels maximises the likelihood, either afresh or from
the last origin's estimates, and its forecasts are normal. This prints the table of docs/backtests.md.

python scripts/benchmark_backtest.py orders co2 --horizon 1 12
"""

import argparse
import time
import warnings

import numpy as np
import torch
from scipy import stats
from statsmodels.datasets import co2, elec_equip
from statsmodels.tsa.statespace.structural import UnobservedComponents

from torchtt_ssm import backtest
from torchtt_ssm.models import Structural

SERIES = {
    "orders": lambda: elec_equip.load_pandas().data.iloc[:, 0],
    "co2": lambda: co2.load_pandas().data["co2"].resample("MS").mean(),
}


def one_pass(y, origins, horizon, harmonics, seed):
    """The mean CRPS, log score and coverage of the 90% band, over all origins and horizons."""
    model = Structural(slope=True, period=12, harmonics=harmonics)
    table = backtest(model, y, horizon=horizon, start=len(y) - origins, seed=seed, device="cpu").to_pandas()
    table = table.dropna(subset="observed")
    inside = table["observed"].between(table["q05"], table["q95"])
    return table["crps"].mean(), table["log_score"].mean(), inside.mean()


def refits(y, origins, horizon, harmonics, warm):
    """The same figures."""
    season = {"freq_seasonal": [{"period": 12, "harmonics": harmonics}]} if harmonics else {"seasonal": 12}
    last, parts = None, []
    for origin in range(len(y) - origins, len(y)):
        fitted = UnobservedComponents(y[:origin], "lltrend", **season).fit(last, disp=False, cov_type="none")
        last, seen = fitted.params if warm else None, y[origin : origin + horizon]
        ahead = fitted.get_forecast(len(seen))
        parts.append([(seen - ahead.predicted_mean) / ahead.se_mean, ahead.se_mean])
    found = np.hstack(parts)
    z, sd = found[:, ~np.isnan(found[0])]
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return crps.mean(), (stats.norm.logpdf(z) - np.log(sd)).mean(), (np.abs(z) <= stats.norm.ppf(0.95)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("series", nargs="+", choices=list(SERIES))
    parser.add_argument("--origins", type=int, default=100)
    parser.add_argument("--horizon", type=int, nargs="+", default=[1])
    parser.add_argument("--harmonics", type=int, default=0, help="0 gives each month an effect of its own")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", message="Maximum Likelihood optimization failed")
    methods = {
        "backtest": (one_pass, args.seed),
        "statsmodels, afresh": (refits, False),
        "statsmodels, from the last estimates": (refits, True),
    }
    print("| Series | Horizon | Method | CPU s | CRPS | Log score | 90% coverage |\n" + "|---" * 7 + "|")
    for name in args.series:
        y = SERIES[name]().to_numpy()
        for horizon in args.horizon:
            for label, (method, last) in methods.items():
                began = time.process_time()
                crps, score, coverage = method(y, args.origins, horizon, args.harmonics, last)
                figures = f"{time.process_time() - began:.1f} | {crps:.4g} | {score:.3f} | {coverage:.2f}"
                print(f"| {name} | {horizon} | {label} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
