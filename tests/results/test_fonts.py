import warnings

import pandas as pd

from torchtt_ssm.results import fonts
from torchtt_ssm.results.canvas import panels, png


def drawn(name):
    figure, (axes,) = panels("title", [name], pd.RangeIndex(3, name="t"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        png(figure)
    return axes.yaxis.label, [str(warning.message) for warning in caught]


def test_a_letter_that_the_default_font_lacks_comes_from_one_that_has_it():
    label, notes = drawn("⌖ Δ")  # matplotlib's own STIX fonts have the first
    assert len(label.get_fontfamily()) == 2 and not notes


def test_letters_that_no_font_has_get_one_note_for_all_plots(monkeypatch):
    name = "\U0010fffc\U0010fffd"  # for private use, so that no machine has a font for them
    monkeypatch.setattr(fonts, "_reported", set())
    (label, (note,)), (_, later) = drawn(name), drawn(name)
    assert "no installed font" in note and not later and label.get_text() == name
