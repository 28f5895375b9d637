"""The numbers that `fit` or `tune` moved, one to a line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._display.tables import TextTable
from .parameters import Parameters

if TYPE_CHECKING:
    import pandas

_SHOWN = 12


class Listing(NamedTuple):
    names: list[str]
    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, parameters: Parameters, **columns: Sequence[Any] | None) -> "Listing":
        """Each column holds arrays like those that `parameters` picks."""
        paths = [path for path, _ in jax.tree.leaves_with_path(parameters.start)]
        arrays = parameters.picked(parameters.start)
        names = []
        masks = []
        for (leaf, _), array, mask in zip(
            parameters.chosen, arrays, parameters.masks, strict=True
        ):
            masks.append(np.ones(array.shape, bool) if mask is None else np.asarray(mask))
            name = jax.tree_util.keystr(paths[leaf]).lstrip(".")
            names += [f"{name}{at or ''}" for at in np.argwhere(masks[-1]).tolist()]
        return cls(
            names,
            {
                label: np.concatenate(
                    [np.asarray(x)[mask] for x, mask in zip(own, masks, strict=True)]
                )
                for label, own in columns.items()
                if own is not None
            },
        )

    def table(self, caption: str) -> TextTable:
        rows = [
            [name, *(f"{x[k]:.5g}" for x in self.columns.values())]
            for k, name in enumerate(self.names[:_SHOWN])
        ]
        if (rest := len(self.names) - _SHOWN) > 0:
            rows.append([f"and {rest:,} more", *[""] * len(self.columns)])
        return TextTable(["parameter", *self.columns], rows, caption)

    def frame(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.columns, pandas.Index(self.names, name="parameter"))
