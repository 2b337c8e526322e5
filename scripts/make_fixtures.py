"""Write small runs in the current stored formats to tests/fixtures, where the tests open and continue them.

Run it when a format's version goes up. The folders of earlier versions stay, and so do their tests.
"""

import runpy
import shutil
from pathlib import Path
from unittest import mock

from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from torchtt_ssm.cli import main
from torchtt_ssm.neural import module, windows
from torchtt_ssm.runs import checkpoint, config, folder, record

FIXTURES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
STEPS = 36
# The first is long enough to have segments. Without its history, the engine's part of it stays small.
RUNS = {
    "default": "--end 33 --particles 16 --keep_history false",
    "tempered": "--end 2 --preconditioner tempered --rank 4 --basis_size 6",
}
PANEL = "series,time,y\na,1,0.25\na,2,-0.5\na,3,0.75\na,4,0.125\nb,2,-1.0\nb,3,0.5\nb,4,0.25\nc,4,-0.25\n"


def run(words: str, *more: object) -> None:
    if status := main([*words.split(), *map(str, more)]):
        raise SystemExit(status)


def fit(flags: str, data: Path, out: Path) -> None:
    with mock.patch("torchtt_ssm.runs.outputs.write_plots", return_value={}):  # images would triple the size
        run(f"fit --model sv --device cpu --samples 64 {flags} --data", data, "--out", out)
    path = out / folder.CONFIG
    config.write_config(path, config.read_config(path) | {"data": [f"../{data.name}"]})
    (out / ".lock").unlink(missing_ok=True)


def make(root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)
    data = root / "series.csv"
    run(f"simulate --model sv --steps {STEPS} --parameters.gamma 0.6 --parameters.beta 0.5 --out", data)
    for name, flags in RUNS.items():
        fit(flags, data, root / name)


def make_panel(root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    (data := root / "panel.csv").write_text(PANEL)
    with mock.patch("torchtt_ssm.runs.saved.PANEL_ENGINE_BYTES", 0):  # the record alone keeps it small
        fit("--by series --pooled --end 3", data, root / "run")


def make_hybrid(root: Path) -> None:
    support = runpy.run_path(str(FIXTURES.parent / "neural" / "support.py"))
    trainer = Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False)
    trained = module.HybridModule(support["Linear"](0.0, uncertain=True), updates=2)
    trainer.fit(trained, DataLoader(windows(support["series"](10))))
    trainer.save_checkpoint(root / "linear.ckpt")


if __name__ == "__main__":
    make(FIXTURES / f"folder{folder.VERSION}-checkpoint{checkpoint.VERSION}-config{config.VERSION}")
    make_panel(FIXTURES / f"panel{record.PANEL_VERSION}")
    make_hybrid(FIXTURES / f"hybrid{module.VERSION}")
