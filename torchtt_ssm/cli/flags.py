"""The flags of each command. It loads without torch, so that help and refusals come at once."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any, Literal, get_args, get_origin, get_type_hints

import docstring_parser

from ..data.options import DataOptions
from ..settings import Settings
from .values import Flag

Options = dict[str, Any]
COMMANDS = {
    "fit": "Learn states and parameters from one series or many, and write a run folder for each.",
    "simulate": "Draw a series from a model, as CSV that fit reads.",
    "inspect": "Print a series exactly as fit would use it.",
    "forecast": "Forecast the observations and states of a run.",
    "backtest": "Forecast from many earlier steps of the data, and score the forecasts.",
    "plot": "Draw the figures of a run.",
    "compare": "Compare the models of runs on the same data, by their evidence.",
    "doctor": "Check the installation and a device on small models with exact answers, in about a minute.",
}
MODELS = (
    "structural, arma, switching, sv_leverage, kalman, sv, sv_returns, sir, predator_prey or growth; "
    "or module:Class; or file.py:Class"
)
# The data flags that `--inputs` takes. Those of spelling carry over from a run; the rest describe one file's layout.
SPELLING = ("encoding", "delimiter", "decimal", "date_order", "missing", "sort")
LAYOUT = ("covariates", "index", "blank_rows", "sheet", "header", "last_row")


def _fields(cls: type, group: str, only: Collection[str] | None = None) -> list[Flag]:
    """A flag for each field of a dataclass, with its help from the docstring. Tuples take several words."""
    hints, flags = get_type_hints(cls), []
    texts = {entry.arg_name: entry.description or "" for entry in docstring_parser.parse(cls.__doc__ or "").params}
    for field in fields(cls):
        hint, text = hints[field.name], texts.get(field.name, "")
        if tuples := [part for part in (hint, *get_args(hint)) if get_origin(part) is tuple]:
            flags.append(Flag(field.name, get_args(tuples[0])[0], None, text, many=True, group=group))
        else:
            flags.append(Flag(field.name, hint, field.default, text, group=group))
    return [flag for flag in flags if only is None or flag.name in only]


_CONFIG = Flag("config", str | None, None, "A YAML file with fit's flags as keys. Flags win.", "FILE")
_MODEL = [
    Flag("model", str | None, None, f"The model: {MODELS}."),
    Flag("model_args", dict, {}, "Its constructor's arguments, as in --model_args.sigma 0.5."),
    Flag("weights", str | None, None, "Its trained weights: a checkpoint of HybridModule, or a state dict.", "FILE"),
]
_MACHINE = [
    Flag("device", str, "auto", "auto, cpu, cuda or cuda:N."),
    Flag("threads", int, 1, "CPU threads of each process; 0 leaves the choice to PyTorch."),
]
_DTYPE = Flag("dtype", Literal["float64", "float32"], "float64", "The precision of the trains.")
_UNITS = Flag(
    "units",
    Literal["model", "file"],
    "model",
    "Of the forecast observations: as the model sees them, or before --transform and --standardize.",
)
_SCHEDULE = [
    Flag("times", float | str, None, "A time stamp for each step: numbers, or dates as 2024-01-31.", many=True),
    Flag("inputs", str | None, None, "A file with each step's covariates, and its time stamp as the index."),
    Flag("seed", int, 0, "Another seed gives other draws."),
    *_fields(DataOptions, "Reading --inputs", SPELLING + LAYOUT),
]
_STORED = [
    Flag("run", str, None, "A run folder. Its config.yaml names the model.", "DIR", positional=True),
    Flag("series", str, None, "Of a pooled run, the labels of the series to take.", "LABEL", many=True),
    *_MODEL,
    *_MACHINE,
]
_DATA = _fields(DataOptions, "Data")

FLAGS = {
    "fit": [
        _CONFIG,
        *_MODEL,
        Flag("fix", dict, {}, "Parameters that are not learned, as in gamma=0.6 or beta=1,2.", "NAME=VALUE", many=True),
        Flag("data", str, None, "One file, or several or a pattern for a run each.", "FILE", many=True),
        Flag("out", str | None, None, "The run folder; for several series, the folder of theirs.", "DIR"),
        Flag("pooled", bool, False, "Make one run of all series: they share the parameters, but not the states."),
        Flag("resume", bool, False, "Continue the run in --out, also on a file that has grown."),
        Flag("overwrite", bool, False, "Replace the run in --out."),
        Flag("seed", int, 0, "With the data and the settings, it fixes the result."),
        _DTYPE,
        *_MACHINE,
        Flag("devices", int, 1, "Processes that share the series, or the path draws of one file."),
        Flag("reference", bool, False, "For a linear Gaussian model, log the true error of the posterior."),
        Flag("progress", bool, True, "Show a progress bar in a terminal."),
        Flag("components", bool, False, "Also write components.csv: the states given all the data."),
        Flag("horizon", int | None, None, "Also forecast this many steps, as the command forecast does."),
        _UNITS,
        *_DATA,
        *_fields(Settings, "Settings"),
    ],
    "simulate": [
        _CONFIG,
        *_MODEL,
        Flag("steps", int | None, None, "The series' length. Default: that of --times or --inputs, or 100."),
        Flag("parameters", dict, {}, "Fixed values, as in --parameters.gamma 0.6; others are drawn."),
        *_SCHEDULE,
        Flag("out", str | None, None, "The file to write. Default: standard output.", "FILE"),
        Flag("states", str | None, None, "A file for the true states, from x_0.", "FILE"),
        Flag("overwrite", bool, False, "Replace these files if they exist."),
    ],
    "inspect": [
        _CONFIG,
        Flag("file", str, None, "Delimited text, .xlsx, Parquet or .npy.", positional=True),
        *_DATA,
    ],
    "forecast": [
        *_STORED,
        Flag("horizon", int | None, None, "Steps ahead. Default: as many as --times or --inputs has, or 10."),
        Flag("samples", int | None, None, "The number of draws. Default: the run's."),
        _UNITS,
        *_SCHEDULE,
    ],
    "plot": [
        *_STORED,
        Flag("out", str | None, None, "The folder for the PNG files. Default: the run's plots.", "DIR"),
    ],
    "compare": [
        Flag("runs", str, None, "Two run folders or more.", "DIR", many=True, positional=True),
        Flag("out", str | None, None, "The folder for the table and the plot. Default: the first.", "DIR"),
    ],
    "doctor": [*_MACHINE, _DTYPE],
}
_FIT_ALONE = ("out", "resume", "overwrite", "devices", "reference", "components", "horizon", "units", "keep_history")
FLAGS["backtest"] = [
    Flag("horizon", int, 1, "Forecast up to this many steps from each origin."),
    Flag("first_origin", int | str | None, None, "The first step to forecast from, or its date. Default: the middle."),
    Flag("period", int | None, None, "The season of the naive forecast, in steps. Default: the model's, or 1."),
    Flag("out", str | None, None, "A folder for the table of all forecasts, the summary and the plot.", "DIR"),
    Flag("overwrite", bool, False, "Replace these files if they exist."),
    *(flag for flag in FLAGS["fit"] if flag.name not in _FIT_ALONE),
]


def pick(cls: type, options: Options) -> Options:
    """The options that are fields of a dataclass and have a value."""
    return {field.name: options[field.name] for field in fields(cls) if options.get(field.name) is not None}
