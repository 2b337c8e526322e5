import pandas as pd
import pytest

from tests.data.support import read
from torchtt_ssm import DataError
from torchtt_ssm.data.writing import series_to_csv

CLEAN = "date,a,b\n2024-01-02,1.5,4.0\n2024-01-03,2.5,5.0\n2024-01-04,,6.0\n"
HEAD, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
SPACED = BODY.replace(",,", ",NA,").replace(",", " ").splitlines()
LAYOUTS = {
    "comments": f'# a "quote\n{HEAD}\n# a, b, c\n{ROWS[0]}\n  #2024-01-02,9,9\n#\n{ROWS[1]}\n{ROWS[2]}\n# 3 rows',
    "more comments than rows": "# version 1; page 2\n" * 9 + CLEAN,
    "remarks": f"{HEAD}\n{ROWS[0]} # moved, then cleaned\n{ROWS[1]},# fine\n{ROWS[2]}",
    "commented header": f"# made in 2024\n#{HEAD}\n#\n{BODY}",
    "levels": f"Price,a,b\nTicker,X,X\ndate,,\n{BODY}",
    "levels the other way": f"Ticker,X,X\nPrice,a,b\ndate,,\n{BODY}",
    "field widths": f"{HEAD}\n10d,8n,8n\n{BODY}".replace(",", "\t"),
    "row names": '"date" "a" "b"\n' + "\n".join(f'"{i}" {row}' for i, row in enumerate(SPACED, 1)),
    "bare row names": "date a b\n" + "\n".join(f"{i} {row}" for i, row in enumerate(SPACED, 1)),
    "dates as row names": '"a" "b"\n' + "\n".join(f'"{row[:10]}"{row[10:]}' for row in SPACED),
    "footnotes": f"date a b\n{SPACED[0]}*\n{SPACED[1]}\n{SPACED[2].replace('NA', '---')} Provisional",
    "dates as row names, with tabs": "a\tb\n" + BODY.replace(",", "\t"),
    "status letters": "name\t2024-01-02 \t2024-01-03 \t2024-01-04\na\t1.5 \t2.5 bep\t: c\nb\t4 \t5 (p)\t6 e",
    "dates across": "Title\n\nname,unit,2024-01-02,2024-01-03,2024-01-04\na,kg,1.5,2.5,\nb,kg,4,5,6\nSource: us",
}


@pytest.mark.parametrize("how", LAYOUTS)
def test_layouts(how):
    assert series_to_csv(read(LAYOUTS[how])) == CLEAN


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        (
            "Price,Close,Close,Open,Open\nTicker,X,Y,X,Y\nDate,,,,\n2024-01-02,1,2,3,4",
            "Close X|Close Y|Open X|Open Y",
            1,
        ),
        ('"a","b"\n"1",1.5,2\n"2",2.5,3', "a|b", 2),
        ("y\n1\n#N/A\n# a comment is no gap\n2", "y", 3),
        ("tag,t,y\n#a1,1,5\n#b2,2,6", "y", 2),
        ('t,y,note\n1,5,"a\n# b"\n2,6,The old pier 5 #2 is shut', "y", 2),
        ("#YY MM DD hh WSPD GST\n#yr mo dy hr m/s m/s\n2024 1 1 0 5.5 6.5\n2024 1 1 1 4.5 7.5", "WSPD|GST", 2),
        ("land,X2000,X2005,X2010,X2015\nAT,1,2,3,4\nCH,4,5,6,7", "AT|CH", 4),
        ("t,2019,2020,2021\n1,5,6,7\n2,5,6,8", "2019|2020|2021", 2),
    ],
)
def test_names(content, names, rows):
    series = read(content)
    assert ("|".join(series.names), len(series)) == (names, rows)


def test_months_across_the_columns_are_one_series():
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    lines = [["Year", *months[:12].strftime("%b"), "Annual"], [2020, *range(12), 66], [2021, *range(12, 24), 210]]
    content = "\n".join(",".join(map(str, line)) for line in lines)
    assert (list(read(content).index), read(content).values[:, 0].tolist()) == (list(months), list(range(24)))
    assert read(content, columns="Feb").values[:, 0].tolist() == [1, 13]


def test_times_on_both_axes_are_refused():
    with pytest.raises(DataError, match="--header 1"):
        read("month,2019,2020,2021\nJan,1,2,3\nFeb,4,5,6")
