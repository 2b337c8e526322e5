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
from torchtt_ssm.runs import config, folder
from torchtt_ssm.runs.checkpoint import record, segments

FIXTURES = Path(__file__).resolve().parents[1] / "tests" / "fixtures"
STEPS = 36
# The first is long enough to have segments. Without its history, the engine's part of it stays small.
RUNS = {
    "default": "--end 33 --particles 16 --keep_history false",
    "tempered": "--end 2 --preconditioner tempered --rank 4 --basis_size 6",
}
PANEL = "series,time,y\na,1,0.25\na,2,-0.5\na,3,0.75\na,4,0.125\nb,2,-1.0\nb,3,0.5\nb,4,0.25\nc,4,-0.25\n"
# Each run in tests/fixtures/filters is named after the filter that the default settings chose for this model.
FILTERS = {
    "kalman": "Level",
    "regimes": "Regimes",
    "gaussian": "CurvedPair",
    "train-scalar": "Volatility",
    "train-regimes": "SwitchingVolatility",
    "train-pair": "TwoVolatilities",
    "collapsed": "SwitchingPair",
    "marginal": "Shock",
    "points": "HiddenSign",
}


def run(words: str, *more: object) -> None:
    if status := main([*words.split(), *map(str, more)]):
        raise SystemExit(status)


def fit(flags: str, data: Path, out: Path, model: str = "sv") -> None:
    """The run's configuration names the data, and the file of a model that has one, relative to the run folder."""
    in_file = ".py:" in model
    with mock.patch("torchtt_ssm.runs.outputs.write_plots", return_value={}):  # images would triple the size
        source = out.parent / model if in_file else model
        run(f"fit --device cpu --samples 64 {flags} --model", source, "--data", data, "--out", out)
    path = out / folder.CONFIG
    relative = {"data": [f"../{data.name}"], "model": f"../{model}" if in_file else model}
    config.write_config(path, config.read_config(path) | relative)
    (out / ".lock").unlink(missing_ok=True)


def make(root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)
    data = root / "series.csv"
    run(f"simulate --model sv --steps {STEPS} --parameters.gamma 0.6 --parameters.beta 0.5 --out", data)
    for name, flags in RUNS.items():
        fit(flags, data, root / name)


def make_filters(root: Path) -> None:
    """Add the runs that are not there yet. The others stay as their release wrote them.

    The engine's state is left out, since it takes up to 2 MB and a later release rebuilds it anyway.
    """
    save = segments.Segments.save

    def save_record(self: segments.Segments, parts: dict, **plain: object) -> None:
        save(self, {"record": parts["record"]}, **plain)

    with mock.patch.object(segments.Segments, "save", save_record):
        for name, model in FILTERS.items():
            if not (root / name).exists():
                fit("--end 2 --budget 0", root / "series.csv", root / name, f"models.py:{model}")


def make_panel(root: Path) -> None:
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    (data := root / "panel.csv").write_text(PANEL)
    with mock.patch("torchtt_ssm.runs.checkpoint.contents.PANEL_ENGINE_BYTES", 0):  # the record alone keeps it small
        fit("--by series --pooled --end 3", data, root / "run")


def make_hybrid(root: Path) -> None:
    support = runpy.run_path(str(FIXTURES.parent / "neural" / "support.py"))
    trainer = Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False)
    trained = module.HybridModule(support["Linear"](0.0, uncertain=True), parameters={"q": 0.7}, updates=2)
    trainer.fit(trained, DataLoader(windows(support["series"](10))))
    trainer.save_checkpoint(root / "linear.ckpt")


if __name__ == "__main__":
    make(FIXTURES / f"folder{folder.VERSION}-checkpoint{segments.VERSION}-config{config.VERSION}")
    make_filters(FIXTURES / "filters")
    make_panel(FIXTURES / f"panel{record.PANEL_VERSION}")
    make_hybrid(FIXTURES / f"hybrid{module.VERSION}")
