"""A run goes on with the stamps that it began with, though its file is now read otherwise."""

from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("no_plots")
FIT = "fit --model structural --data y.csv --out run --samples 100 --transform diff"
QUARTERS = [(year, quarter) for year in (2020, 2021) for quarter in (1, 2, 3, 4)]
HOURS = [(1, 22), (1, 23), (1, 24), (2, 1), (2, 2), (2, 3), (2, 4), (2, 5)]
NIGHT = pd.date_range("2023-10-29", periods=8, freq="h", tz="Europe/Berlin").strftime("%Y-%m-%d %H:%M")
WEEKS = [(2014, week) for week in range(48, 54)] + [(2015, 1), (2015, 2)]


def write(header, stamps, pooled=False):
    rows = [f"{stamp},{k * k % 7 / 4 + k}" for k, stamp in enumerate(stamps)]
    rows = [f"{label},{row}" for label in "ab" for row in rows] if pooled else rows
    Path("y.csv").write_text("\n".join(["id," * pooled + f"{header},y", *rows, ""]))


@pytest.mark.parametrize(
    ("header", "stamps", "began", "last", "flags"),
    [
        ("yyyy,mm", [f"2020,{m}" for m in range(1, 9)], "--index 0", "7", "--columns y"),
        ("quarter", [f"{y}{q}" for y, q in QUARTERS], "--date_order numbers", "20214", ""),
        ("quarter", [f"{y}-{q}" for y, q in QUARTERS], "--date_order ymd", "2021-04-01", "--by id --pooled"),
        ("week", [f"2021-0{w}" for w in range(1, 9)], "--date_order ymd", "2021-08-01", "--by id"),
        ("time", NIGHT, "--sort", "2023-10-29 06:00:00", ""),
        ("date,hour", [f"2024-01-0{d},{h}" for d, h in HOURS], [f"2024-01-0{d}," for d, _ in HOURS], "2024-01-02", ""),
        ("year,week", [f"{y},{w}" for y, w in WEEKS], "", "2015-01-12", ""),
    ],
)
def test_a_run_reads_its_grown_file_as_it_began(cli, header, stamps, began, last, flags):
    """It is begun with the flags, or the stamps, that give what an earlier release read without them."""
    first, extra = (stamps, began) if isinstance(began, str) else (began, "")
    write(header, first[:5], "--by" in flags)
    cli(f"{FIT} {flags} {extra}")
    write(header, stamps, "--by" in flags)
    assert "as when the run began" in cli(f"{FIT} {flags} --resume --index null --date_order auto --sort false").err
    run = "run/b" if flags == "--by id" else "run"
    table = pd.read_csv(f"{run}/filtering.csv", dtype=str)
    assert last in table.iloc[-1].tolist()
    if "--pooled" in flags:
        cli("forecast run --horizon 1 --units file")


def test_a_stamp_that_has_changed_is_still_refused(cli):
    write("date", [f"2024-01-0{d}" for d in range(1, 6)])
    cli(FIT)
    write("date", [f"2024-01-0{d} 12:00" for d in range(1, 7)])
    assert "step 1" in cli("fit --out run --resume", 1).err
