import shlex
from typing import NamedTuple

import pytest

from tests.learning.support import no_plots  # noqa: F401
from torchtt_ssm.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd, device):
    """Runs a command in this process, in an empty folder. Unless it is told otherwise, the command must succeed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that sys.path is put back

    def cli(line, status=0):
        command, *words = shlex.split(line)
        machine = ["--device", device.type] if command in ("fit", "forecast", "plot") else []
        outcome = Outcome(
            main([command, *words] if "--device" in words else [command, *words, *machine]), *capfd.readouterr()
        )
        assert outcome.status == status, outcome.err
        return outcome

    return cli
