import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.learning.support import Level, no_plots, series  # noqa: F401
from torchtt_ssm import DataError, RunError, SequentialLearner, compare
from torchtt_ssm.cli import main

pytestmark = pytest.mark.usefixtures("no_plots")
OLD = Path(__file__).parents[1] / "fixtures" / "folder1-checkpoint1-config1"
Y = series(15)


def fit(decay=0.8, y=Y, **options):
    return SequentialLearner(Level(decay), samples=500, progress=False, **options).fit(y)


def exact(decay, y):
    """log p(y) of `Level`, by the joint normal law on a grid of the noise."""
    steps, noises = np.arange(1, len(y) + 1), 0.3 + 1.2 * (np.arange(60) + 0.5) / 60
    states = decay ** abs(steps[:, None] - steps)
    return logsumexp(
        [stats.multivariate_normal(cov=states + s**2 * np.eye(len(y))).logpdf(y) for s in noises], b=1 / 60
    )


def test_evidence_probabilities_and_bayes_factors_are_those_of_the_joint_law(tmp_path):
    decays = {"slow": 0.95, "fast": 0.2}
    posteriors = {name: fit(decay, out=tmp_path / name) for name, decay in decays.items()}
    found = compare(posteriors)
    truth = pd.Series({name: exact(decay, Y) for name, decay in decays.items()}).sort_values(ascending=False)
    assert list(found.table.index) == list(truth.index) and found.table.reliable.all()
    assert (abs(found.table.log_evidence - truth) < 4 * found.table.error + 0.002).all()
    np.testing.assert_allclose(found.table.probability, np.exp(truth - logsumexp(truth)), atol=0.01)
    halfway = exact(decays[truth.index[1]], Y[:7]) - exact(decays[truth.index[0]], Y[:7])
    assert found.log_bayes_factors.iloc[6].tolist() == pytest.approx([0, halfway], abs=0.05)
    assert found.plot().axes[0].lines[1].get_ydata().tolist() == found.log_bayes_factors.iloc[:, 1].tolist()
    pd.testing.assert_frame_equal(compare(tmp_path / "slow", tmp_path / "fast").table, found.table)


def test_other_data_are_refused():
    first = fit(y=Y[:3])
    for y, message in ((Y[:4], "3 and 4 steps"), ([Y[0], np.nan, Y[2]], "step 2"), (2 * Y[:3], "step 1")):
        with pytest.raises(DataError, match=f"different data.*{message}"):
            compare(first, fit(y=y))
    assert len(compare([first, fit(y=Y[:3], dtype="float32")]).table) == 2
    with pytest.raises(ValueError, match="at least two"):
        compare(first)


def test_a_run_that_has_not_ended_is_refused(tmp_path):
    fit(y=Y[:2], out=tmp_path / "a")
    learner = SequentialLearner(Level(), out=tmp_path / "b")
    learner.update(Y[0])
    learner.close()
    with pytest.raises(RunError, match="--resume"):
        compare(tmp_path / "a", tmp_path / "b")


def test_the_command_compares_runs_of_the_first_format(tmp_path, capsys):
    runs = [str(shutil.copytree(OLD / name, tmp_path / name)) for name in ("tempered", "basic")]
    assert main(["compare", *runs]) == 0
    assert "basic: NOT reliable" in capsys.readouterr().out
    saved = pd.read_csv(tmp_path / "tempered" / "comparison.csv", index_col="model")
    assert saved.probability.sum() == pytest.approx(1) and np.isnan(saved.error["basic"])
    assert (tmp_path / "tempered" / "comparison.png").stat().st_size
