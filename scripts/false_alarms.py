"""How often the notes on model fit appear for series that were drawn from the model itself, priors included.

python scripts/false_alarms.py [COUNT]
"""

import sys
import warnings

from torchtt_ssm import ReliabilityWarning, SequentialLearner
from torchtt_ssm.cli.checkups import Level, Regimes
from torchtt_ssm.models import StochasticVolatility

LENGTHS = (30, 100, 300)


def main(count):
    warnings.simplefilter("ignore", ReliabilityWarning)
    for model in (Level(), Regimes(), StochasticVolatility()):
        notes = []
        for seed in range(count):
            y = model.simulate(LENGTHS[seed % len(LENGTHS)], seed=seed).observations
            notes += SequentialLearner(model, samples=500, progress=False).fit(y).verdict.notes
        pit, edge = (sum(word in note for note in notes) for word in ("PIT values", "prior's edge"))
        print(f"{type(model).__name__}: of {count} series, {pit} have the note on PIT, {edge} on a prior", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 45)
