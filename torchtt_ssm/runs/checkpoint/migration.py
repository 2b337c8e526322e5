"""Reading a checkpoint of version 1, which is one tree of objects, as a record. None of its classes is needed."""

from collections.abc import Callable
from typing import Any

import torch

from ...codec import Codec
from .segments import Segments

ENGINE_PLACES = (("state",), ("refined",))


class _Fields(Codec):
    """Reads each object as a dictionary of its fields."""

    def builder(self, name: str, keys: tuple[str, ...]) -> Callable[..., Any]:
        return dict


def record_of_version_1(files: Segments, head: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """It writes nothing: the old files stay until a save has replaced the head."""
    old = files.unpack("version 1", head, _Fields(), device, ENGINE_PLACES)
    rows = tuple(
        {
            "time": datum["step"]["time"],
            "label": label,
            "y": datum["y"].tolist(),
            "covariates": None if datum["step"]["covariates"] is None else datum["step"]["covariates"].tolist(),
            "figures": figures,
        }
        for datum, label, figures in zip(old["data"], old["labels"], old["history"], strict=True)
    )
    kept = {key: old[key] for key in ("options", "header", "seconds", "finished", "events")}
    return {"model": old["identity"], "rows": rows, **kept}
