"""Time `read_series` against pandas on a clean CSV file and a Parquet file. Each figure is the best of three."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torchtt_ssm import read_series


def seconds(read: Callable[[Path], object], path: Path) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        read(path)
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 9))).add_prefix("y")
    dated = values.set_axis(pd.date_range("2020-01-01", periods=rows, freq="min", name="date"))
    frames = {"Dates, full precision": dated, "Dates, 3 decimals": dated.round(3)}
    frames["Steps, counts"] = (3000 + 100 * values).astype(int).rename_axis("t")
    print("| Columns | File | pandas, CPU s | `read_series`, CPU s | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for name, frame in frames.items():
            table = frame.reset_index()
            for kind, write, read in (
                ("CSV", table.to_csv, pd.read_csv),
                ("Parquet", table.to_parquet, pd.read_parquet),
            ):
                write(path, index=False)
                theirs, ours = seconds(read, path), seconds(read_series, path)
                print(f"| {name} | {kind} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
