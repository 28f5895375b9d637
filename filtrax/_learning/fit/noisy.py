"""The peak of a likelihood that is only estimated, as a particle filter's is.

Under one key such a likelihood is full of spikes, and its gradient knows nothing of
resampling. So neither is trusted. Each round takes values under fresh keys, at points
scattered over about one standard error, and fits a quadratic to them by least squares.
That gives the next centre and the next scatter (the response surfaces of Box and Wilson).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..minimise import Point

Matrix = Float[np.ndarray, "size size"]
_ROUNDS = 30
_LEAST_POINTS = 60
_POINTS_PER_TERM = 4
_FINAL = 4  # Times as many points, once a round has found nothing more to gain.
_FIRST_RADIUS = 0.1
_WIDEST_SCALE = 1.0  # In its logarithm. Further out, a plateau is no quadratic.
_WIDEST_FREE = 1e3
_LONGEST_STEP = 2.0  # Radii.
_NATS = 0.1  # A gain below this is none,
_TOO_UNSURE = 0.5  # and a peak that the noise blurs by more than this is not found.


class NoisyPeak(NamedTuple):
    point: Point
    root: Matrix  # Times its transpose, the inverse of the Hessian.
    history: list[float]
    converged: bool


class _Quadratic(NamedTuple):
    value: float
    slopes: Point  # Along the axes.
    curvatures: Point
    axes: Matrix
    noise: float  # The scatter that it leaves.


def noisy_peak(
    loss: Callable[[Point], float], is_scale: Bool[np.ndarray, " size"], rounds: int
) -> NoisyPeak:
    """`loss` is minus the log-likelihood, with new noise at each call."""
    size = len(is_scale)
    draws = np.random.default_rng(0)
    count = max(_POINTS_PER_TERM * (size + 1) * (size + 2) // 2, _LEAST_POINTS)
    widest = np.where(is_scale, _WIDEST_SCALE, _WIDEST_FREE)[:, None]
    centre = np.zeros(size)
    radii = _FIRST_RADIUS * np.eye(size)
    peak = NoisyPeak(centre, radii, [], False)
    is_final = False
    for _ in range(min(rounds, _ROUNDS)):
        half = draws.normal(size=(count * (_FINAL if is_final else 1) // 2, size))
        offsets = np.concatenate([half, -half])
        found = _fitted(offsets, np.array([loss(centre + radii @ z) for z in offsets]))
        if found is None:
            radii = radii / 3
            continue
        # The curvature over one radius must stand out from the noise.
        depth = max(found.noise, 0.5)
        curvatures = np.maximum(found.curvatures, depth / 4)
        step = -found.slopes / curvatures
        gain = float(-step @ found.slopes / 2)
        blur = found.noise**2 / len(offsets) * float(np.sum(1 / curvatures)) / 2
        radii = radii @ found.axes
        centre = centre + radii @ step / max(np.linalg.norm(step) / _LONGEST_STEP, 1)
        root = radii / np.sqrt(np.maximum(found.curvatures, depth / 100))
        room = 1 / np.abs(radii / widest).max(axis=0)
        radii = radii * np.minimum(np.sqrt(depth / curvatures), room)
        is_measured = ((found.curvatures > depth / 4) | (room < 1.5)).all()
        is_settled = bool(is_measured and gain < _NATS + 3 * blur)
        converged = is_settled and is_final and blur < _TOO_UNSURE / 3
        peak = NoisyPeak(centre, root, [*peak.history, found.value], converged)
        if is_settled and is_final:
            break
        is_final = is_settled
    return peak


def _fitted(
    offsets: Float[np.ndarray, "count size"], values: Float[np.ndarray, " count"]
) -> _Quadratic | None:
    """`None` if the filter failed at many of the points."""
    is_finite = np.isfinite(values)
    if is_finite.mean() < 0.8:
        return None
    offsets = offsets[is_finite]
    values = values[is_finite]
    size = offsets.shape[1]
    i, j = np.triu_indices(size)
    terms = np.column_stack(
        [np.ones(len(values)), offsets, offsets[:, i] * offsets[:, j]]
    )
    # Where there are points enough, cubes keep a skewed peak from tilting the slopes.
    triples = list(itertools.combinations_with_replacement(range(size), 3))
    if _POINTS_PER_TERM * (terms.shape[1] + len(triples)) <= len(values):
        terms = np.column_stack([terms, offsets[:, triples].prod(axis=-1)])
    weights = np.linalg.lstsq(terms, values)[0]
    upper = np.zeros((size, size))
    upper[i, j] = weights[size + 1 :][: len(i)]
    curvatures, axes = np.linalg.eigh(upper + upper.T)
    squares = np.sum((values - terms @ weights) ** 2)
    noise = np.sqrt(squares / (len(values) - len(weights)))
    return _Quadratic(weights[0], weights[1 : size + 1] @ axes, curvatures, axes, noise)
