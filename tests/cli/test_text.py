"""Text stays as it was typed, on its way through flags, configurations and standard output."""

import io
import os
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from torchtt_ssm.cli.parsing import parse
from torchtt_ssm.runs import outputs
from torchtt_ssm.runs.config import read_config, write_config

pytestmark = pytest.mark.usefixtures("no_plots")
FIT = ["fit", "--model", "sv", "--data", "y.csv", "--out", "run"]
TRAPS = ["1E3", "007", "NO", "true", "7", "1.10", "1_000", "0x1F", "12:30", "2024-01-31", ".inf", "9" * 19]


@pytest.mark.parametrize("text", [*TRAPS, "# t", "#1", "a #b", "[a]", "a: b", "'a'", " "])
def test_a_flag_gets_its_text_as_typed(text):
    names = ("series", "index", "sheet", "start", "delimiter")
    _, options = parse([*FIT, "--columns", text, *(f"--{name}={text}" for name in names)])
    assert [options[name] for name in names] == [text] * len(names) and options["columns"] == [text]


def test_other_values_are_read_by_their_kind():
    words = "--rank null --series null --budget 1e2 --seed 010 --sobol no --model_args.a=-1e-3 --model_args.b #f0f"
    _, options = parse([*FIT, *words.split(), "--model_args.c", "[1, 2]"])
    expected = {"rank": None, "series": "null", "budget": 100.0, "seed": 10, "sobol": False}
    assert {name: options[name] for name in expected} == expected
    assert options["model_args"] == {"a": -0.001, "b": "#f0f", "c": [1, 2]}


@pytest.mark.parametrize("text", TRAPS)
def test_a_label_in_a_configuration_needs_no_quotes(tmp_path, text):
    (path := tmp_path / "fit.yaml").write_text(f"series: {text}\ncolumns: [{text}]\nbudget: 1e1\nsobol: yes")
    _, options = parse([*FIT, "--config", str(path)])
    assert (options["series"], options["budget"], options["sobol"]) == (text, 10.0, True)
    assert text == "true" or str(options["columns"][0]) == text


@pytest.mark.parametrize("null", ["null", "Null", "NULL", "~"])
def test_each_spelling_of_null_is_no_value(tmp_path, null):
    (path := tmp_path / "fit.yaml").write_text(f"seed: {null}\nindex: {null}\nmodel_args: {null}\nend: 5\nhorizon: 3")
    _, options = parse([*FIT, "--config", str(path), "--end", null, "--horizon", "0"])
    assert [options[name] for name in ("seed", "index", "model_args", "end", "horizon")] == [0, None, {}, None, None]


def test_null_is_a_label_only_in_a_file_that_has_it(cli):
    Path("fit.yaml").write_text("by: id\nseries: a")
    Path("y.csv").write_text("id,y\na,0.5\nnull,0.25\n")
    assert cli("inspect y.csv --config fit.yaml --series null").out.split() == ["t,y", "1,0.25"]
    assert len(cli("inspect y.csv --config fit.yaml --series NULL").out.split()) == 3
    assert len(cli("inspect y.csv --config fit.yaml --series null --by 0").out.split()) == 3


@pytest.mark.parametrize(("text", "value"), [("010", 10), ("-.5", -0.5), ("[-.5]", [-0.5]), ("-", "-")])
def test_the_arguments_of_a_model(text, value):
    assert parse([*FIT, "--model_args.a", text])[1]["model_args"] == {"a": value}


def test_a_refusal_says_to_add_quotes(tmp_path):
    for line in ("series: [a]", "series: a: b"):
        (path := tmp_path / "fit.yaml").write_text(line)
        with pytest.raises(ValueError, match=r"(?s)fit\.yaml.*quotes"):
            parse([*FIT, "--config", str(path)])


@given(st.text("-+019.eE_:#x ~'Δ\n", max_size=6))
@example("1E3")
@example("null")
def test_what_is_written_reads_back_the_same(tmp_path_factory, text):
    values = {"series": text, "columns": [text, 2], "model_args": {"name": text, "size": 1e-7}, "budget": 1e20}
    write_config(path := tmp_path_factory.mktemp("config") / "config.yaml", values)
    assert read_config(path) == values
    assert yaml.safe_load(path.read_bytes()) == {"version": 1, **values}


def test_a_pipe_in_a_narrow_encoding_gets_csv_in_utf_8_and_every_report(cli, monkeypatch):
    def piped(line):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n"))
            cli(line)
        return pipe.buffer.getvalue()

    Path("y.csv").write_text("site,t,Δ temp\nŁódź,1,0.5\nŁódź,2,0.1\n", encoding="utf-8")
    line = "fit --model tests.learning.support:Level --samples 200 --data y.csv --by site"
    assert "Δ temp\nŁódź,1" in piped("inspect y.csv --by site").decode()
    assert rb"\u0141" in piped(f"{line} --out all")
    assert rb"\u0394 temp" in piped(f"{line} --series Łódź --horizon 1 --out one")
    assert piped("forecast one") == Path("one/forecast.csv").read_bytes()


def test_a_notebooks_backend_is_set_aside_while_a_command_plots(cli, monkeypatch):
    seen = []
    monkeypatch.setenv("MPLBACKEND", "module://absent")
    monkeypatch.setattr(outputs, "write_plots", lambda *given: seen.append(os.environ["MPLBACKEND"]) or {})
    Path("y.csv").write_text("y\n0.5\n")
    cli("fit --model tests.learning.support:Level --samples 200 --data y.csv --out run")
    assert seen == ["agg"] and os.environ["MPLBACKEND"] == "module://absent"
