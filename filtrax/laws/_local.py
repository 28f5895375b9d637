"""Laws that look only at the filter's present belief."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.arguments import as_indices, check_indices, check_type
from .._numerics.factor import AbstractFactor, Factor
from .._numerics.linalg import divide, matmul, matvec, safe_sqrt
from ..quadrature import AbstractRule, Cubature, GaussHermite
from ._base import AbstractLaw, Belief, Fit, Target

# A kink, such as that of |x|, needs a high order. Higher dimensions cannot afford one.
_DEFAULT_ORDER = {1: 32, 2: 8, 3: 4, 4: 3}
_AXES_OF_A_ROTATION = 3
_SQUARINGS = 3
_NUDGE = 1e-6


def _along(target: Target, x: Array, columns: Array) -> Array:
    return jax.vmap(lambda v: jax.jvp(target, (x,), (v,))[1], 1, 1)(columns)


class Jacobian(AbstractLaw):
    """The extended Kalman filter's law: value F(m), of shape (k,), and slope F'(m)."""

    def fit(self, target: Target, belief: Belief) -> Fit:
        value = target(belief.mean)
        matrix = target.matrix
        if matrix is not None:
            return belief.fit(value, matrix)
        spread = _along(target, belief.mean, belief.factor.columns)
        return Fit(value, jax.jacfwd(lambda x: target(x))(belief.mean), spread)


class Local(AbstractLaw):
    """The best linear fit under the filter's own Gaussian: Halawani's (4-36).

    The value is E F, of shape (k,), and the slope is Cov(F, x) Γ⁻¹, of shape (k, n).
    A state-dependent diffusion is averaged too. No derivative of the model is needed.

    Args:
        rule: The quadrature. By default Gauss-Hermite of order 32, 8, 4 or 3 in one to
            four dimensions, and `Cubature` above that.
        coordinates: The components of the state that enter nonlinearly. The quadrature
            runs over those alone, and the Jacobian covers the rest.
        residual: Whether to add the fit's error to the noise. The thesis does not.
    """

    rule: AbstractRule | None
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    residual: bool = eqx.field(static=True)

    def __init__(
        self,
        rule: AbstractRule | None = None,
        *,
        coordinates: Sequence[int] | None = None,
        residual: bool = True,
    ):
        if rule is not None:
            check_type(rule, AbstractRule, "rule", "a rule such as quadrature.Cubature()")
        self.rule = rule
        given = () if coordinates is None else as_indices(coordinates, "coordinates")
        self.coordinates = given or None
        self.residual = bool(residual)

    def fit(self, target: Target, belief: Belief) -> Fit:
        if target.matrix is not None:
            return Jacobian().fit(target, belief)
        frame = _Frame(self, belief, target.state_angles)
        points, weights, cov_weights = frame.nodes
        # Averaging differences keeps the digits of a value far from zero.
        centre = target(belief.mean)
        images = jax.vmap(target)(frame.states) - centre[None]
        shift = jnp.sum(weights[:, None] * images, axis=0)
        images = (images - shift[None]).T
        per_sigma = matmul(images, weights[:, None] * points)
        residual = None
        if self.residual:
            residual = Factor(images - matmul(per_sigma, points.T), cov_weights)
        spread = per_sigma * divide(1.0, frame.sigmas)[None]
        if spread.shape[1] < len(belief.mean):
            rest = _along(target, belief.mean, frame.columns[:, spread.shape[1] :])
            spread = jnp.concatenate([spread, rest], axis=1)
        slope = frame.slope(spread)
        if frame.reordered:
            spread = matmul(slope, belief.factor.columns)
        return Fit(centre + shift, slope, spread, residual, frame.cancellation)

    def average_noise(
        self, noise: Callable[[Array], AbstractFactor], belief: Belief
    ) -> AbstractFactor:
        frame = _Frame(self, belief)
        weights = frame.nodes[1]
        factors = jax.vmap(lambda x: (own := noise(x)).with_columns(own.columns))(
            frame.states
        )
        if self.residual:  # E GGᵀ, where the thesis takes E G.
            covs = jax.vmap(lambda factor: factor.matrix)(factors)
            return Factor.of(jnp.tensordot(weights, covs, 1))
        roots = factors.columns * safe_sqrt(factors.weights)[:, None]
        mean = jnp.tensordot(weights, roots, 1)
        return Factor(mean, jnp.ones_like(mean[0]))


def _along_widest(nodes: Array, roots: Array, axis: int) -> Array:
    """The nodes (p, k), reflected so that this axis runs along the widest turn of `roots`.

    Nodes that mix a wide turn with a narrow one find a slope along it where there is
    none. Powers find it, since an eigenvector has no derivative when all turns are alike.
    """

    def unit(x: Array) -> Array:
        return x * divide(1.0, safe_sqrt(jnp.sum(x**2)))

    roots, own = unit(roots), jnp.eye(roots.shape[1], dtype=roots.dtype)[axis]
    power = matmul(roots, roots.T)
    for _ in range(_SQUARINGS):
        power = unit(matmul(power, power))
    widest = unit(matvec(roots.T, matvec(power, roots[:, axis])) + _NUDGE * own)
    normal = unit(own + widest)
    return nodes - 2 * matvec(nodes, normal)[:, None] * normal[None]


class _Frame:
    """A belief's factor with the nonlinear coordinates first, and its nodes."""

    def __init__(self, law: Local, belief: Belief, angles: tuple[int, ...] = ()):
        n = len(belief.mean)
        chosen = law.coordinates or tuple(range(n))
        check_indices(chosen, n, "Local's coordinates")
        k = len(chosen)
        order = np.array([*chosen, *(i for i in range(n) if i not in chosen)])
        self.reordered = chosen != tuple(range(k))
        self._back = np.argsort(order)
        factor = belief.factor
        if self.reordered:
            factor = Factor(factor.columns[order], factor.weights).triangular()
        self._belief = Belief(belief.mean, factor)
        self.columns = factor.columns[self._back] if self.reordered else factor.columns
        self.sigmas = safe_sqrt(factor.weights[:k])
        default = GaussHermite(_DEFAULT_ORDER[k]) if k in _DEFAULT_ORDER else Cubature()
        rule = law.rule or default
        self.nodes = [jnp.asarray(x, belief.mean.dtype) for x in rule.nodes(k)]
        self.cancellation = float(np.abs(rule.nodes(k).weights).sum())
        if angles:
            # Nodes far around the circle would flip the slope, so they are drawn in.
            reach = jnp.sqrt(self.nodes[1] @ self.nodes[0][:, 0] ** 4) * self.sigmas
            reach = reach * jnp.max(jnp.abs(self.columns[np.array(angles), :k]), axis=0)
            self.sigmas = self.sigmas / jnp.maximum(reach / (np.pi / 2), 1)
        roots = self.columns[:, :k] * self.sigmas[None]
        turning = [i for i in angles if i in chosen]
        if len(turning) >= _AXES_OF_A_ROTATION:
            first = chosen.index(turning[0])
            self.nodes[0] = _along_widest(self.nodes[0], roots[np.array(turning)], first)
        self.states = belief.mean[None] + matmul(self.nodes[0], roots.T)

    def slope(self, spread: Array) -> Array:
        slope = self._belief.slope_of(spread)
        return slope[:, self._back] if self.reordered else slope


class ClosedForm(AbstractLaw):
    """The local law with expectations that you supply.

    Attributes:
        signal: A function of (t, mean (n,), cov (n, n), u) that returns the drift's or
            the transition's value (n,) and slope (n, n), and optionally a residual
            covariance (n, n).
        sensor: The same for the sensor, with shapes (m,), (m, n) and (m, m).
        otherwise: The law for a part that has no closed form.
    """

    signal: Callable | None = None
    sensor: Callable | None = None
    otherwise: AbstractLaw = eqx.field(default_factory=Local)

    @property
    def works_in_charts(self) -> bool:
        return False

    def fit(self, target: Target, belief: Belief) -> Fit:
        form = self.signal if target.part == "signal" else self.sensor
        if form is None:
            return self.otherwise.fit(target, belief)
        return belief.fit(*form(target.t, belief.mean, belief.cov, target.u))

    def average_noise(
        self, noise: Callable[[Array], AbstractFactor], belief: Belief
    ) -> AbstractFactor:
        return self.otherwise.average_noise(noise, belief)
