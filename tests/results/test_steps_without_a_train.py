"""A step whose filter holds no train has no rank and no basis size, wherever they are shown."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.learning.support import scalars, series
from torchtt_ssm.inference.update import update
from torchtt_ssm.learning.progress import Progress

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = series(3)


@pytest.fixture
def train_at(monkeypatch):
    """Makes the given steps report a train of rank 3 with 12 functions, and the others none."""

    def train_at(*steps):
        def relabelled(problem, state):
            state, found = update(problem, state)
            rank, size = (3, 12) if found.t in steps else (None, None)
            return state, replace(found, rank=rank, basis_size=size)

        monkeypatch.setattr("torchtt_ssm.learning.run.update", relabelled)

    return train_at


def panels(posterior):
    return [axes.get_ylabel() for axes in posterior.plot("diagnostics").axes]


def test_a_run_without_any_train_has_numeric_columns_of_nan_and_no_chart(make, train_at):
    train_at()
    posterior = make().fit(Y)
    table = posterior.to_pandas()[["rank", "basis_size"]]
    assert np.isnan(table.to_numpy()).all() and not (table["rank"] > 0).any()
    assert "Train's size" not in panels(posterior)


def test_a_run_that_changes_its_filter_stores_and_shows_whole_numbers_beside_gaps(make, train_at, tmp_path):
    train_at(2)
    make(out=tmp_path).fit(Y[:2])
    posterior = make(out=tmp_path, resume=True).fit(Y)
    assert [step.rank for step in posterior.history] == [None, 3, None]
    text = pd.read_csv(tmp_path / "filtering.csv", dtype=str, keep_default_na=False)
    assert (list(text["rank"]), list(text["basis_size"])) == (["", "3", ""], ["", "12", ""])
    assert scalars(tmp_path)["work/rank"] == [(2, 3)]
    assert "Train's size" in panels(posterior)


def test_a_panel_and_its_members_have_the_same_gaps(make, train_at, tmp_path):
    train_at(2)
    posterior = make(out=tmp_path).fit(pd.DataFrame({"id": ["a", "a", "b"], "y": Y}), by="id")
    np.testing.assert_array_equal(posterior.to_pandas()["rank"], [np.nan, 3, np.nan])
    assert list(pd.read_csv(tmp_path / "filtering.csv", dtype=str, keep_default_na=False)["rank"]) == ["", "3", ""]
    assert posterior["b"].history[0].rank is None
    assert "Train's size" in panels(posterior) and "Train's size" not in panels(posterior["b"])


def test_the_bar_names_a_rank_only_where_there_is_one(make, train_at, monkeypatch):
    train_at(2)
    shown, progress = [], Progress(True)
    monkeypatch.setattr("tqdm.auto.tqdm.set_postfix_str", lambda bar, text, refresh: shown.append(text))
    with progress.showing(0, 2):
        for step in make().fit(Y[:2]).history:
            progress.step(step)
    assert [text.partition(", ")[2] for text in shown[:2]] == ["", "rank 3"]
