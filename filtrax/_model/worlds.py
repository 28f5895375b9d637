"""`Worlds`: a plant that is known only roughly."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._checks.arguments import as_key, check_type
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._engine import unwatched
from .._numerics.random import WORLD_STEP, Stream, seed_from
from .model import Model


class Worlds(eqx.Module):
    """Models drawn at random, one for each path.

    It stands for the model in `simulate`, `replay`, `monte_carlo`, `tune` and
    `bounds.optimal`. No filter is told which model a path drew.

    Attributes:
        build: `build(key)` returns a `Model`. It is traced, as under `vmap`, so it draws with
            `jax.random`. The key may decide the model's numbers, but no shape or class.
    """

    build: Callable[[PRNGKeyArray], Model]

    def __check_init__(self) -> None:
        check_type(self.build, Callable, "build", "a function from a key to an fx.Model")

    def model(self, key: PRNGKeyArray, path: int = 0) -> Model:
        """The one that this path draws, in a simulation or a study with this key."""
        return self.build(world_key(seed_from(as_key(key)), jnp.asarray(path)))


def world_key(seed: Array, path: Array) -> PRNGKeyArray:
    """It leaves the path's noise as it is under a single model."""
    return Stream(seed, path, jnp.asarray(WORLD_STEP, jnp.uint32)).key()


def built(worlds: Worlds, key: PRNGKeyArray, dtype: DTypeLike) -> Model:
    """Inside a trace. Its functions may close over what was drawn."""
    try:
        return cast(unwatched(worlds.build)(key), dtype)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "The build of a Worlds is traced, so what it draws cannot go into an if, a "
            "float() or NumPy. Use jax.numpy and jnp.where, or pass a list of models."
        ) from error


def model_on_path(
    world: Model | Worlds, seed: Array, path: Array, dtype: DTypeLike
) -> Model:
    if isinstance(world, Worlds):
        return built(world, world_key(seed, path), dtype)
    return world


def example_of(world: Model | Worlds) -> Model:
    """One that has the shapes, names and classes of them all."""
    return world.build(jax.random.key(0)) if isinstance(world, Worlds) else world


def checked_example(world: Model | Worlds) -> Model:
    if not isinstance(world, Worlds):
        return world
    model = example_of(world)
    check_type(model, Model, "What the build of a Worlds returns", "an fx.Model")
    again = example_of(world)
    for pair in zip(jax.tree.leaves(model), jax.tree.leaves(again), strict=False):
        known = concrete(pair) if all(map(eqx.is_inexact_array, pair)) else None
        if known is not None and not np.array_equal(known[0], known[1], equal_nan=True):
            raise ValueError(
                "The build of a Worlds gave two models for one key, so all paths would share "
                "a single draw. Draw with jax.random from its key, and not with NumPy."
            )
    return model
