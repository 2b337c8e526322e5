"""The scripts behind the manual's tables, run in process at their smallest sizes."""

import importlib
import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

SCRIPTS = Path(__file__).parents[1] / "scripts"
BEFORE, AFTER = "# A page\n\n<!-- table -->\n", "<!-- end of table -->\n\nThe rest.\n"


def run(script, *arguments):
    runpy.run_path(str(SCRIPTS / script))["main"]([str(argument) for argument in arguments])


def rows_of(table):
    """The experiment, the quantity and the figures of each row below the header."""
    cells = [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("|")]
    assert cells[0] == ["Experiment", "Quantity", "Here", "Paper"]
    return [(name, what, [float(x) for x in re.split("[;,±]", here)]) for name, what, here, _ in cells[2:]]


def test_the_tiny_mode_runs_every_experiment_of_the_paper(tmp_path):
    page, out = tmp_path / "page.md", tmp_path / "out"
    page.write_text(BEFORE + "| A stale row |\n" + AFTER, encoding="utf-8")
    run("reproduce_paper.py", "--tiny", "--out", out, "--docs", page)
    table = (out / "table.md").read_text(encoding="utf-8")
    assert table.startswith("Made in tiny mode, with one seed")
    assert page.read_text(encoding="utf-8") == BEFORE + table + "\n" + AFTER
    rows = rows_of(table)

    def figures(words):
        return [values for _, what, values in rows if words in what]

    untuned = [name.split(",")[0] for name, what, _ in rows if "CPU seconds" in what]
    assert untuned == ["Kalman", "Volatility", "Returns", "SIR", "Predator and prey"]
    assert all(0.1 < ess <= 1 and rank >= 1 for ess, _, rank in figures("CPU seconds")), table
    assert [0 < h < 0.5 and 0 < ess <= 1 for h, ess in figures("largest Hellinger")] == [True] * 4, table
    basic, squared = figures("mean L1 error")  # each at the lower rank, then at the higher
    assert 0 < squared[1] < min(squared[0], *basic) and max(*basic, *squared) < 2, table
    ((error, _),), ((ratio,),), (gains,) = figures("Algorithm 3"), figures("bootstrap"), figures("Sobol")
    assert abs(error) < 0.1 and 0 <= ratio < 10 and min(gains) > 0, table
    assert len(rows) == 14
    pictures = {path.stem for path in out.glob("*.png") if path.read_bytes().startswith(b"\x89PNG")}
    kalman, returns = {"kalman_errors", "kalman_contours"}, {"returns", "returns_parameters"}
    assert pictures == kalman | returns | {"volatility", "sir", "predator_prey"}


def test_the_returns_can_run_alone_on_a_part_of_a_file(tmp_path):
    lines = [f"2021-03-0{day},{day},{price}\n" for day, price in enumerate([50, 52, 51, 54, 53, 55], 1)]
    (tmp_path / "prices.csv").write_text("Date,Volume,Close\n" + "".join(lines), encoding="utf-8")
    part = ["--prices", tmp_path / "prices.csv", "--column", "Close", "--start", "2021-03-02", "--end", "2021-03-05"]
    run("reproduce_paper.py", "--quick", "--only", "returns", "--out", tmp_path, *part)
    ((name, _, (ess, _, _)),) = rows_of((tmp_path / "table.md").read_text(encoding="utf-8"))
    assert name == "Returns, 3 steps" and 0.5 < ess <= 1


@pytest.mark.parametrize(("flags", "words"), [("--only=returns", "needs --prices"), ("--docs=page.md", "<!-- table")])
def test_what_would_fail_late_is_refused_before_any_work(flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("page.md").write_text("No markers.\n", encoding="utf-8")
    with pytest.raises(SystemExit):
        run("reproduce_paper.py", "--out=out", flags)
    assert words in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_kernel_benchmark_reports_the_sections_asked_for(device, capsys):
    run("benchmark_kernels.py", "--only", "kernels", "batch", "--rounds=1", "--trains=3", "--device", device)
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    kernels, batch = first["kernels"], second["batch"]
    assert kernels["matmul_counted_gflop"] == pytest.approx(2 * 1024**3 / 1e9)
    assert batch["trains"] == 3
    for name in ("evaluation", "sampling"):  # with one round, each ratio follows from the figures beside it
        rate = 1e3 * kernels[f"{name}_counted_gflop"] / kernels[f"{name}_ms"]
        assert rate > 0 and kernels[f"{name}_share"] == pytest.approx(rate / kernels["matmul_gflops"])
        assert batch[f"{name}_speedup"] == pytest.approx(batch[f"{name}_loop_ms"] / batch[f"{name}_ms"])


def test_the_benchmark_of_models_runs_without_numpyro(capsys):
    run("benchmark_models.py", "nile", "--no-nuts")
    header, _, row = (line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines())
    found = dict(zip(header, row, strict=True))
    assert [found[name] for name in ("Steps", "Parameters", "Filter", "Reliable")] == ["100", "3", "`kalman`", "yes"]
    assert 1500 < int(found["Effective draws"]) <= 2000


def test_the_benchmark_of_streams_counts_the_passes_and_times_each_call(capsys, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr("gc.freeze", lambda: None)
    run("benchmark_stream.py", "nile")
    header, _, row = (line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines())
    found = dict(zip(header, row, strict=True))
    assert found["Case"] == "`nile`" and 1 <= float(found["Passes"]) <= 20


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module("sweep")


def kalman_figures(series, drift):
    """For each step of a series whose gain is zero: the log evidence, and the state's means and sds."""
    mean, cov, total = np.array(series.centre), series.spread**2 * np.eye(series.width), 0.0
    move, shocks = series.radius * series.rotation, drift**2 * np.diag(np.arange(series.width) < series.noisy)
    for y in series.y:
        mean, cov = move @ mean, move @ cov @ move.T + shocks
        for cell, loading in zip(y[~np.isnan(y)], series.loadings[~np.isnan(y)], strict=True):
            surprise, variance = cell - loading @ mean, loading @ cov @ loading + series.truth["noise"] ** 2
            total -= (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
            gain = cov @ loading / variance
            mean, cov = mean + gain * surprise, cov - variance * np.outer(gain, gain)
        yield total, mean, np.sqrt(cov.diagonal())


@pytest.mark.parametrize("misfit", [False, True])
def test_the_wide_reference_matches_kalman_filters_within_the_errors_that_it_states(misfit, sweep):
    """The misfit's data come from a nonlinear flow, and its particles collapse. Those rows must be left out."""
    series = sweep.wide_models.Series(0)
    series.truth["gain"], series.priors = 0.0, {"drift": (-1.0, 0.5)}
    assert (series.flow, series.observed, series.varying, series.trouble) == ("mild", "normal", False, "both")
    if not misfit:
        series.trouble = "gaps"
        series.y = series.simulate(25, np.random.default_rng(0))
    scores = np.linspace(-6, 6, 61)
    drifts = np.exp(-1.0 + 0.5 * scores)
    grid = [[[total, drift, *mean, 0, *sd] for total, mean, sd in kalman_figures(series, drift)] for drift in drifts]
    totals, means, sds = np.split(np.array(grid), [1, 2 + series.width], axis=2)
    mass = np.exp(totals) * 0.2 * stats.norm.pdf(scores)[:, None, None]
    mean, square = ((mass * values).sum(0) / mass.sum(0) for values in (means, means**2 + sds**2))
    sd = np.sqrt(square - mean**2)
    found, errors = sweep.plain_particles.reference(series, [5000])
    off = np.c_[found.log_evidence - np.log(mass.sum(0))[:, 0], (found.means - mean) / sd, found.sds / sd - 1]
    judged = sweep.in_limits(*errors).max(1) <= sweep.REFERENCE_LIMIT
    assert abs(off[judged]).max() < 0.1 and judged.all() != misfit
    assert 0.5 < np.sqrt(np.mean((off / np.column_stack(errors)) ** 2)) < 2


@pytest.mark.parametrize("seed", range(18))
def test_a_wide_model_gives_the_library_the_laws_of_its_reference(seed, sweep):
    series, random = sweep.wide_models.Series(seed), np.random.default_rng(0)
    model, before = sweep.wide_models.Model(series), series.start(2000, random)
    sizes = [len(series.priors), series.noisy, series.width - series.noisy]
    (theta, noisy, quiet), (_, drawn, fixed) = (
        torch.tensor(particles.T).split(sizes, 1) for particles in (before, series.move(before, random))
    )
    p, x = dict(zip(series.priors, theta.T[:, :, None], strict=True)), SimpleNamespace(noisy=noisy, quiet=quiet)
    start, law = model.initial(p), model.transition(x, p, None)
    pairs = [(start[name], getattr(x, name)) for name in start] + [(law["noisy"], drawn)]
    for each, values in pairs + [(prior, p[name]) for name, prior in model.prior().items()]:
        assert stats.kstest(each.cdf(values).flatten(), "uniform").statistic < 0.05
    torch.testing.assert_close(law.get("quiet", fixed[:, :0]), fixed, atol=1e-5, rtol=1e-5)
    found = model.observation(x, p, None).log_prob(torch.tensor(series.y[0])).sum(1)
    np.testing.assert_allclose(found, series.log_likelihood(before, series.y[0]), rtol=1e-4, atol=1e-4)


def test_the_tiny_wide_sweep_judges_rows_by_the_references_that_it_kept(sweep, tmp_path, capsys):
    def outcome(*flags):
        status = sweep.main(["--wide", "--tiny", "--first=15", "--count=1", f"--cache={tmp_path}", *flags])
        lines = [line.split() for line in capsys.readouterr().out.splitlines()]
        return status, {line[0]: line[-1] for line in lines}

    status, table = outcome("--references-only")
    assert (status, table["rows"], table["left_out"]) == (0, "3", "0")
    status, table = outcome()
    assert (status, table["right"], table["percent_settled"], table["percent_of_settled_wrong"]) == (0, "1", "100", "0")
    (path,) = tmp_path.iterdir()
    with np.load(path) as stored:
        arrays = list(stored.values())
    arrays[0] += [1, 0, 1]  # The first and the last evidence are now wrong,
    arrays[3][0] = 1  # but the first has a standard error that admits it.
    np.savez(path, *arrays)
    status, table = outcome()
    assert (status, table["left_out"], table["percent_of_settled_wrong"], table["wrong_reliable"]) == (
        1,
        "1",
        "50",
        "1",
    )
