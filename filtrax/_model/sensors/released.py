"""Members that earlier releases gave every sensor. The library no longer calls them."""

from typing import Self

import equinox as eqx
from jaxtyping import Array

from ..times import Step


class ReleasedMembers(eqx.Module):
    @property
    def without_clutter(self) -> "Self | eqx.Module":
        return self

    def candidates_in(self, x: Array, y: Array, step: Step) -> tuple | None:
        return None
