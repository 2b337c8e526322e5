import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.data.support import read
from torchtt_ssm import DataError, as_panel, as_series, read_panel

FRAME = pd.DataFrame({"site": list("babab"), "time": [1, 1, 2, 4, 2], "y": [1.0, 10, 2, 40, 4], "u": range(5)})
LONG = FRAME.to_csv(index=False)


def contents(panel):
    return [(k, None if s.times is None else s.times.tolist(), s.values[:, 0].tolist()) for k, s in panel.items()]


@pytest.mark.parametrize(
    "make",
    [
        lambda: as_panel(FRAME, "site", covariates="u"),
        lambda: as_panel(FRAME.set_index(["site", "time"]), "site", covariates=["u"]),
        lambda: as_panel(FRAME.set_index(["time", "site"])["y"], "site", times="time", covariates=FRAME[["u"]]),
        lambda: as_panel(FRAME[["y", "site"]], "site", times=FRAME.time.to_numpy(), covariates=FRAME.u),
        lambda: read(LONG, reader=read_panel, by="site", covariates="u"),
        lambda: read(LONG, reader=read_panel, by=1, columns="y", covariates="u"),
    ],
)
def test_a_long_table_is_split_by_its_labels(make):
    panel = make()
    assert contents(panel) == [("b", [1, 2, 2], [1, 2, 4]), ("a", [1, 4], [10, 40])]
    assert (panel.header.names, panel.header.covariate_names) == (("y",), ("u",))
    assert panel["a"].covariates.tolist() == [[1], [3]]


def test_row_numbers_are_no_times():
    assert contents(as_panel(FRAME[["site", "y"]].iloc[[1, 3, 0]], "site")) == [("a", None, [10, 40]), ("b", None, [1])]
    assert contents(as_panel([[1, 2], [3]])) == [("1", None, [1, 2]), ("2", None, [3])]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_panel(FRAME, "place"), "by= must name one of the columns"),
        (lambda: as_panel(FRAME[::-1], "site"), "series 'b': times must increase"),
        (lambda: as_panel(FRAME.assign(site=["a", None, "a", "a", "a"]), "site"), "row 2 has no label"),
        (lambda: as_panel(FRAME, "site", times=[1, 2]), "times has 2 rows"),
        (lambda: as_panel({"a": [1], "b": [[1, 2]]}), "agree in their columns"),
        (lambda: as_series(FRAME), "by='site'"),
        (lambda: as_series(FRAME.set_index(["site", "time"])), "by="),
        (lambda: as_series(pd.DataFrame({"t": [1, 1, 2, 2], "id": [1, 2, 1, 2], "y": 0.5})), "by='id'"),
        (lambda: read(LONG, by="site"), "2 series; --series"),
        (lambda: read(LONG, by="site", series="c"), "none of the labels"),
        (lambda: read(LONG.replace("a,4", ",4"), by="site"), "row 5, column 'site'"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_transforms_act_within_a_series_and_one_standardisation_serves_all():
    flags = {"by": "site", "columns": "y", "transform": "diff", "standardize": True}
    panel = read(LONG + "c,1,5,0\n", reader=read_panel, **flags)
    steps = np.array([1, 2, 30])
    assert_allclose(np.vstack([s.values for s in panel.values()])[:, 0], (steps - steps.mean()) / steps.std(ddof=1))
    assert "skipped series 'c'" in " ".join(panel.notes)
    assert read(LONG, series="b", **flags).standardization.mean == (1.5,)


def test_the_window_counts_steps_within_a_series_without_an_index():
    panel = read("id,y\na,1\na,2\na,3\nb,4\nb,5\nc,6", reader=read_panel, by="id", start=2, end=2)
    assert contents(panel) == [("a", None, [2]), ("b", None, [5])]


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (LONG, "site"),
        ("t,k,y\n1,7,.5\n1,9,.1\n2,7,.6\n2,9,.2", "k"),
        ("k,t,y\n7,1,.5\n7,2,.1\n9,2,.6\n9,3,.2\n4,3,1\n4,9,2", "k"),
        ("t,lat,y\n1,47.5,.5\n1,48.5,.1\n2,47.5,.6\n2,48.5,.2", "lat"),
        ("land,year,y\nAT,2001,5\nAT,2002,6\nCH,2001,5\nCH,2002,7", "land"),
        ("symbol,t,y\nA,1,5\nA,2,6\nB,3,5\nB,4,7", "symbol"),
        ("t,Sensor ID,y\n1,1,5\n2,2,6\n3,1,5\n4,2,7", '"Sensor ID"'),
        ("fund,t,y\nA,1,5\nA,2,6\nB,3,105\nB,4,107", "fund"),
        ("fund,t,y\nA,1,5\nA,3,6\nB,2,5\nB,4,7", "fund"),
        ("patient,y\n1,5\n1,6\n2,5\n2,7", "patient"),
        (",k,t,y\n0,a,1,5\n1,a,2,6\n2,b,1,5\n3,b,2,7", "k"),
    ],
)
@pytest.mark.parametrize("flags", [{}, {"columns": "y", "sort": True}])
def test_a_panel_is_never_joined(content, flag, flags):
    with pytest.raises(DataError, match=f"series apart.*--by {flag} "):
        read(content, **flags)
    assert len(read(content, reader=read_panel, by=flag.strip('"'), **flags)) > 1


def test_labels_may_take_several_columns():
    content = "land,sex,t,y\n" + "".join(f"{a},{b},{t},{t}.5\n" for a in ("AT", "CH") for b in "fm" for t in (1, 2))
    with pytest.raises(DataError, match="--by land sex"):
        read(content, reader=read_panel, by="land")
    assert list(read(content, reader=read_panel, by=("land", "sex"))) == ["AT/f", "AT/m", "CH/f", "CH/m"]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("t,y\n1,5\n1,6\n2,5\n2,6", {}),
        ("t,y\n2,6\n2,5\n1,6\n1,5", {}),
        ("t,y\n1,5\n2,5\n1,6\n2,6", {"sort": True}),
        ("t,vial,y\n1,a,5\n1,b,6\n2,c,5\n2,d,6", {}),
        ("t,dose,y\n1,0,5\n1,1,6\n2,0,5\n2,1,6", {"covariates": "dose"}),
        ("t,id,y\n1,a,5\n1,b,6\n2,a,5\n2,b,6", {"by": 0}),
    ],
)
def test_repeated_times_are_replicates(content, flags):
    series = read(content, **flags)
    assert (series.times.tolist(), series.values[:, 0].tolist()) == ([1, 1, 2, 2], [5, 6, 5, 6])
    assert "replicates" in " ".join(series.notes)


def test_labels_that_differ_only_in_spelling_are_joined_or_pointed_out():
    panel = read("id,y\nZ\u00fcrich,1\nZu\u0308rich,2\nGraz,3\nGRAZ,4", reader=read_panel, by="id")
    assert [len(series) for series in panel.values()] == [2, 1, 1]
    assert "'Graz' and 'GRAZ'" in panel.notes[0]


def test_a_column_of_flags_leaves_one_series():
    series = read("t,y,status\n1,5,final\n2,6,final\n3,5,draft\n4,7,draft")
    assert len(series) == 4 and "--by status" in " ".join(series.notes)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.integers(-9, 9)), min_size=1, max_size=12))
def test_frames_and_files_agree_with_a_grouping_by_pandas(rows):
    frame = pd.DataFrame(rows, columns=["id", "t", "y"]).assign(t=lambda f: f.t.cumsum())
    expected = [(label, part.t.tolist(), part.y.tolist()) for label, part in frame.groupby("id", sort=False)]
    assert contents(as_panel(frame, "id")) == expected
    assert contents(read(frame.to_csv(index=False), reader=read_panel, by="id")) == expected


@pytest.mark.parametrize("header", ["id,t,y", "t,id,y", "t,y,id", "id,y"])
@pytest.mark.parametrize(
    "labels",
    ["MIN|BOS|Total", "#1|A|#2", "#a|#b|#c", "A7|101|102|103|B8", "NA|2024-01-31|true|1E5|01|1", "Pier 5 #A|x"],
)
def test_a_label_is_never_guessed_away(header, labels):
    rows = [{"id": label, "t": t, "y": t + 0.5} for label in labels.split("|") for t in (1, 2, 3)]
    content = pd.DataFrame(rows)[header.split(",")].to_csv(index=False)
    panel = read(content, reader=read_panel, by="id")
    assert {label: len(series) for label, series in panel.items()} == dict.fromkeys(labels.split("|"), 3)


def test_comments_and_totals_are_still_no_series():
    content = "id,t,y\n# by hand\nA,1,5\n#A,2,6\n# B,1,9\nA,3,7\nB,1,8\nTotal,5,20\n"
    assert contents(read(content, reader=read_panel, by="id")) == [("A", [1, 3], [5, 7]), ("B", [1], [8])]


@pytest.mark.parametrize("label", ["#2", "# b", "Total"])
def test_the_label_that_is_asked_for_is_no_comment_and_no_total(label):
    assert read(f"id,t,y\n2,1,0.5\n2,2,0.75\n{label},1,0.25\n", by="id", series=label).values.tolist() == [[0.25]]
