"""Find a jump in a function by its values, however the function is written.

Several bounds hold only for a continuous model, and differentiation cannot tell: the
slope of `sign` is zero wherever it exists. So the trace is first searched for any
operation that could jump, and only then are the values searched.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._checks.tracing import depends_on
from .._engine.jaxprs.reading import Atom, Equation, read, shape_of
from .angles import wrap

_HALVINGS = 44
_JUMPS = {
    "sign", "floor", "ceil", "round", "rem", "atan2", "atan2pi", "tan", "tanpi",
    "stop_gradient", "reduce_precision",
}  # fmt: skip


def may_jump(function: Callable[[Array], PyTree], argument: Array) -> bool:
    """Whether the argument reaches a comparison, a cast, a rounding or a branch cut.

    It is given a batch axis of a size that nothing else has, which marks all that it reaches.
    """
    plain = read(jax.make_jaxpr(lambda x: function(x))(argument))
    atoms = (x for e, _ in plain.walk() for x in (*e.operands, *e.results))
    taken = {n for x in atoms for n in shape_of(x)}
    mark = next(n for n in itertools.count(3) if n not in taken)
    batch = jax.ShapeDtypeStruct((mark, *argument.shape), argument.dtype)

    def are_floats(atoms: Sequence[Atom]) -> list[bool]:
        """For each of them that the argument reaches."""
        reached = (x.aval for x in atoms if mark in shape_of(x))
        return [jnp.issubdtype(getattr(x, "dtype", bool), jnp.inexact) for x in reached]

    def jumps(equation: Equation) -> bool:
        given = are_floats(equation.operands)
        made = are_floats(equation.results)
        # A float that becomes a flag or an integer has been compared or cast.
        makes_whole = any(given) and not all(made) and not equation.programs
        return makes_whole or (bool(made) and equation.original.primitive.name in _JUMPS)

    marked = read(jax.make_jaxpr(jax.vmap(function))(batch))
    return any(jumps(e) for e, _ in marked.walk())


def is_affine(function: Callable[[Array], Array], argument: Array) -> bool:
    """Whether the function's Jacobian is the same everywhere, and it has no jump."""
    direction = jnp.ones_like(argument)
    if depends_on(lambda x: jax.jvp(function, (x,), (direction,))[1], argument):
        return False
    return not may_jump(function, argument)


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
    # A jump smaller than this is put down to rounding, or is too small to matter.
    rounding = 64 * jnp.finfo(points.dtype).eps
    noise = 1e-4 * scale + rounding * jnp.nanmax(jnp.abs(values), axis=0)

    def changes(a: Array, b: Array) -> tuple[Array, Array, Array]:
        start, first = jax.jvp(function, (a,), (b - a,))
        end, last = jax.jvp(function, (b,), (b - a,))
        return wrap(end - start, angles), jnp.nan_to_num(first), jnp.nan_to_num(last)

    def unexplained(a: Array, b: Array) -> Array:
        change, first, last = changes(a, b)
        miss = jnp.abs(change - (first + last) / 2)
        return jnp.max(jnp.where(noise > 0, miss / noise, 0))

    def search(a: Array, b: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            left = unexplained(low, middle) > unexplained(middle, high)
            return jnp.where(left, low, middle), jnp.where(left, middle, high)

        change, first, last = changes(*jax.lax.fori_loop(0, _HALVINGS, halve, (a, b)))
        return jnp.any(jnp.abs(change) > noise + 4 * (jnp.abs(first) + jnp.abs(last)))

    points = jax.lax.stop_gradient(points)
    return jnp.any(jax.vmap(search)(points[:-1], points[1:]))


JUMP = (
    "The model's functions jump, as sign, where, a cast or a look-up can make them, and "
    "this bound does not hold across a jump. Use bounds.optimal or Grid, or smooth the "
    "jump. If it is an angle's wrap, name that reading or state in angles=."
)
