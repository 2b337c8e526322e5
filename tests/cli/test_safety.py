"""Nothing is lost, nothing is written outside --out, no code runs unannounced, and a damaged file is named."""

import contextlib
import os
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import pytest

from tests.learning.panels import panel
from tests.learning.support import Level, assert_same_run, scalars
from torchtt_ssm.cli.jobs import file_names
from torchtt_ssm.runs import storage
from torchtt_ssm.runs.batch import BatchFolder
from torchtt_ssm.runs.checkpoint.contents import Checkpoint
from torchtt_ssm.runs.recorder import read_run

pytestmark = pytest.mark.usefixtures("no_plots")
posix = pytest.mark.skipif(os.name != "posix", reason="signals and links")
FIT = "fit --model tests.learning.support:Level --samples 200"
ONE, MANY = f"{FIT} --data y.csv --out run", f"{FIT} --data long.csv --by unit --out all"


@pytest.fixture(autouse=True)
def files(cli):
    Path("y.csv").write_text("t,y\n1,0.5\n2,0.1\n3,0.9\n4,0.2\n")
    panel([3, 4, 3]).to_csv("long.csv", index=False)


@contextlib.contextmanager
def at_step(t, action):
    """Inside, the model does `action` when it first reaches step `t`."""
    transition, actions = Level.transition, [action]

    def acting(self, x, p, step):
        if step.t == t and actions:
            actions.pop()()
        return transition(self, x, p, step)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Level, "transition", acting)
        yield


def terminate():
    signal.raise_signal(signal.SIGTERM)


def in_a_finaliser():
    type("Garbage", (), {"__del__": lambda self: terminate()})()
    time.sleep(30)


def under_a_bare_except():
    with contextlib.suppress(BaseException):
        terminate()
    time.sleep(30)


@posix
@pytest.mark.parametrize("action", [terminate, in_a_finaliser, under_a_bare_except])
def test_sigterm_saves_and_stops_wherever_it_arrives(cli, device, action):
    before = signal.getsignal(signal.SIGTERM)
    with at_step(3, action):
        assert len(cli(ONE, 143).err.splitlines()) == 1
    assert len(read_run(Path("run"), device).record.history) == 2
    assert signal.getsignal(signal.SIGTERM) == before


@posix
@pytest.mark.parametrize("first", [True, False])
def test_a_signal_waits_for_the_end_of_a_save(cli, monkeypatch, device, first):
    save = Checkpoint.save
    monkeypatch.setattr(Checkpoint, "save", lambda *given: terminate() or save(*given))
    with at_step(3, (lambda: None) if first else terminate):
        cli(ONE, 143)
    assert len(read_run(Path("run"), device).record.history) == (4 if first else 2)


@posix
def test_a_stopped_overwrite_of_many_series_resumes(cli):
    cli(MANY)
    frame = pd.read_csv("long.csv")
    frame.assign(y=frame.y + 1).to_csv("long.csv", index=False)
    with at_step(4, terminate):  # which only the second series has
        cli(f"{MANY} --overwrite", 143)
    assert not Path("all/runs.csv").exists()
    assert "exists" in cli(MANY, 1).err
    listed = Path("all/.batch/outdated.json")
    whole, done = listed.read_text(), Path("all/a/filtering.csv").read_text()
    listed.write_text(whole[:20])
    assert "outdated.json is damaged" in cli(f"{MANY} --resume", 1).err
    listed.write_text(whole)
    cli(f"{MANY} --resume")
    cli(f"{MANY} --out fresh")
    assert Path("all/runs.csv").read_text() == Path("fresh/runs.csv").read_text()
    assert Path("all/a/filtering.csv").read_text() == done  # with its wall times, so it was not fitted again
    assert sorted(os.listdir("all")) == ["a", "b", "c", "runs.csv"]


def test_a_second_batch_is_refused_and_changes_nothing(cli):
    with BatchFolder(Path("all")).claimed([], False, False, None):
        for line in (MANY, f"{MANY} --resume", f"{MANY} --overwrite", f"{ONE} --out all"):
            assert "in use" in cli(line, 1).err
        assert os.listdir("all") == [".lock"]


def test_no_name_of_a_file_leads_out_of_the_batch_or_onto_its_own_files(cli):
    names = ["...csv", "..csv", ".lock.csv", ".batch.csv", "runs.csv.csv", "my data.csv"]
    Path("in").mkdir()
    for name in names:
        Path("in", name).write_text("y\n0.5\n")
    cli(f"{FIT} --out outer/all --data " + " ".join(f"'in/{name}'" for name in names))
    assert os.listdir("outer") == ["all"] and Path("outer/all/my data").is_dir()
    assert len(list(Path("outer/all").glob("*/summary.json"))) == len(names)


def test_naming_files_takes_one_look_at_each(monkeypatch):
    looks, stem = [], Path.stem
    monkeypatch.setattr(Path, "stem", property(lambda path: looks.append(path) or stem.fget(path)))
    names = file_names([f"{folder}/{k}.csv" for folder in "ab" for k in range(100)] + ["a/only.csv"])
    assert (names[0], names[-2], names[-1]) == ("a-0.csv", "b-99.csv", "only") and len(looks) < 4 * len(names)


@posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_file_is_written_through_a_link(cli, link):
    cli(f"{ONE} --end 2")
    (events,) = Path("run/tensorboard").iterdir()
    outside = {Path(shutil.move(events, "events")).absolute(): events}
    for k, name in enumerate(
        ["forecast.csv", "forecast.csv.partial", "config.yaml.partial", "checkpoint/head.pt.partial"]
    ):
        Path(f"mine{k}").write_text("mine")
        outside[Path(f"mine{k}").absolute()] = Path("run", name)
    before = {path: path.read_bytes() for path in outside}
    for path, inner in outside.items():
        link(path, inner)
    cli("forecast run")
    assert "events" not in cli("fit --out run --resume --end 4").err
    assert {path: path.read_bytes() for path in outside} == before
    assert len(scalars(Path("run"))["accuracy/ess"]) == 4


@posix
@pytest.mark.parametrize("name", ["plots", "checkpoint", "tensorboard", ".lock"])
def test_a_link_in_place_of_a_folder_or_the_lock_is_refused(cli, monkeypatch, name):
    def contents():
        return {path: path.read_bytes() for path in Path("outside").rglob("*") if path.is_file()}

    cli(f"{ONE} --end 2")
    Path("run/plots").mkdir()
    Path("run/plots/forecast.png").write_text("mine")
    Path("run/.lock").write_text("mine")
    Path("outside").mkdir()
    Path("run", name).rename(Path("outside", name))
    Path("run", name).symlink_to(Path("outside", name).absolute())
    before = contents()
    for line in [
        "fit --out run --resume --end 4",
        f"{ONE} --overwrite",
        *["forecast run", "plot run"] * (name == "plots"),
    ]:
        assert f"{name} leads to" in cli(line, 1).err
    assert contents() == before


@posix
def test_out_may_be_a_link_but_not_a_series_in_it(cli):
    for name in ("real", "outside"):
        Path(name).mkdir()
    Path("all").symlink_to("real")
    Path("all/b").symlink_to("../outside")
    cli(MANY, 1)
    assert pd.read_csv("real/runs.csv").error.notna().tolist() == [False, True, False] and not os.listdir("outside")
    with pytest.raises(storage.RunError):
        storage.inside(Path("real"), "..")


@pytest.mark.parametrize(
    "line", ["forecast run", "plot run", "fit --out run --resume", "simulate --config run/config.yaml"]
)
def test_a_folders_code_is_announced_before_it_runs(cli, line):
    cli(f"{ONE} --model sv --end 1")
    assert "Python code" not in cli(line).err
    Path("run/own.py").write_text("import sys\nprint('it runs', file=sys.stderr)\nraise ValueError")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("model: sv", "model: own.py:Model"))
    assert "own.py" in cli(line, 1).err.partition("it runs")[0]


def test_a_damaged_configuration_is_named_and_the_flags_write_it_anew(cli):
    line = f"{ONE} --transform log --seed 3"
    cli(line)
    whole = (config := Path("run/config.yaml")).read_bytes()
    for content in [*(whole[:size] for size in range(0, whole.index(b"memory_mb"), 37)), b"\xff\0", None]:
        config.unlink() if content is None else config.write_bytes(content)
        for command in ("fit --out run --resume", "forecast run"):
            assert "config.yaml is damaged" in cli(command, 1).err
    assert "config.yaml" in cli("forecast run --model tests.learning.support:Level --units file", 1).err
    assert "written anew" in cli(f"{line} --resume").err
    assert config.read_bytes() == whole


@pytest.mark.parametrize("harm", ["cut", "flip", "empty"])
def test_damaged_events_are_named_and_logged_again(cli, harm):
    cli(f"{ONE} --end 3")
    (events,) = Path("run/tensorboard").iterdir()
    content = events.read_bytes()
    middle = content.index(b"work/seconds") + 200
    events.write_bytes(
        {"cut": content[:middle], "flip": content[:middle] + b"\xff" * 4 + content[middle + 4 :]}.get(harm, b"")
    )
    assert "tensorboard were damaged" in cli("fit --out run --resume --end 4").err
    assert "damaged" not in cli("fit --out run --resume").err
    cli(f"{ONE} --out whole")
    assert_same_run(Path("run"), Path("whole"))


def test_too_long_a_forecast_is_refused_before_the_run_is_opened(cli, monkeypatch):
    cli(f"{ONE} --end 1")
    monkeypatch.delattr("torchtt_ssm.cli.opening.reopen")
    assert "--horizon 9,000,000 by --samples 200" in cli("forecast run --horizon 9000000", 1).err


def test_compare_names_damaged_draws(cli):
    cli(f"{ONE} --end 1")
    shutil.copytree("run", "other")
    os.truncate("other/samples.npz", 100)
    assert "samples.npz is damaged" in cli("compare run other", 1).err


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("simulate --model sv --steps 1000000000", "--steps"),
        ("forecast run --horizon 5000 --samples 200000", "--samples"),
        (f"{ONE} --horizon 100000000", "--horizon"),
        (f"{ONE} --horizon 1000000 --model structural --model_args.period 12", "--horizon"),
        (f"{ONE} --samples 10000000 --model structural --model_args.period 52", "--samples"),
        (f"{MANY} --pooled --horizon 1000000 --out run", "--horizon"),
    ],
)
def test_too_large_a_request_is_refused_by_its_flag_before_any_step(cli, line, flag):
    error = cli(line, 1).err
    assert flag in error and "limit" in error and not Path("run").exists()
