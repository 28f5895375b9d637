"""One filter on one kind of model in one precision, with its data.

Readings go in and estimates come out in natural units, whatever the setting. Every run has
the same number of paths, so that all the rules share one kernel.
"""

import contextlib
import dataclasses
import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

import filtrax as fx
from filtrax._checks.capabilities import Feature
from tests.helpers import KEY
from tests.rules.filters import FILTERS, takes
from tests.rules.kinds import KINDS, inv

PATHS = 16
ROWS = 10
LONGEST = 400


class Data(NamedTuple):
    ts: np.ndarray
    xs: np.ndarray
    ys: np.ndarray
    inputs: np.ndarray | None


class Answer(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray | None
    log_likelihood: np.ndarray | None = None

    @classmethod
    def of(cls, estimate):
        parts = (estimate.mean, estimate.cov, estimate.log_likelihood)
        return cls(*(None if x is None else np.array(x, float) for x in parts))

    def at(self, *index):
        """Of some paths and rows. The likelihood, which is of all the rows, is dropped."""
        return Answer(self.mean[index], None if self.cov is None else self.cov[index])


@functools.cache
def _simulated(name, setting):
    kind = KINDS[name]
    if Feature.DIFFUSE in kind.features:  # Any start will do.
        kind = dataclasses.replace(kind, prior=KINDS["linear"].prior)
    ts = kind.times(LONGEST)
    inputs = kind.inputs(LONGEST)
    with jax.enable_x64(True):
        drawn = fx.simulate(kind.model(setting), ts, key=KEY, paths=PATHS, inputs=inputs)
    return Data(ts, np.asarray(drawn.xs), np.asarray(drawn.ys), inputs)


@contextlib.contextmanager
def recorded_warnings():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", fx.FilterWarning)
        yield said


@dataclasses.dataclass(frozen=True)
class Case:
    filter_name: str
    kind_name: str
    precision: str

    def __str__(self):
        return f"{self.filter_name}-{self.kind_name}-{self.precision}".replace(" ", "_")

    @property
    def kind(self):
        return KINDS[self.kind_name]

    @property
    def recipe(self):
        return FILTERS[self.filter_name]

    @property
    def setting(self):
        return self.kind.setting

    @property
    def is_wide(self):
        return self.precision == "float64"

    def has(self, feature):
        """Whether the model has this feature."""
        return feature in self.kind.features

    def can(self, feature):
        """Whether the filter takes it."""
        return takes(self.filter_name, [feature])

    def filter(self, setting=None):
        setting = setting or self.setting
        return self.recipe.build(self.kind.model(setting), setting)

    def data(self, rows=ROWS, setting=None, gaps=True):
        """Fresh copies. With `gaps`, a row is missing, and a part of two others."""
        ts, xs, ys, inputs = _simulated(self.kind_name, setting or self.setting)
        ys = ys[:, :rows].astype(self.precision)
        inputs = None if inputs is None else inputs[:rows].copy()
        if gaps:
            m = self.setting.m
            ys[:, 3] = ys[:, 5, m - 1 :: m] = ys[1, 7, ::m] = np.nan
        return Data(ts[:rows].copy(), xs[:, :rows], ys, inputs)

    def run(self, data, setting=None, verb=fx.run):
        """The answer to natural data, of the filter that works in the setting's units."""
        s = setting or self.setting
        units = np.diag(s.but(readings_reversed=False).readings)
        ys = data.ys.reshape(*data.ys.shape[:2], -1, s.m) * units
        ys = (ys[..., ::-1] if s.readings_reversed else ys).reshape(data.ys.shape)
        estimate = verb(
            self.filter(s),
            data.ts * s.time_unit,
            ys.astype(self.precision),
            inputs=data.inputs,
            key=KEY,
        )
        assert estimate.mean.dtype == self.precision
        mean, cov, likelihood = Answer.of(estimate)
        if not self.has(Feature.CURVED):
            columns = np.abs(s.states).argmax(axis=0)
            sizes = inv(s.states).max(axis=1)
            mean = mean[..., columns] * sizes
            if cov is not None:
                cov = cov[..., columns[:, None], columns] * np.outer(sizes, sizes)
        if likelihood is not None:  # A density has the inverse units of its readings.
            seen = np.asarray(estimate.seen).reshape(len(ys), -1, s.m).sum(axis=1)
            likelihood += seen @ np.log(s.readings.max(axis=1))
        return Answer(mean, cov, likelihood)

    def assert_same(self, found, expected, redrawn=False):
        """To rounding. If a random filter drew other numbers, to its sampling error.

        Likewise for sigma points that lie elsewhere, to the error of their quadrature.
        In float32, rounding alone makes a filter that resamples pick other samples.
        """
        recipe = self.recipe
        redrawn |= recipe.continuous is not None and not self.is_wide
        for name, ours, theirs in zip(Answer._fields, found, expected, strict=True):
            if ours is None or theirs is None:
                continue
            if recipe.draws and redrawn:
                scatter = np.sqrt(np.mean((ours - theirs) ** 2))
                rows = ROWS if name == "log_likelihood" else 1
                assert scatter < 4 * np.sqrt(2 * rows / recipe.draws), name
            else:
                tolerance = 1e-7 if self.is_wide else 1e-3
                if (
                    redrawn
                    and recipe.has_sigma_points
                    and not self.kind.is_linear_gaussian
                ):
                    tolerance = 0.05
                np.testing.assert_allclose(
                    ours, theirs, tolerance, tolerance, equal_nan=False, err_msg=name
                )
