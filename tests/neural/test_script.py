import json
import runpy
from pathlib import Path

import numpy as np
import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"


def test_the_script_reports_the_test_likelihood_of_its_network(device, tmp_path, monkeypatch, capsys):
    check, random = runpy.run_path(str(SCRIPTS / "check_hybrid.py")), np.random.default_rng(0)
    train, test = (check["simulate"](np.sin, steps, random) for steps in (100, 12))
    train[7] = np.nan
    np.save("train.npy", train)
    np.save("test.npy", test)
    flags = ["--train=train.npy", "--test=test.npy", "--out=run", "--epochs=1", f"--device={device.type}"]
    monkeypatch.setattr("sys.argv", ["train_hybrid.py", *flags])
    runpy.run_path(str(SCRIPTS / "train_hybrid.py"), run_name="__main__")
    found = json.loads(capsys.readouterr().out.splitlines()[-1])
    exact = check["log_likelihood"](test, check["learned_drift"](tmp_path / "run/network.pt"), found["q"], found["r"])
    assert found["test_log_likelihood"] == pytest.approx(exact, abs=0.1), found
    assert found["reliable"]
    assert (tmp_path / "run/drift.png").read_bytes().startswith(b"\x89PNG")
