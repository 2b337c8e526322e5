"""From `--model`, `--model_args` and `--weights` to a model."""

import hashlib
import importlib
import importlib.util
import inspect
import json
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from ..models import BUILT_IN, StateSpaceModel
from ..suggestions import refuse_unknown
from .weights import put_weights


def load_model(
    name: str, arguments: dict[str, Any], weights: str | None = None
) -> tuple[StateSpaceModel, dict[str, Any]]:
    """The model, and the keys of a configuration that makes it again from any folder.

    `weights` is the path of its trained weights, which are no part of those keys.
    """
    source, colon, attribute = name.rpartition(":")
    if not colon:
        if name.endswith(".py"):
            raise ValueError(f"--model needs the class too, as in {name}:MyModel")
        refuse_unknown([name], BUILT_IN, "model")
        cls = BUILT_IN[name]
    else:
        source = os.path.abspath(source) if source.endswith(".py") else source
        found = {key: x for key, x in vars(_import(source)).items() if _is_model(x) and x is not StateSpaceModel}
        refuse_unknown([attribute], found, f"subclass of StateSpaceModel in {source}:")
        cls, name = found[attribute], f"{source}:{attribute}"
    signature = [] if cls.__init__ is StateSpaceModel.__init__ else list(inspect.signature(cls).parameters.values())
    if not any(entry.kind is entry.VAR_KEYWORD for entry in signature):
        refuse_unknown(arguments, [entry.name for entry in signature], f"argument of {cls.__name__}:")
    for entry in signature:
        if type(entry.default) in (int, float) and isinstance(arguments.get(entry.name), str):
            raise ValueError(f"{entry.name} of {cls.__name__} takes a number, not {arguments[entry.name]!r}")
    try:
        model = cls(**arguments)
    except Exception as error:
        raise ValueError(f"{cls.__name__} cannot be made from --model_args {arguments}: {error}") from error
    put_weights(model, weights)
    defaults = {entry.name: entry.default for entry in signature if _is_plain(entry.default)}
    return model, {"model": name, "model_args": json.loads(json.dumps(defaults)) | arguments}


def _is_model(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, StateSpaceModel)


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) in (list, tuple) else type(value) in (bool, int, float, str)


def _import(source: str) -> ModuleType:
    """A file can import its neighbours, and a module may lie in the current folder, as with `python` itself."""
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise ValueError(f"--model names the file {source}, which does not exist")
    if (folder := os.path.dirname(source) if is_file else os.getcwd()) not in sys.path:
        sys.path.append(folder)
    try:
        if not is_file:
            return importlib.import_module(source)
        name = f"torchtt_ssm_model_{hashlib.sha256(source.encode()).hexdigest()[:12]}"
        spec = importlib.util.spec_from_file_location(name, source)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module
    except Exception as error:
        raise ValueError(f"--model cannot import {source}: {type(error).__name__}: {error}") from error
