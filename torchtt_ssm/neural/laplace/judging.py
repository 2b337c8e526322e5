"""Whether the Laplace approximation can be trusted, from what has been measured of it."""

from collections.abc import Iterator, Sequence

from ...inference.verdict import NOISE_SDS, Verdict
from .audit import Audit
from .curvature import MISSED
from .normal import Laplace
from .objective import Objective
from .search import Mode, typical_distance

MOST_SHIFT = 0.5  # sds; a 90% interval that is this far off still holds 86%
MOST_GAP = 0.05  # nats for each observed row
MOST_CORRECTION = 2.0  # sds, up to which the first-order term of the weights' volume is trusted
LEAST_TYPICAL = 1.5  # times the distance that was aimed at, by which the weights have half of their prior's spread
SIMPLER = "Lower weight_sd, or use a smaller network with smooth activations"


def judge(objective: Objective, mode: Mode, typical: Mode, law: Laplace, checked: Audit | None) -> Verdict:
    """`checked` is the comparison with particles, or None if they found no density."""
    space = objective.unknowns.model.parameters
    # A simplex has one coordinate fewer than it has cells.
    names = space.names if space.dim == len(space.names) else [f"coordinate {j + 1}" for j in range(space.dim)]
    effective, reasons = mode.curvature.effective_weights(space.dim), []
    # At a kink, as of a ReLU, the gradient never vanishes. So it is judged for each parameter and a typical direction.
    covariance = mode.curvature.covariance[: space.dim]
    left = covariance @ (mode.curvature.basis @ mode.gradient) / covariance.diagonal().sqrt()
    if not (mode.distance**2 <= MOST_SHIFT**2 * max(effective, 1) and bool((left.abs() <= MOST_SHIFT).all())):
        reasons.append(f"the search for the mode stopped {mode.distance:.1f} sds from it. {SIMPLER}, or train longer")
    if not typical.distance <= LEAST_TYPICAL * typical_distance(objective):
        reasons.append(f"no typical weights were found that fit the data, so intervals may be too narrow. {SIMPLER}")
    if max(mode.curvature.missed, typical.curvature.missed) > MISSED:
        reasons.append(f"the data inform more directions of the weights than are kept. {SIMPLER}")
    corrections = law.shift[: space.dim] / law.covariance.diagonal().sqrt()
    for name, moved in zip(names, corrections.tolist(), strict=True):
        if not abs(moved) <= MOST_CORRECTION:
            reasons.append(
                f"the network fits {effective:.0f} numbers to {objective.rows} rows, which moves {name!r} by "
                f"{abs(moved):.1f} sds, and that is corrected only to first order. {SIMPLER}"
            )
    if checked is None:
        reasons.append("particles give the data zero or undefined density at the mode. Check the model's laws")
        return Verdict(reliable=False, reasons=tuple(reasons))
    for name, error in zip(names, checked.shift_errors.tolist(), strict=True):
        if not error <= MOST_SHIFT:
            reasons.append(
                f"particles are too noisy to check {name!r}, with an error of {error:.1f} sds. Cut long series into "
                "windows, and give the states a little more noise"
            )
    if faults := list(_disagreements(checked, names, objective.rows, effective)):
        reasons.append(
            f"a Gaussian filter does not suit this model: {'; '.join(faults)}. A narrower initial law or shorter steps "
            "may help. SequentialLearner gives the posterior for fixed weights"
        )
    return Verdict(reliable=not reasons, ess=checked.ess, evidence_gap=checked.gap, reasons=tuple(reasons))


def _disagreements(checked: Audit, names: Sequence[str], rows: int, effective: float) -> Iterator[str]:
    if not abs(checked.gap) <= MOST_GAP * rows + NOISE_SDS * checked.gap_error:
        yield f"its log evidence is {abs(checked.gap):.1f} from that of particles"
    for name, shift, error in zip(names, checked.shifts.tolist(), checked.shift_errors.tolist(), strict=True):
        if not abs(shift) <= MOST_SHIFT + error:
            yield f"particles move {name!r} by {shift:+.1f} sds, with an error of {error:.1f}"
    directions = max(effective + len(names), 1)
    if not checked.squared_shift <= MOST_SHIFT**2 * directions + NOISE_SDS * checked.squared_error:
        yield f"particles move the mode by {(checked.squared_shift / directions) ** 0.5:.1f} sds in a typical direction"
