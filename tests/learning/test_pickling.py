import pickle
from multiprocessing.reduction import ForkingPickler

import pandas as pd
import pytest
from torch.distributions import LogNormal, Normal

from tests.learning.support import assert_same_run, found, series
from torchtt_ssm import ReferenceErrors, RunError, StateSpaceModel

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = pd.Series(series(4), pd.date_range("2024-01-01", periods=4), name="flow")


class Dependent(StateSpaceModel):
    def prior(self):
        return {"noise": LogNormal(0.0, 0.3), "drift": lambda p: LogNormal(p.noise.log() - 1, 0.3)}

    def initial(self, p):
        return Normal(0.0, 1.0)

    def transition(self, x, p, step):
        return Normal(x, p.drift)

    def observation(self, x, p, step):
        return Normal(x, p.noise)


class Summed(Dependent):
    def initial(self, p):
        return {"slope": Normal(0.0, 1.0), "level": Normal(0.0, 1.0)}

    def transition(self, x, p, step):
        return {"slope": Normal(x.slope, p.drift), "level": lambda new: x.level + new.slope}

    def observation(self, x, p, step):
        return Normal(x.level, p.noise)


class Volatile(Dependent):
    def observation(self, x, p, step):
        return Normal(0.0, p.noise * (x / 2).exp())


def copy(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(
    ("model", "options"),
    [(Summed(), {}), (Volatile(), {}), (Dependent(), {"preconditioner": "linear", "rank": 4, "basis_size": 6})],
)
def test_copies_answer_and_go_on_as_the_originals_do(make, model, options):
    learner = make(model, **options)
    posterior = learner.fit(Y[:3])
    other, twin = copy(posterior), copy(learner)
    assert other.verdict == posterior.verdict
    assert other.sample_paths(20, seed=1).states.equal(posterior.sample_paths(20, seed=1).states)
    pd.testing.assert_frame_equal(other.to_pandas(other.forecast(2)), posterior.to_pandas(posterior.forecast(2)))
    assert found(twin.fit(Y[3:]).history) == found(learner.fit(Y[3:]).history)


def test_a_worker_sends_no_file_descriptor_for_the_steps(make):
    learner = make(Dependent())
    assert b"rebuild_storage_fd" not in bytes(ForkingPickler.dumps([learner.fit(Y), learner]))


def test_a_learner_pickles_before_its_first_step_and_with_the_reference(make):
    learner = copy(make(Dependent(), callbacks=[ReferenceErrors(256)]))
    learner.update(0.1)
    assert found([copy(learner).update(0.2)]) == found([learner.update(0.2)])


def test_the_first_of_a_learner_and_its_copy_to_step_keeps_the_folder(make, tmp_path):
    make(out=tmp_path / "whole").fit(Y)
    learner = make(out=tmp_path / "moved")
    learner.update(Y.iloc[:1])
    twin = copy(learner)
    twin.fit(Y[1:])
    assert_same_run(tmp_path / "whole", tmp_path / "moved")
    with pytest.raises(RunError, match="another run has changed"):
        learner.update(Y.iloc[1:2])
