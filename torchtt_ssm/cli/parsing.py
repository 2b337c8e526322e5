"""From the words of a command line to options: the flags, over a configuration file, over the defaults."""

import argparse
import os
from collections.abc import Collection, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..limits import check_size
from ..runs.config import read_config, read_own_config
from ..runs.storage import RunError
from ..suggestions import refuse_unknown
from .console import say
from .flags import COMMANDS, FLAGS, LAYOUT, SPELLING, Options
from .values import Flag

REQUIRED = {"fit": ("model", "data", "out"), "simulate": ("model",)}
CONFIGURABLE = {flag.name: flag for flag in FLAGS["fit"] if flag.name not in ("config", "resume", "overwrite")}
# These flags of a command mean something else than fit's, so a configuration does not supply them.
OWN = {
    "simulate": ("out", "seed", *SPELLING, *LAYOUT),
    "forecast": ("seed", "samples", "device", "horizon", "series", *LAYOUT),
    "plot": ("out", "device", "series"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser(command: str) -> _Parser:
    """It only sorts the words by flag, and leaves out the flags that are not given."""
    parser = _Parser(
        f"torchtt-ssm {command}", description=COMMANDS[command], allow_abbrev=False, argument_default=argparse.SUPPRESS
    )
    titles = dict.fromkeys(flag.group for flag in FLAGS[command] if flag.group)
    groups: dict[str | None, Any] = {None: parser} | {title: parser.add_argument_group(title) for title in titles}
    for flag in FLAGS[command]:
        form: dict[str, Any] = {"nargs": "+" if flag.many else None, "metavar": flag.metavar or flag.name.upper()}
        if flag.choices:
            form["metavar"] = "|".join(flag.choices)
        elif flag.hint is bool:  # a switch, which also takes false
            form = {"nargs": "?", "const": "true", "metavar": "true|false"}
        elif flag.hint is dict:
            form["action"] = "extend" if flag.many else "append"
        stated = flag.default is True or type(flag.default) in (int, float, str)
        text = (flag.help + f" Default: {flag.default}." * stated).replace("%", "%%")
        groups[flag.group].add_argument(flag.name if flag.positional else f"--{flag.name}", help=text, **form)
    return parser


def _overview() -> str:
    lines = [f"  {name:<10}{text}" for name, text in COMMANDS.items()]
    head = ["usage: torchtt-ssm COMMAND [flags]", "", "Sequential Bayesian learning in state-space models.", ""]
    return "\n".join([*head, *lines, "", "torchtt-ssm COMMAND --help lists a command's flags."])


def _checked(words: list[str], flags: Mapping[str, Flag]) -> Iterator[str]:
    """The words, with each `--flag.NAME VALUE` as `--flag=NAME=VALUE`. An unknown flag is refused."""
    rest, known = iter(words), ["--help", *(f"--{name}" for name, flag in flags.items() if not flag.positional)]
    for word in rest:
        spelled, equals, value = word.partition("=")
        flag, dot, name = spelled.partition(".")
        if word.startswith("--"):
            refuse_unknown([flag], known, "flag")
        if flag in known[1:] and dot and flags[flag[2:]].hint is dict:
            if (given := value if equals else next(rest, None)) is None or (given.startswith("--") and not equals):
                raise ValueError(f"{spelled} needs a value")
            word = f"{flag}={name}={given}"
        yield word


def configured(path: Path, entries: Mapping[str, Any], wanted: Collection[str]) -> Options:
    """The `wanted` options among the `entries` of the file at `path`. Relative paths start from its folder."""
    refuse_unknown(entries, CONFIGURABLE, f"key in {path}:")
    entries = {k: x for k, x in entries.items() if k in wanted and x not in (None, [])}
    try:
        values = {k: CONFIGURABLE[k].of_entry(x) for k, x in entries.items() if not CONFIGURABLE[k].is_null(x)}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if "data" in values:
        values["data"] = [os.path.join(path.parent, file) for file in values["data"]]
    for key in ("out", "weights", *["model"] * (".py:" in values.get("model", ""))):
        if key in values:
            values[key] = os.path.join(path.parent, values[key])
    return values


def _configuration(command: str, given: Options) -> tuple[Path, dict[str, Any]] | None:
    """The file that `--config` names, or else that of the run which the command continues or reads, and its entries."""
    if given.get("config"):
        return (path := Path(given["config"]).expanduser()), read_config(path)
    if not (folder := given.get("out") if given.get("resume") else given.get("run")):
        return None
    from ..runs.folder import CONFIG, RunFolder  # it loads torch

    if (entries := read_own_config(path := Path(folder, CONFIG).expanduser())) is not None:
        return path, entries
    if not all(given.get(name) for name in REQUIRED.get(command, ("model",))) and RunFolder(path.parent).holds_run:
        raise RunError(
            f"{path} is damaged or missing; restore a copy, or run fit --resume with all the flags that the run was "
            "made with, which writes it anew"
        )
    return None


def _inherited(command: str, given: Options) -> Options:
    """What a configuration supplies. A model that is Python code is announced here, before any of it runs."""
    if (found := _configuration(command, given)) is None:
        return {}
    values = configured(*found, {"fix", *(flag.name for flag in FLAGS[command])}.difference(OWN.get(command, ())))
    anew = {str(name).partition("[")[0] for name in given.get("fix", ())}  # a flag may name a vector by its cells
    values["fix"] = {k: x for k, x in values.get("fix", {}).items() if str(k).partition("[")[0] not in anew}
    if len({name.split(":")[-1] for name in (given.get("model"), values.get("model")) if name}) > 1:
        values.pop("model_args", None)  # they are for another class
    if "model" not in given and ":" in values.get("model", ""):
        say(f"note: running the Python code of {values['model']!r}, the model that {found[0]} names")
    return values


def parse(words: list[str]) -> tuple[str, Options]:
    """The command and its options."""
    if not words or words[0] in ("-h", "--help", "--version"):
        print(version("torchtt-ssm") if words[:1] == ["--version"] else _overview())
        raise SystemExit(0 if words else 1)
    refuse_unknown([command := words[0]], COMMANDS, "command")
    flags = {flag.name: flag for flag in FLAGS[command]}
    typed = vars(_parser(command).parse_args(list(_checked(words[1:], flags))))

    def over(earlier: Options) -> Options:
        return earlier | {name: flags[name].of_words(text, earlier.get(name, {})) for name, text in typed.items()}

    options = {name: flag.default for name, flag in flags.items()} | over(_inherited(command, over({})))
    options |= {key: os.path.expanduser(options[key]) for key in ("out", "run", "weights") if options.get(key)}
    if missing := [f"--{name}" for name in REQUIRED.get(command, ()) if options[name] is None]:
        raise ValueError(f"{command} needs {' and '.join(missing)}")
    if command == "fit":
        options["horizon"] = options["horizon"] or None  # 0 asks for no forecast
    check_size(
        {f"--{name}": options[name] for name in ("steps", "horizon", "samples") if options.get(name) is not None}
    )
    return command, options
