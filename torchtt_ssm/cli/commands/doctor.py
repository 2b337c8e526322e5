"""The command `doctor`: whether this installation gives right answers on a device, and how fast."""

import os
import platform
import time
import warnings
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import numpy as np
import torch

from ...inference.verdict import ReliabilityWarning
from ...learning.devices import choose_device, threads
from ...learning.learner import SequentialLearner
from ...results.text import aligned, number
from ..checkups import CHECKUPS, Answer, Checkup
from ..console import say, show
from ..failures import one_line
from ..flags import Options

LIMIT = 0.15  # nats, posterior sds, or the share of an sd; a sound installation stays within about a third of it
PACKAGES = ("torchtt-ssm", "torch", "numpy", "pandas", "lightning", "matplotlib", "tensorboard")
FIGURES = ("evidence", "mean", "sd")


class Outcome(NamedTuple):
    filter: str | None = None
    errors: tuple[float | None, ...] = (None,) * len(FIGURES)
    seconds: float | None = None
    faults: tuple[str, ...] = ()


def examine(model: Checkup, y: np.ndarray, exact: Answer, device: torch.device, dtype: str) -> Outcome:
    """Fit and forecast. The parameters are judged by the weighted paths and online, the last state online."""
    try:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            posterior = SequentialLearner(model, device=device, dtype=dtype, progress=False).fit(y)
        finite = bool(posterior.forecast(2).observations.values.isfinite().all())
        theta, last, evidence = posterior.paths.parameters(), posterior.history[-1], posterior.paths.log_evidence
        means = np.array([[*own, last.state_mean[0]] for own in (theta.mean.tolist(), last.parameter_mean)])
        sds = np.array([[*own, last.state_sd[0]] for own in (theta.sd.tolist(), last.parameter_sd)])
        seconds = time.perf_counter() - began
    except Exception as error:
        return Outcome(faults=(one_line(error),))
    gaps = (evidence - exact.log_evidence, (means - exact.mean) / exact.sd, sds / exact.sd - 1)
    errors = tuple(float(np.max(np.abs(gap))) for gap in gaps)
    faults = [f"the {name} is off by {x:.2g}" for name, x in zip(FIGURES, errors, strict=True) if not x <= LIMIT]
    faults += [*posterior.verdict.reasons, *["the forecast is not finite"] * (not finite)]
    return Outcome(last.filter, errors, seconds, tuple(faults))


def _installed(name: str) -> str:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"{name} missing"


def _machine(device: torch.device, dtype: str) -> list[str]:
    """Versions and hardware. It names no user, host or path, since it is meant to be posted."""
    facts = {
        "system": f"{platform.platform()}, Python {platform.python_version()}",
        "packages": ", ".join(map(_installed, PACKAGES)),
        "CPU": f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {os.cpu_count()} cores",
        "settings": f"{device}, {dtype}, {torch.get_num_threads()} thread(s)",
        "CUDA": f"{torch.version.cuda}, {torch.cuda.device_count()} device(s)"
        if torch.version.cuda
        else "not built in",
    }
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        facts["GPU"] = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    return [f"{name:<10}{text}" for name, text in facts.items()]


def doctor(options: Options) -> int:
    chosen, dtype, faults = choose_device(options["device"]), options["dtype"], []
    devices = list(dict.fromkeys([chosen, torch.device("cpu")]))
    rows = [["model", "device", "filter", *FIGURES, "seconds", "result"]]
    with threads(options["threads"]):
        show(*_machine(chosen, dtype), "")
        for k, kind in enumerate(CHECKUPS):
            say(f"checking {k + 1} of {len(CHECKUPS)}: {kind.title}")
            model = kind()
            exact = model.exact(y := model.data())
            for device in devices:
                if k == 0:  # A first call loads kernels, which is no part of a fit's time.
                    examine(model, y[:2], exact, device, dtype)
                found = examine(model, y, exact, device, dtype)
                figures = [*(number(error, ".3f") for error in found.errors), number(found.seconds, ".1f")]
                rows.append(
                    [kind.title, str(device), found.filter or "-", *figures, "FAILED" if found.faults else "ok"]
                )
                faults += [f"- {kind.title} on {device}: {fault}" for fault in found.faults]
    legend = f"Errors against the exact answers, in nats, posterior sds and shares of an sd; the limit is {LIMIT}."
    ending = "Some checks FAILED. Paste this report into a bug." if faults else f"All checks passed on {chosen}."
    show(*aligned(rows), "", legend, *faults, ending)
    return int(bool(faults))
