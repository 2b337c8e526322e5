"""Write small runs in the current stored formats to tests/fixtures, where the tests open and continue them.

Run it when a format's version goes up. The folders of earlier versions stay, and so do their tests.
"""

import shutil
from pathlib import Path
from unittest import mock

from torchtt_ssm.cli import main
from torchtt_ssm.runs import checkpoint, config, folder

FIXTURES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
STEPS = 36
# The first is long enough to have segments. Without its history, the engine's part of it stays small.
RUNS = {
    "default": "--end 33 --particles 16 --keep_history false",
    "tempered": "--end 2 --preconditioner tempered --rank 4 --basis_size 6",
}


def run(words: str, *more: object) -> None:
    if status := main([*words.split(), *map(str, more)]):
        raise SystemExit(status)


def make(root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)
    data = root / "series.csv"
    run(f"simulate --model sv --steps {STEPS} --parameters.gamma 0.6 --parameters.beta 0.5 --out", data)
    for name, flags in RUNS.items():
        out = root / name
        with mock.patch("torchtt_ssm.runs.outputs.write_plots", return_value={}):  # images would triple the size
            run(f"fit --model sv --device cpu --samples 64 {flags} --data", data, "--out", out)
        path = out / folder.CONFIG
        config.write_config(path, config.read_config(path) | {"data": [f"../{data.name}"]})
        (out / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    make(FIXTURES / f"folder{folder.VERSION}-checkpoint{checkpoint.VERSION}-config{config.VERSION}")
