"""Callbacks and loggers from Lightning, and the end of a program that is in the middle of a stream."""

import gc
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from lightning.fabric.loggers import CSVLogger
from lightning.fabric.utilities import rank_zero_only
from lightning.pytorch.callbacks import Callback, EarlyStopping

from tests.learning.support import CHILD_VARIABLES
from torchtt_ssm.runs.recorder import read_run

STREAM = """
import os, signal, sys, time
from lightning.fabric.loggers import CSVLogger
from tests.learning.support import Level
from torchtt_ssm import SequentialLearner
from torchtt_ssm.runs import recorder

class Garbage:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(30)

class Doomed(Level):
    def transition(self, x, p, step):
        if step.t == 4:
            Garbage()
        return super().transition(x, p, step)

recorder.SAVE_SECONDS = 1e4
signal.signal(signal.SIGTERM, signal.SIG_DFL)
learners = [SequentialLearner(Doomed(), out="a"), SequentialLearner(Doomed(), out="b", loggers=CSVLogger("logs"))]
for t in range(5):
    for learner in learners:
        learner.update(0.5)
"""


def logged_steps(folder):
    return sorted(set(pd.read_csv(f"{folder}/metrics.csv").step))


def test_a_hook_that_is_inherited_from_the_trainers_callbacks_is_passed_over(make):
    class Counter(Callback):
        steps = 0

        def on_step_end(self, diagnostics):
            self.steps = diagnostics.t

    assert make(callbacks=[counter := Counter()]).fit([0.1, 0.2]).t == counter.steps == 2


def test_a_callback_that_needs_a_trainer_is_refused_at_once(make):
    class Own(Callback):
        def on_fit_end(self, trainer, pl_module):
            pass

    for callback in (Own(), EarlyStopping("loss")):
        with pytest.raises(TypeError, match="Trainer"):
            make(callbacks=[callback])


def test_a_logger_that_lightning_silences_gets_a_warning(make, tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    with pytest.warns(UserWarning, match="CSVLogger logs nothing here.*rank 1"):
        make(loggers=CSVLogger(tmp_path))


def test_loggers_are_flushed_when_a_stream_is_left(make, tmp_path):
    class Keeper:
        def on_step_end(self, learner):
            self.learner = learner

    learner = make(loggers=(logger := CSVLogger(tmp_path)), callbacks=[Keeper()])
    learner.update(0.1)
    del learner
    gc.collect()
    assert logged_steps(logger.log_dir) == [1]


def test_sigterm_is_borrowed_only_while_it_has_no_handler_and_a_run_is_open(make, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtt_ssm.runs.signals._rescues", set())  # other tests may have left learners open
    before = signal.getsignal(signal.SIGTERM)
    try:
        for k, handler in enumerate((signal.SIG_DFL, lambda *arguments: None)):
            signal.signal(signal.SIGTERM, handler)
            learner = make(out=tmp_path / str(k))
            learner.update(0.1)
            assert (signal.getsignal(signal.SIGTERM) == handler) == callable(handler)
            learner.close()
            assert signal.getsignal(signal.SIGTERM) == handler
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.skipif(os.name != "posix", reason="POSIX signals")
def test_sigterm_saves_every_stream_and_ends_the_program_also_from_a_finaliser(tmp_path, device):
    done = subprocess.run([sys.executable, "-c", STREAM], cwd=tmp_path, env=os.environ | CHILD_VARIABLES, timeout=200)
    assert done.returncode == -signal.SIGTERM
    assert [len(read_run(tmp_path / name, device).record.history) for name in "ab"] == [3, 3]
    assert logged_steps(tmp_path / "logs/lightning_logs/version_0") == [1, 2, 3]
