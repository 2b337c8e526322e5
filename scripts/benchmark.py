"""Time whole fits, side by side with peers and with another checkout. Prints a Markdown table.

    python scripts/benchmark.py --fit nile "--model m.py:Nile --data nile.csv" --peer nile "python nuts.py nile"
    python scripts/benchmark.py --only sv start --baseline ../older_checkout

Our time is `seconds.learn + seconds.smooth` of the summary; for `start` and `processes` it is from launch to exit.
A peer is any command whose last line of output is JSON with `wall_seconds`. Every timing has a process to itself.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SV, KALMAN = "sv --parameters.gamma 0.6 --parameters.beta 0.4", "kalman --parameters.a 0.8 --parameters.d 0.5"
SIMULATED = {  # the model, the steps and the number of series
    "sv": (SV, 1000, 1),
    "sv_long": (SV, 10_000, 1),
    "linear": (KALMAN, 1000, 1),
    "linear_long": (KALMAN, 10_000, 1),
    "start": (SV, 20, 1),
    "processes": (SV, 1000, 8),
}


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    ess: float


def run(command: list[str], threads: int, checkout: Path = ROOT) -> tuple[str, float]:
    """The command's output, and its peak memory in GB."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    variables = os.environ | limits | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=out, stderr=errors, env=variables).pid, 0)
        out.seek(0), errors.seek(0)
        if status:
            sys.exit(f"{shlex.join(command)} failed:\n{errors.read()[-2000:]}")
        return out.read(), usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def fit(flags: str, whole: bool, args: argparse.Namespace, checkout: Path = ROOT) -> Timing:
    with tempfile.TemporaryDirectory() as out:
        machine = f"--device {args.device} --dtype {args.dtype} --threads {args.threads}"
        command = [sys.executable, "-m", "torchtt_ssm", "fit", *shlex.split(f"{flags} {machine}"), "--out", out]
        began = time.perf_counter()
        gigabytes = run(command, args.threads, checkout)[1]
        wall, summary = time.perf_counter() - began, json.loads(next(Path(out).rglob("summary.json")).read_text())
    return Timing(wall if whole else sum(summary["seconds"].values()), gigabytes, summary["ess"])


def simulated(name: str, folder: str) -> str:
    """The flags that fit fresh series."""
    (model, steps, count), files = SIMULATED[name], []
    for seed in range(count):
        files.append(str(Path(folder, f"{name}{seed}.csv")))
        words = f"simulate --model {model} --steps {steps} --seed {seed} --out".split()
        run([sys.executable, "-m", "torchtt_ssm", *words, files[-1]], 1)
    return f"--model {model.split()[0]} --data {shlex.join(files)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    pairs = {"nargs": 2, "action": "append", "default": []}
    parser.add_argument("--fit", metavar=("NAME", "FLAGS"), help="a series of your own, as flags of fit", **pairs)
    parser.add_argument("--peer", metavar=("NAME", "COMMAND"), help="another method on that series", **pairs)
    parser.add_argument("--only", nargs="*", choices=SIMULATED, help="simulated series; all of them without --fit")
    parser.add_argument("--baseline", type=Path, help="another checkout, for the series that have no peer")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--threads", type=int, default=1, help="ours; peers always get one")
    args = parser.parse_args()
    chosen, peers = args.only or ([] if args.fit else SIMULATED), dict(args.peer)
    if unknown := set(peers) - {*chosen, *dict(args.fit)}:
        parser.error(f"the peer {unknown.pop()} has no series of that name")
    print("| Work | Seconds | GB | Path ESS | Against | Its seconds | Ours over its |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name, flags in ({name: simulated(name, folder) for name in chosen} | dict(args.fit)).items():
            whole, rival, theirs = name in ("start", "processes"), "", None
            ours = fit(flags + " --devices 2" * (name == "processes"), whole, args)
            if name in peers:
                rival, theirs = "peer", json.loads(run(shlex.split(peers[name]), 1)[0].splitlines()[-1])["wall_seconds"]
            elif name == "processes":
                rival, theirs = "one process", fit(flags, whole, args).seconds
            elif args.baseline:
                rival, theirs = "baseline", fit(flags, whole, args, args.baseline.resolve()).seconds
            cells = " | " if theirs is None else f"{theirs:.3g} | {ours.seconds / theirs:.2f}"
            print(
                f"| {name} | {ours.seconds:.3g} | {ours.gigabytes:.2f} | {ours.ess:.3f} | {rival} | {cells} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
