"""What `run`, `smooth` and `forecast` return."""

import dataclasses
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.errors import Result
from .._checks.host import numpy_if_known, to_host
from .._checks.tracing import concrete
from .._display.tables import TextTable
from .._engine import compiled
from .._filters.standardised import Standardised
from .._model.maps import with_fields
from .._model.names import distinct, or_numbered
from .._numerics.blocks import in_turn
from .._numerics.linalg import safe_sqrt
from ..spaces import AbstractSpace
from .assumptions import Assumption

if TYPE_CHECKING:
    import pandas

_SHOWN_STATES = 8
_BY_READING = (
    "seen",
    "innovation",
    "_rejected",
    "_standardised",
    "reading_mean",
    "reading_cov",
)
_OVER_TIME = (
    "mean",
    "cov",
    "variances",
    "predicted_mean",
    "seen",
    "innovation",
    "nis",
    "_rejected",
    "_standardised",
    "_nis_by_sensor",
    "extras",
    "reading_mean",
    "reading_cov",
)


@numpy_if_known
def _root(xp: ModuleType, variances: Array) -> Array:
    return xp.sqrt(variances)


@numpy_if_known
def _root_of_diagonal(xp: ModuleType, cov: Array) -> Array:
    return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))


@numpy_if_known
def _of_sensor(
    xp: ModuleType,
    fields: dict[str, Array | None],
    nis: Array | None,
    shares: Array | None,
    start: int,
    stop: int,
    number: int,
) -> dict[str, Array | None]:
    own = jax.tree.map(lambda x: x[..., start:stop], fields)
    if own["reading_cov"] is not None:
        own["reading_cov"] = own["reading_cov"][..., start:stop, :]
    if shares is not None:
        nis = shares[..., number]
    elif nis is not None:
        count = xp.sum(own["seen"], -1)
        nis = xp.where(count == xp.sum(fields["seen"], -1), nis, np.nan)
        nis = xp.where(count == 0, 0, nis)
    return own | {"nis": nis}


@compiled
def _lifted_std(space: AbstractSpace, means: Array, covs: Array) -> Array:
    def one(mean: Array, cov: Array) -> Array:
        lifted = jax.jacfwd(lambda v: space.plus(mean, v))(jnp.zeros_like(cov[0]))
        return safe_sqrt(jnp.sum(lifted @ cov * lifted, axis=1))

    return jnp.vectorize(one, signature="(n),(d,d)->(n)")(means, covs)


class Estimate(eqx.Module):
    """A filter's output. A batch adds a leading axis B to all but `ts`.

    A field that the filter does not compute is `None`.

    Attributes:
        ts: The times, (T,), as they were given.
        mean: (T, n). Row k uses the readings up to and including row k.
        cov: (T, d, d), where d is n unless the space is curved. While nothing is known
            of a component, its variance is infinite.
        log_likelihood: Of all the readings, ().
        predicted_mean: The mean just before each reading, (T, n).
        seen: Which readings were used, (T, m).
        innovation: Each reading minus its prediction, (T, m), and 0 where not `seen`.
            It is NaN for a member of `Sensors` that has no residual, such as a count.
        nis: The normalised innovation squared, (T,). For a consistent filter its
            expectation is the number of readings seen in that row.
        result: A `Result` code, ().
        failed_at: The first row that failed, (), or -1. From there on `mean` is NaN.
        extras: With `extras=True`, more arrays (T, ...) by name.
        reading_mean: Each reading as predicted from the rows before it, (T, m). `forecast`
            gives it, and so does `extras=True`, unless the sensor is a `Likelihood`.
        reading_cov: Its covariance (T, m, m), with the sensor's noise.
        variances: (T, d), in place of `cov`, where that would be too large to hold.
        space: The model's space, unless that is plain vectors.
        names: The model's names for the n states, if it has any.
        assumes_normal: Whether the filter takes its sensor's noise to be normal.
    """

    ts: Any
    mean: Float[Array, "*B T n"]
    cov: Float[Array, "*B T n n"] | None
    log_likelihood: Float[Array, "*B"] | None
    predicted_mean: Float[Array, "*B T n"]
    seen: Bool[Array, "*B T m"]
    innovation: Float[Array, "*B T m"] | None
    nis: Float[Array, "*B T"] | None
    result: Int[Array, "*B"]
    failed_at: Int[Array, "*B"]
    extras: dict[str, Array]
    reading_mean: Float[Array, "*B T m"] | None = None
    reading_cov: Float[Array, "*B T m m"] | None = None
    variances: Float[Array, "*B T d"] | None = None
    space: AbstractSpace | None = None
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    assumes_normal: bool = eqx.field(static=True, default=True)
    _rejected: Bool[Array, "*B T m"] | None = None
    _standardised: Standardised | None = None
    _assumptions: tuple[Assumption, ...] = eqx.field(static=True, default=())
    # The name of each of the K members of `Sensors`, and how many readings it has.
    _sensors: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())
    _nis_by_sensor: Float[Array, "*B T K"] | None = None

    def of_sensor(self, name: str) -> "Estimate":
        """With only the k readings of one member of `Sensors`, as `diagnose` takes it.

        `seen` and `innovation` are then (T, k), and `nis` (T,) is that member's share. A
        bank or an ensemble has no shares, so it is NaN where others were read as well.
        """
        columns = columns_by_sensor(self)
        if name not in columns:
            known = (
                f"only {list(columns)}" if columns else "as the model has no fx.Sensors"
            )
            raise KeyError(f"There is no sensor {name!r}, {known}.")
        fields = {k: getattr(self, k) for k in _BY_READING}
        at = columns[name]
        number = list(columns).index(name)
        own = _of_sensor(fields, self.nis, self._nis_by_sensor, at.start, at.stop, number)
        assumptions = tuple(
            x.within(at)
            for x in self._assumptions
            if at.start <= x.columns.start < at.stop
        )
        return with_fields(
            self, **own, _assumptions=assumptions, _sensors=(), _nis_by_sensor=None
        )

    @property
    def rejected(self) -> Bool[Array, "*B T m"] | Bool[np.ndarray, "*B T m"]:
        """Which readings a gate left out, (T, m). They are not among those `seen`."""
        if self._rejected is None:
            return np.zeros(self.seen.shape, bool)
        return self._rejected

    @property
    def std(self) -> Float[Array, "*B T n"] | None:
        """The standard deviation of each component of the error, (T, d)."""
        if self.cov is None:
            return None if self.variances is None else _root(self.variances)
        return _root_of_diagonal(self.cov)

    @property
    def entry_std(self) -> Float[Array, "*B T n"] | None:
        """That of each entry of `mean`, (T, n). It differs from `std` on a curved space."""
        space = self.space
        if self.cov is None or space is None or space.angles is not None:
            return self.std
        return _lifted_std(space, self.mean, self.cov)

    def to_dataframe(self, names: list[str] | None = None) -> "pandas.DataFrame":
        """One row per time, or per path and time. `names` replaces those of the n states."""
        import pandas

        columns = columns_of(self, names)
        index = self.ts
        if np.ndim(index) == 2:
            levels = [np.indices(np.shape(index))[0].ravel(), np.ravel(index)]
            index = pandas.MultiIndex.from_arrays(levels, names=["path", "t"])
        elif not isinstance(index, pandas.Index):
            index = pandas.Index(np.asarray(index), name="t")
        if self.mean.ndim == 3 and np.ndim(self.ts) == 1:
            levels = [range(len(self.mean)), index]
            index = pandas.MultiIndex.from_product(levels, names=["path", index.name])
        labels = distinct(label for label, _ in columns)
        return pandas.DataFrame(
            {k: np.ravel(x) for k, (_, x) in zip(labels, columns, strict=True)}, index
        )

    def _repr_html_(self) -> str:
        """The first and the last rows, of the first path if there are several."""
        first = (0,) * (self.mean.ndim - 2)
        count, n = self.mean.shape[-2:]
        rows = np.unique(
            np.clip([0, 1, 2, count - 3, count - 2, count - 1], 0, count - 1)
        )
        cut = {
            k: np.asarray(x)[*first, rows]
            for k in ("mean", "cov", "variances")
            if (x := getattr(self, k)) is not None
        }
        short = dataclasses.replace(self, **cut)
        mean = np.asarray(short.mean)[:, :_SHOWN_STATES]
        std = to_host(short.entry_std)
        ts = np.asarray(self.ts, float) if isinstance(self.ts, jax.Array) else self.ts
        ts = ts[0] if np.ndim(ts) == 2 else getattr(ts, "array", ts)
        cells = [
            [f"{ts[row]:.10g}" if isinstance(ts[row], float) else str(ts[row])]
            + [
                f"{x:.5g}" + ("" if std is None else f" ± {std[k, i]:.2g}")
                for i, x in enumerate(mean[k])
            ]
            for k, row in enumerate(rows.tolist())
        ]
        header = ["t", *or_numbered(self.names, n)[:_SHOWN_STATES]]
        if count > len(rows):
            cells.insert(3, ["..."] * len(header))
        return TextTable(header, cells, "Path 0 of " * len(first) + repr(self)).html()

    def __repr__(self) -> str:
        parts = [f"mean={getattr(self.mean, 'shape', self.mean)}"]
        if self.cov is not None:
            parts.append(f"cov={getattr(self.cov, 'shape', self.cov)}")
        likelihood = concrete(self.log_likelihood)
        codes = concrete(self.result)
        if (
            likelihood is not None
            and likelihood.shape == ()
            and likelihood.dtype != object
        ):
            parts.append(f"log_likelihood={likelihood:.6g}")
        if codes is not None and codes.dtype.kind == "i":
            if codes.ndim:
                parts.append(f"failed={np.count_nonzero(codes)} of {codes.size}")
            elif codes:
                parts.append(f"{Result(int(codes)).name} at row {self.failed_at}")
        return f"Estimate({', '.join(parts)})"


def over_time(estimate: Estimate) -> dict[str, Any]:
    """The fields that have an entry for each row."""
    return {name: getattr(estimate, name) for name in _OVER_TIME}


def standardised_in(estimate: Estimate) -> Standardised | None:
    """With arrays (*B, T, m), if the filter states the size of each residual."""
    return estimate._standardised  # noqa: SLF001


def nis_shares(estimate: Estimate) -> Float[Array, "*B T K"] | None:
    """Of the members of `Sensors`, if the filter takes them one at a time."""
    return estimate._nis_by_sensor  # noqa: SLF001


def assumptions_in(estimate: Estimate) -> tuple[Assumption, ...]:
    return estimate._assumptions  # noqa: SLF001


def columns_of(
    estimate: Estimate, names: Sequence[str] | None
) -> list[tuple[str, Float[np.ndarray, "*B T"]]]:
    """Each state's mean, each one's standard deviation, the innovations and the NIS."""
    n = estimate.mean.shape[-1]
    names = or_numbered(estimate.names if names is None else names, n)
    if len(names) != n:
        raise ValueError(f"names must label all {n} states; got {list(names)}.")
    columns = list(zip(names, np.moveaxis(np.asarray(estimate.mean), -1, 0), strict=True))
    std = estimate.entry_std
    spreads = () if std is None else np.moveaxis(np.asarray(std), -1, 0)
    columns += [(f"{k}_std", x) for k, x in zip(names, spreads, strict=False)]
    seen = np.asarray(estimate.seen)
    if estimate.innovation is not None:
        gapped = np.moveaxis(np.where(seen, estimate.innovation, np.nan), -1, 0)
        columns += [(f"innovation{i}", column) for i, column in enumerate(gapped)]
    if estimate.nis is not None:
        # NumPy's own `any` is slow along a short last axis.
        is_read = functools.reduce(np.logical_or, np.moveaxis(seen, -1, 0))
        columns += [("nis", np.where(is_read, estimate.nis, np.nan))]
    return columns


def columns_by_sensor(estimate: Estimate) -> dict[str, slice]:
    """Of each member of `Sensors`, if the model has any."""
    sizes = dict(estimate._sensors)  # noqa: SLF001
    places = in_turn(list(sizes.values()))
    return {k: slice(at.start, at.stop) for k, at in zip(sizes, places, strict=True)}
