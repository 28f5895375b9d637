"""Send a cone of numbers to the scalar theory's checks, and one of matrices to the rest."""

import jax
from jaxtyping import Array

from .._model.model import Model
from .._model.times import Times
from .cone import Cone, is_scalar
from .inclusion import inclusion_at
from .jacobians import check_matrices
from .scalar import check_diffusion, check_numbers, has_one_of_each


def check_suits(model: Model, cone: Cone, user: str, u: Array | None = None) -> None:
    """Refuse a model that the theory is not about, or whose shapes are not the cone's."""
    check_diffusion(model, user, u)
    if not is_scalar(cone):
        t = jax.ShapeDtypeStruct((), model.prior.mean.dtype)
        jax.eval_shape(lambda t: inclusion_at(model, cone, t, u), t)
    elif not has_one_of_each(model, u):
        n = model.size
        raise ValueError(
            f"With a cone of numbers, {user} needs one state and one reading. Give the cone "
            f"matrices: ({n}, {n}) for the drift and ({model.count_readings(u)}, {n}) for the "
            "sensor. bounds.estimate_cone finds them."
        )
    elif cone.factors is not None or any(
        getattr(x, "ndim", 0) for x in cone.region or ()
    ):
        raise ValueError(
            "A cone of numbers takes two numbers as its region, and no factors, since its "
            "weights are already the best. Drop them."
        )


def check_cone(model: Model, cone: Cone, times: Times) -> Times:
    """Refuse a cone that is malformed or that the model leaves. Use the times returned."""
    return (check_numbers if is_scalar(cone) else check_matrices)(model, cone, times)
