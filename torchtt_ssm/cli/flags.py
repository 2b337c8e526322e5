"""The commands' flags, and how they combine with a configuration file."""

import argparse
import os
import re
from collections.abc import Iterable
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import docstring_parser
from jsonargparse import ArgumentParser, DefaultHelpFormatter

from ..data.options import DataOptions
from ..runs.config import read_config
from ..runs.folder import CONFIG
from ..settings import Settings
from ..suggestions import refuse_unknown

Options = dict[str, Any]
COMMANDS = {
    "fit": "Learn states and parameters from one series or many, and write a run folder for each.",
    "simulate": "Draw a series from a model, as CSV that fit reads.",
    "inspect": "Print a series exactly as fit would use it.",
    "forecast": "Forecast the observations and states of a run.",
    "plot": "Draw the figures of a run.",
    "compare": "Compare the models of runs on the same data, by their evidence.",
    "doctor": "Check the installation and a device on small models with exact answers, in about a minute.",
}
MODELS = (
    "structural, arma, switching, sv_leverage, kalman, sv, sv_returns, sir, predator_prey or growth; "
    "or module:Class; or file.py:Class"
)
REQUIRED = {"fit": ("model", "data", "out"), "simulate": ("model",)}
WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false", dict: "names with values"}
NOT_CONFIGURED = ("help", "config", "resume", "overwrite")
# The data flags that `--inputs` takes. Those of spelling carry over from a run; the rest describe one file's layout.
SPELLING = ("encoding", "delimiter", "decimal", "date_order", "missing", "sort")
LAYOUT = ("covariates", "index", "blank_rows", "sheet", "header", "last_row")


class _Help(DefaultHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        stated = action.default is True or type(action.default) in (int, float, str)
        return f"{action.help}{' Default: %(default)s.' if stated and action.dest != 'help' else ''}"


def _choices(hint: Any) -> list[str]:
    return [word for part in (hint, *get_args(hint)) if get_origin(part) is Literal for word in get_args(part)]


def _flag(group: Any, name: str, hint: Any, default: Any, text: str, **extra: Any) -> None:
    extra.setdefault("metavar", "|".join(_choices(hint)) or name.upper())
    if hint is bool:  # a switch, which also takes false
        extra = {"nargs": "?", "const": True, "metavar": "true|false"}
    group.add_argument(f"--{name}", type=hint, default=default, help=" ".join(text.split()).replace("%", "%%"), **extra)


def _fields(parser: ArgumentParser, title: str, cls: type, only: tuple[str, ...] | None = None) -> None:
    """A flag for each field of a dataclass, with its help from the docstring. Tuples take several words."""
    group, hints = parser.add_argument_group(title), get_type_hints(cls)
    texts = {entry.arg_name: entry.description or "" for entry in docstring_parser.parse(cls.__doc__ or "").params}
    for field in fields(cls):
        if only is not None and field.name not in only:
            continue
        hint, text = hints[field.name], texts.get(field.name, "")
        if tuples := [part for part in (hint, *get_args(hint)) if get_origin(part) is tuple]:
            _flag(group, field.name, get_args(tuples[0])[0], None, text, nargs="+")
        else:
            _flag(group, field.name, hint, field.default, text)


def _model_flags(parser: ArgumentParser) -> None:
    _flag(parser, "model", str | None, None, f"The model: {MODELS}.")
    _flag(parser, "model_args", dict[str, Any], {}, "Its constructor's arguments, as in --model_args.sigma 0.5.")


def _machine_flags(parser: ArgumentParser) -> None:
    _flag(parser, "device", str, "auto", "auto, cpu, cuda or cuda:N.")
    _flag(parser, "threads", int, 1, "CPU threads of each process; 0 leaves the choice to PyTorch.")


def _schedule_flags(parser: ArgumentParser) -> None:
    _flag(parser, "times", float | str, None, "A time stamp for each step: numbers, or dates as 2024-01-31.", nargs="+")
    _flag(parser, "inputs", str | None, None, "A file with each step's covariates, and its time stamp as the index.")
    _flag(parser, "seed", int, 0, "Another seed gives other draws.")
    _fields(parser, "Reading --inputs", DataOptions, SPELLING + LAYOUT)


def _dtype_flag(parser: ArgumentParser) -> None:
    _flag(parser, "dtype", Literal["float64", "float32"], "float64", "The precision of the trains.")


def _units_flag(parser: ArgumentParser) -> None:
    text = "Of the forecast observations: as the model sees them, or before --transform and --standardize."
    _flag(parser, "units", Literal["model", "file"], "model", text)


def _fit(parser: ArgumentParser) -> None:
    _model_flags(parser)
    _flag(parser, "data", str, None, "One file, or several or a pattern for a run each.", nargs="+", metavar="FILE")
    _flag(parser, "out", str | None, None, "The run folder; for several series, the folder of theirs.", metavar="DIR")
    _flag(parser, "pooled", bool, False, "Make one run of all series: they share the parameters, but not the states.")
    _flag(parser, "resume", bool, False, "Continue the run in --out, also on a file that has grown.")
    _flag(parser, "overwrite", bool, False, "Replace the run in --out.")
    _flag(parser, "seed", int, 0, "With the data and the settings, it fixes the result.")
    _dtype_flag(parser)
    _machine_flags(parser)
    _flag(parser, "devices", int, 1, "Processes that share the series, or the path draws of one file.")
    _flag(parser, "reference", bool, False, "For a linear Gaussian model, log the true error of the posterior.")
    _flag(parser, "progress", bool, True, "Show a progress bar in a terminal.")
    _flag(parser, "components", bool, False, "Also write components.csv: the states given all the data.")
    _flag(parser, "horizon", int | None, None, "Also forecast this many steps, as the command forecast does.")
    _units_flag(parser)
    _fields(parser, "Data", DataOptions)
    _fields(parser, "Settings", Settings)


def _simulate(parser: ArgumentParser) -> None:
    _model_flags(parser)
    _flag(parser, "steps", int | None, None, "The series' length. Default: that of --times or --inputs, or 100.")
    _flag(parser, "parameters", dict[str, Any], {}, "Fixed values, as in --parameters.gamma 0.6; others are drawn.")
    _schedule_flags(parser)
    _flag(parser, "out", str | None, None, "The file to write. Default: standard output.", metavar="FILE")
    _flag(parser, "states", str | None, None, "A file for the true states, from x_0.", metavar="FILE")
    _flag(parser, "overwrite", bool, False, "Replace these files if they exist.")


def _inspect(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=str, metavar="FILE", help="Delimited text, .xlsx, Parquet or .npy.")
    _fields(parser, "Data", DataOptions)


def _stored(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, metavar="DIR", help="A run folder. Its config.yaml names the model.")
    _flag(parser, "series", str, None, "Of a pooled run, the labels of the series to take.", nargs="+", metavar="LABEL")
    _model_flags(parser)
    _machine_flags(parser)


def _forecast(parser: ArgumentParser) -> None:
    _stored(parser)
    _flag(parser, "horizon", int | None, None, "Steps ahead. Default: as many as --times or --inputs has, or 10.")
    _flag(parser, "samples", int | None, None, "The number of draws. Default: the run's.")
    _units_flag(parser)
    _schedule_flags(parser)


def _plot(parser: ArgumentParser) -> None:
    _stored(parser)
    _flag(parser, "out", str | None, None, "The folder for the PNG files. Default: the run's plots.", metavar="DIR")


def _compare(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=str, nargs="+", metavar="DIR", help="Two run folders or more.")
    _flag(parser, "out", str | None, None, "The folder for the table and the plot. Default: the first.", metavar="DIR")


def _doctor(parser: ArgumentParser) -> None:
    _machine_flags(parser)
    _dtype_flag(parser)


_FLAGS = {
    "fit": _fit,
    "simulate": _simulate,
    "inspect": _inspect,
    "forecast": _forecast,
    "plot": _plot,
    "compare": _compare,
    "doctor": _doctor,
}


def _parser(command: str) -> ArgumentParser:
    parser = ArgumentParser(
        prog=f"torchtt-ssm {command}",
        description=COMMANDS[command],
        exit_on_error=False,
        allow_abbrev=False,
        formatter_class=_Help,
    )
    if command in ("fit", "simulate", "inspect"):
        _flag(parser, "config", str | None, None, "A YAML file with fit's flags as keys. Flags win.", metavar="FILE")
    _FLAGS[command](parser)
    return parser


def _plainly(parser: ArgumentParser, error: argparse.ArgumentError) -> str:
    """What a flag takes, in place of the parser's account of Python types."""
    named = re.match(r'Parser key "(\w+)"', str(error))
    if named is None:
        return str(error)
    action: Any = next(action for action in parser._actions if action.dest == named[1])
    hint = action._typehint
    parts = [get_origin(hint)] if get_origin(hint) is dict else get_args(hint) or [hint]
    takes = " or ".join(_choices(hint) or [WORDS[part] for part in parts if part in WORDS])
    given = re.search(r"(?:Got|Given) value: (.*)$", str(error))
    return f"{named[1]} takes {takes}" + (f", not {given[1]!r}" if given else "")


def _overview() -> str:
    lines = [f"  {name:<10}{text}" for name, text in COMMANDS.items()]
    head = ["usage: torchtt-ssm COMMAND [flags]", "", "Sequential Bayesian learning in state-space models.", ""]
    return "\n".join([*head, *lines, "", "torchtt-ssm COMMAND --help lists a command's flags."])


def _configured(path: Path, wanted: Iterable[str]) -> Any:
    """The file's values for the `wanted` flags. Its relative paths start from its own folder."""
    values, parser = read_config(path), _parser("fit")
    actions = {action.dest: action for action in parser._actions if action.dest not in NOT_CONFIGURED}
    refuse_unknown(values, actions, f"key in {path}:")
    values = {key: value for key, value in values.items() if key in wanted and value not in (None, [])}
    for key, value in values.items():
        if actions[key].nargs == "+" and not isinstance(value, list):
            values[key] = [value]
    if "data" in values:
        values["data"] = [os.path.join(path.parent, str(file)) for file in values["data"]]
    for key in ("out", "model") if ".py:" in str(values.get("model")) else ("out",):
        if key in values:
            values[key] = os.path.join(path.parent, str(values[key]))
    try:
        return parser.parse_object(values, defaults=False)
    except argparse.ArgumentError as error:
        raise ValueError(f"{path}: {_plainly(parser, error)}") from error


def parse(words: list[str]) -> tuple[str, Options]:
    """The command and its options: flags, over the configuration file, over the defaults."""
    if not words or words[0] in ("-h", "--help", "--version"):
        print(version("torchtt-ssm") if words[:1] == ["--version"] else _overview())
        raise SystemExit(0 if words else 1)
    command, words = words[0], words[1:]
    refuse_unknown([command], COMMANDS, "command")
    parser = _parser(command)
    known = [name for action in parser._actions for name in action.option_strings if name != "-h"]
    refuse_unknown([word.split("=")[0].split(".")[0] for word in words if word.startswith("--")], known, "flag")
    try:
        options = parser.parse_args(words).as_dict()
        if (path := _config_path(options)) is not None:
            own = set() if command == "fit" else {"out", "seed", "samples", "device", "horizon"}
            own.update(
                {"simulate": SPELLING + LAYOUT, "forecast": (*LAYOUT, "series"), "plot": ("series",)}.get(command, ())
            )
            configured = _configured(path, set(options) - own)
            if len({name.split(":")[-1] for name in (options.get("model"), configured.get("model")) if name}) > 1:
                configured.pop("model_args", None)  # they are for another class
            options = parser.parse_args(words, namespace=configured).as_dict()
    except argparse.ArgumentError as error:
        raise ValueError(_plainly(parser, error)) from error
    options |= {key: os.path.expanduser(options[key]) for key in ("out", "run") if options.get(key)}
    if missing := [f"--{name}" for name in REQUIRED.get(command, ()) if options[name] is None]:
        raise ValueError(f"{command} needs {' and '.join(missing)}")
    return command, options


def _config_path(options: Options) -> Path | None:
    """The file that was named, or else that of the run which the command continues or reads."""
    if options.get("config"):
        return Path(options["config"]).expanduser()
    folder = options["out"] if options.get("resume") else options.get("run")
    return path if folder and (path := Path(folder, CONFIG).expanduser()).exists() else None


def pick(cls: type, options: Options) -> Options:
    """The options that are fields of a dataclass and have a value."""
    return {field.name: options[field.name] for field in fields(cls) if options.get(field.name) is not None}
