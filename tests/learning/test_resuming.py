import json
import shutil

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from tests.learning.support import Level, assert_same_run, found, scalars, series
from torchtt_ssm import DataError, RunError
from torchtt_ssm.models import Growth, Kalman, StochasticVolatility
from torchtt_ssm.results.figures import PLOTS

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = series(40)
SMALL = {"rank": 4, "basis_size": 6, "budget": 0}


class Weighted(Level):
    def __init__(self, weight=1.0):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.constant_(self.layer.weight, weight)


def test_a_grown_series_gives_the_unbroken_run(make, tmp_path):
    y, options = np.r_[Y[:34], np.nan, 5 * Y[35:]], {"times": np.arange(40) ** 1.1, "covariates": np.cos(np.arange(40))}
    make(out=tmp_path / "whole").fit(y, **options)
    make(out=tmp_path / "grown", resume=True).fit(y[:35], **{key: value[:35] for key, value in options.items()})
    resumed = make(out=tmp_path / "grown", resume=True)
    assert resumed.t == 35
    resumed.fit(y, **options)
    assert_same_run(tmp_path / "whole", tmp_path / "grown")
    make(out=tmp_path / "grown", resume=True).fit(y, **options)
    assert_same_run(tmp_path / "whole", tmp_path / "grown")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (StochasticVolatility(), {"particles": 20}),
        (StochasticVolatility(), {"dtype": "float32"}),
        (Kalman(), {"budget": 0}),
        (Growth(), {"budget": 0}),
        (Level(), {"basis": "legendre", "domain": "algebraic"}),
        (Level(), {"basis": "fourier", "budget": 0}),
        (Level(), {"keep_history": False}),
        (Level(), {"preconditioner": "none", **SMALL}),
        (Level(), {"preconditioner": "linear", "basis": "lagrange", **SMALL}),
        (Level(), {"preconditioner": "tempered", "exponents": [0.5, 0.5, 0.5], **SMALL}),
        (Level(), {"algorithm": "basic", **SMALL}),
    ],
)
def test_every_kind_of_state_continues_bit_for_bit(make, tmp_path, model, options):
    y, first = model.simulate(4).observations, make(model, out=tmp_path, **options)
    for row in y[:3]:
        first.update(row)
    first.close()
    resumed = make(model, out=tmp_path, resume=True, **options)
    resumed.update(y[3])
    resumed.close()
    unbroken = make(model, **options)
    assert found(resumed.posterior.history) == found([unbroken.update(row) for row in y])
    if resumed.posterior.estimate.has_paths:
        assert resumed.posterior.paths.log_weights.equal(unbroken.posterior.paths.log_weights)


def test_only_the_first_fit_takes_the_old_rows(make, tmp_path):
    make(out=tmp_path).fit(Y[:2])
    learner = make(out=tmp_path, resume=True, samples=300)
    learner.fit(Y[:3])
    assert found(learner.fit(Y[3:5]).history) == found(make().fit(Y[:5]).history)


def test_ctrl_c_in_a_callback_loses_none_of_its_values(make, tmp_path):
    class Interrupter:
        armed = True

        def on_step_end(self, learner, diagnostics):
            learner.log({"before": 1})
            if diagnostics.t == 3 and self.armed:
                self.armed = False
                raise KeyboardInterrupt
            learner.log({"after": 1})

    callbacks = [Interrupter()]
    with pytest.raises(KeyboardInterrupt):
        make(out=tmp_path, callbacks=callbacks).fit(Y[:5])
    make(out=tmp_path, callbacks=callbacks, resume=True).fit(Y[:5])
    assert scalars(tmp_path)["before"] == scalars(tmp_path)["after"] == [(t, 1.0) for t in range(1, 6)]


@pytest.mark.parametrize("change", ["value", "missing", "time", "covariate", "shorter"])
def test_changed_old_rows_are_refused(make, tmp_path, change):
    y, times, inputs = Y[:4].copy(), np.arange(4.0), np.zeros(4)
    make(out=tmp_path).fit(y[:3], times=times[:3], covariates=inputs[:3])
    {"time": times, "covariate": inputs}.get(change, y)[1] += np.nan if change == "missing" else 1e-9
    rows = 2 if change == "shorter" else 4
    with pytest.raises(DataError, match="only 2 rows" if change == "shorter" else "step 2 .* differs"):
        make(out=tmp_path, resume=True).fit(y[:rows], times=times[:rows], covariates=inputs[:rows])


def test_another_model_or_setting_is_refused(make, tmp_path, monkeypatch):
    make(Weighted(), out=tmp_path).fit(Y[:2])
    slower = Weighted()
    slower.decay = 0.9
    for model, options, message in [
        (Level(), {}, "was Weighted and is now Level"),
        (Weighted(2.0), {}, "layer.weight was"),
        (slower, {}, "decay was 0.8 and is now 0.9"),
        (Weighted(), {"seed": 1}, "seed 0, not 1"),
        (Weighted(), {"dtype": "float32"}, "dtype float64"),
        (Weighted(), {"target_ess": 0.5}, "target_ess"),
    ]:
        with pytest.raises(RunError, match=message):
            make(model, out=tmp_path, resume=True, **options)
    monkeypatch.setattr(Weighted, "observation", lambda self, x, p, step: Normal(x, 1.01 * p.noise))
    with pytest.raises(RunError, match="other densities"):
        make(Weighted(), out=tmp_path, resume=True)


def test_a_lost_checkpoint_is_an_error_and_lost_events_are_not(make, tmp_path):
    make(out=tmp_path).fit(Y[:2])
    shutil.rmtree(tmp_path / "tensorboard")
    with pytest.warns(UserWarning, match="logged again"):
        make(out=tmp_path, resume=True).fit(Y[:3])
    assert [step for step, _ in scalars(tmp_path)["accuracy/ess"]] == [1, 2, 3]
    shutil.rmtree(tmp_path / "checkpoint")
    with pytest.raises(RunError, match=r"head\.pt is missing"):
        make(out=tmp_path, resume=True)


def test_a_run_is_replaced_only_on_request_and_other_files_stay(make, tmp_path):
    make(out=tmp_path).fit(Y[:3])
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(RunError, match="already holds a run"):
        make(out=tmp_path)
    learner = make(out=tmp_path, overwrite=True)
    with pytest.raises(DataError):
        learner.fit([np.inf])
    assert json.loads((tmp_path / "summary.json").read_text())["steps"] == 3
    learner.fit(Y[:2])
    assert len(scalars(tmp_path)["accuracy/ess"]) == 2
    assert (tmp_path / "notes.txt").exists()


def test_a_foreign_folder_is_never_cleared(make, tmp_path):
    (tmp_path / "checkpoint").mkdir()
    with pytest.raises(RunError, match="not a run folder"):
        make(out=tmp_path, overwrite=True)


def test_two_learners_cannot_write_to_one_folder(make, tmp_path):
    first, rival = make(out=tmp_path), make(out=tmp_path)
    first.update(Y[0])
    with pytest.raises(RunError, match="in use"):
        rival.update(Y[0])
    with pytest.raises(RunError, match="in use"):
        make(out=tmp_path, resume=True)
    first.close()
    with pytest.raises(RunError, match="another run has changed"):
        rival.update(Y[0])
    make(out=tmp_path, resume=True).update(Y[1])  # saved as the learner goes away
    with pytest.raises(RunError, match="another run has changed"):
        first.update(Y[1])
    assert (first.t, rival.t, make(out=tmp_path, resume=True).t) == (1, 0, 2)


def test_a_stream_whose_checkpoint_is_gone_is_not_started_again(make, tmp_path):
    learner = make(out=tmp_path)
    learner.update(Y[0])
    learner.close()
    (tmp_path / "checkpoint/head.pt").unlink()
    with pytest.raises(RunError, match=r"head\.pt is missing"):
        make(out=tmp_path, resume=True)
    assert make(out=tmp_path, overwrite=True).fit(Y[:2]).t == 2


def test_a_run_goes_on_with_less_memory(make, tmp_path):
    make(out=tmp_path).fit(Y[:2])
    assert make(out=tmp_path, resume=True, memory_mb=1).fit(Y[:4]).t == 4


def test_overwriting_removes_the_runs_own_plots_and_no_others(make, tmp_path):
    make(out=tmp_path).fit(Y[:2])
    (tmp_path / "plots").mkdir()
    for name in ("mine", "forecast", *PLOTS):
        (tmp_path / f"plots/{name}.png").touch()
    make(out=tmp_path, overwrite=True).fit(Y[:2])
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["mine.png"]
