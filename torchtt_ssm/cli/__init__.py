"""The command line: parsing and wiring."""

import json
import time
from pathlib import Path


def main() -> int:
    import numpy as np
    import pandas as pd
    import torch
    from jsonargparse import ArgumentParser

    from ..inference.settings import Settings
    from ..io.reading import read_series
    from ..learning.learner import SequentialLearner
    from ..models import BUILT_IN

    parser = ArgumentParser(prog="torchtt-ssm")
    parser.add_argument("command", choices=["fit"])
    for name in ("model", "data", "out"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", default="float64")
    parser.add_class_arguments(Settings)
    args = parser.parse_args().as_dict()
    args.pop("command")
    model, series, out = BUILT_IN[args.pop("model")](), read_series(args.pop("data")), Path(args.pop("out"))
    torch.set_num_threads(1)
    began = time.perf_counter()
    posterior = SequentialLearner(model, **args).fit(series)
    seconds = {"learn": time.perf_counter() - began - posterior._path_seconds, "smooth": posterior._path_seconds}
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for step in posterior.history:
        row = {"t": step.t, "log_evidence": step.log_evidence}
        names = [*posterior.parameter_names, *(f"x{j + 1}" for j in range(len(step.state_mean)))]
        moments = zip(names, step.parameter_mean + step.state_mean, step.parameter_sd + step.state_sd, strict=True)
        for name, mean, sd in moments:
            row |= {f"{name}_mean": mean, f"{name}_sd": sd}
        rows.append(row)
    pd.DataFrame(rows).to_csv(out / "filtering.csv", index=False)
    verdict, evidence = posterior.verdict, posterior.log_evidence
    if posterior._has_paths:
        paths, evidence = posterior.paths, posterior.paths.log_evidence
        np.savez(
            out / "samples.npz",
            theta=paths.theta.cpu(),
            paths=paths.states.cpu(),
            log_proposal=paths.log_proposal.cpu(),
            log_weights=paths.log_weights.cpu(),
        )
    summary = {"ess": verdict.ess, "log_evidence": evidence, "reliable": verdict.reliable, "seconds": seconds}
    (out / "summary.json").write_text(json.dumps(summary | {"warnings": verdict.reasons + verdict.notes}, indent=2))
    print(summary, verdict, sep="\n")
    return 0
