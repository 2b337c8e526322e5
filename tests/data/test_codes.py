import numpy as np
import pytest

from tests.data.support import read
from torchtt_ssm import DataError

LEVEL, RAIN, SWING = [341.5, 340.25, 343.0, 342.5, 339.75], [0, 12.5, 480, 33, 0, 210], [-1.5, 0.25, 2.0, -0.75, 1.0]


def column(values):
    return "t,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        *[(LEVEL, [code]) for code in (-99.99, 9999.9, -999, 99.99, 999, 0, -1, -32768, 1e20, 9.96921e36, 8888)],
        *[(RAIN, [code]) for code in (-99.9, -9, -200, -999.25, 9999, 65535)],
        *[(SWING, [code]) for code in (-99, 99, -9999, -1e30)],
        (SWING, [-9999, -8888]),
        (SWING, [-45, -45]),
        (LEVEL, [-99.99, 9999.9]),
        ([0, 0, 0], [-99.9]),
    ],
)
def test_a_code_is_never_learned_silently(values, codes):
    content, named = column([values[0], *codes, *values[1:]]), []
    for _ in set(codes):
        try:
            said = " ".join(read(content, missing=named).notes)
        except DataError as error:
            said = str(error)
        named.append(next(code for code in codes if f"--missing={code:.15g} " in said + " "))
    series = read(content, missing=named)
    assert np.isnan(series.values).sum() == len(codes) and not series.notes


def test_nines_far_out_are_refused_until_a_flag_settles_them():
    with pytest.raises(DataError, match=r"row 7, column 'y': '-99.99'.*--missing none"):
        read(column([*LEVEL, -99.99]), transform="diff")
    assert read(column([*LEVEL, -99.99]), missing="none").values[-1] == -99.99


def test_ordinary_columns_are_seldom_pointed_out():
    rng = np.random.default_rng(0)
    draws = [rng.standard_t(3, (30, 50)), rng.poisson(2, (30, 50)), rng.lognormal(0, 1, (30, 50))]
    draws.append(999.9 + rng.normal(size=(30, 50)).cumsum(1) * np.arange(50))
    assert sum(bool(read(column(values.round(1))).notes) for values in np.vstack(draws)) <= 1
