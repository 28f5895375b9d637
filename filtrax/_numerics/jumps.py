"""Find a jump in a function by its values, however the function is written."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks.tracing import may_jump
from .angles import wrap

_HALVINGS = 44


def jumps_between(
    function: Callable[[Array], Array],
    points: Float[Array, "p n"],
    angles: tuple[int, ...] = (),
) -> Bool[Array, ""]:
    """Whether the function jumps on the way from one point to the next.

    Each stretch is halved towards where the slope explains least of the change. A kink
    shrinks away, and a jump stays. `angles` names the outputs that may skip whole turns.
    """
    if not may_jump(function, points[0]):
        return jnp.asarray(False)
    values = jax.vmap(function)(points)
    scale = jnp.nanmax(jnp.abs(wrap(values - values[:1], angles)), axis=0)
    noise = 1e-4 * scale + 64 * jnp.finfo(points.dtype).eps * jnp.nanmax(
        jnp.abs(values), axis=0
    )

    def changes(a: Array, b: Array) -> tuple[Array, Array, Array]:
        (start, first), (end, last) = (jax.jvp(function, (x,), (b - a,)) for x in (a, b))
        return wrap(end - start, angles), jnp.nan_to_num(first), jnp.nan_to_num(last)

    def unexplained(a: Array, b: Array) -> Array:
        change, first, last = changes(a, b)
        return jnp.max(
            jnp.where(noise > 0, jnp.abs(change - (first + last) / 2) / noise, 0)
        )

    def search(a: Array, b: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            left = unexplained(ends[0], middle) > unexplained(middle, ends[1])
            return jnp.where(left, ends[0], middle), jnp.where(left, middle, ends[1])

        change, first, last = changes(*jax.lax.fori_loop(0, _HALVINGS, halve, (a, b)))
        return jnp.any(jnp.abs(change) > noise + 4 * (jnp.abs(first) + jnp.abs(last)))

    points = jax.lax.stop_gradient(points)
    return jnp.any(jax.vmap(search)(points[:-1], points[1:]))


JUMP = (
    "The model's functions jump, as sign, where, a cast or a look-up can make them, and "
    "this bound does not hold across a jump. Use bounds.optimal or Grid, or smooth the "
    "jump. If it is an angle's wrap, name that reading or state in angles=."
)
