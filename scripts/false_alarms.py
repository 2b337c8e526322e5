"""How often the notes on model fit appear, for series that were drawn from the model itself and for two misfits.

python scripts/false_alarms.py [COUNT]
"""

import sys
import warnings
from statistics import median

import numpy as np
import torch
from torch.distributions import LogNormal, Normal, Poisson, Uniform

from torchtt_ssm import ReliabilityWarning, SequentialLearner
from torchtt_ssm.cli.checkups import Level, Regimes
from torchtt_ssm.models import ARMA, StateSpaceModel, Structural

LENGTHS = (30, 60, 120)
PANELS = ((100, 5), (30, 10), (8, 30))  # series, and rows of each
NOTES = {"coverage": "bands", "autocorrelation": "autocorrelation", "uniformity": "uniform", "prior": "prior's edge"}
CHANGE, AFTER = 150, 60  # the steps before the noise triples, and those after


class Factor(StateSpaceModel):
    """Five columns that follow one autoregression."""

    def prior(self):
        return {"noise": LogNormal(0.0, 1.0)}

    def initial(self, p):
        return Normal(0.0, 1.0)

    def transition(self, x, p, step):
        return Normal(0.8 * x, 0.6)

    def observation(self, x, p, step):
        return Normal(x * torch.linspace(0.5, 1.5, 5), p.noise)


class Counts(Factor):
    """From mostly zeros to about seven a step."""

    def prior(self):
        return {"log_rate": Uniform(-2.0, 2.0)}

    def observation(self, x, p, step):
        return Poisson((p.log_rate + 0.5 * x).exp())


def notes_of(model, y):
    return SequentialLearner(model, samples=200, target_ess=0.5, progress=False).fit(y).verdict.notes


def own_series(model, seed, **parameters):
    """The parameters that are not given come from the prior."""
    return notes_of(model, model.simulate(LENGTHS[seed % 3], parameters=parameters, seed=seed).observations)


def own_panel(seed):
    (series, rows), rng = PANELS[seed % 3], np.random.default_rng(seed)
    shared = {name: rng.uniform(*ends) for name, ends in Level.ranges.items()}
    return notes_of(Level(), Level().simulate(rows, series=series, parameters=shared, seed=seed).observations)


def seasonal(seed):
    """The priors are far vaguer than the truth, as they are in use."""
    sizes = {"level_sd": 0.3, "noise": 1.0, "season_sd": 0.05, "log_level_size": 3.0, "log_season_size": 1.0}
    model = Structural(period=4)
    return notes_of(model, model.simulate(LENGTHS[seed % 2], parameters=sizes, seed=seed).observations)


def missing_lag(seed):
    """An autoregression of order 2 and 120 steps, with partial autocorrelations of 0.5 and -0.5, fitted by order 1."""
    y = ARMA(2, 0, mean=False).simulate(120, parameters={"ar_partial": [0.5, -0.5], "sigma": 1.0}, seed=seed)
    return notes_of(ARMA(1, 0, mean=False), y.observations)


def delay(seed):
    """The steps from the tripling of a stream's noise to the first warning; infinite if there is none."""
    rng, steps = np.random.default_rng(seed), np.arange(1, CHANGE + AFTER + 1)
    y = rng.normal(0, 0.3, len(steps)).cumsum() + rng.normal(0, np.where(steps > CHANGE, 1.8, 0.6))
    learner = SequentialLearner(Level())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "model fit")
        try:
            for value in y:
                learner.update(value)
        except UserWarning:
            return learner.t - CHANGE
    return np.inf


CASES = {
    "local level": lambda seed: own_series(Level(), seed),
    "regimes": lambda seed: own_series(Regimes(), seed),
    "counts": lambda seed: own_series(Counts(), seed),
    "five columns": lambda seed: own_series(Factor(), seed),
    "panels": own_panel,
    "season, vague priors": seasonal,
}


def report(name, found):
    counts = {kind: sum(any(word in note for note in notes) for notes in found) for kind, word in NOTES.items()}
    noted = sum(any(note.startswith("model fit") for note in notes) for notes in found)
    print(f"{name}: {noted} of {len(found)} have a note; {counts}", flush=True)


def main(count):
    warnings.simplefilter("ignore", ReliabilityWarning)
    for name, case in CASES.items():
        report(name, [case(seed) for seed in range(count)])
    seeds = range(max(count // 2, 1))
    report("MISFIT, a missing lag", [missing_lag(seed) for seed in seeds])
    delays = sorted(map(delay, seeds))
    print(f"MISFIT, tripled noise: warned after a median of {median(delays)} steps; all delays: {delays}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 48)
