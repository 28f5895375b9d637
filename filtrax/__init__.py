"""Design nonlinear filters in JAX: run them, compare them, bound them and tune them."""

from importlib.metadata import version as _version

from . import (
    bounds,
    conditions,
    gains,
    laws,
    limiters,
    metrics,
    noise,
    parts,
    plot,
    problems,
    quadrature,
    riccati,
    sdre,
    spaces,
    updates,
)
from ._checks.errors import EngineWarning, FilterWarning, NumericalError, Result
from ._cones.asymptotic import AsymptoticallyLinear, Term
from ._cones.cone import Cone
from ._data.csv.files import read_csv
from ._data.merge import Merged, merge
from ._data.tracks import Tracks
from ._diagnosis.diagnose import Diagnosis, diagnose
from ._driver.estimate import Estimate
from ._driver.estimates import Estimates
from ._driver.feedback import Feedback
from ._driver.monitors.base import Stepped
from ._engine import engine
from ._export.export import export_c
from ._filters.base import AbstractFilter, AbstractSmoother, Notes, Rows, State
from ._filters.ensemble.etkf import EnsembleKalman
from ._filters.ensemble.learned import LearnedEnsemble
from ._filters.ensemble.localisation import GaspariCohn
from ._filters.gain import BoundOptimal, GainFilter
from ._filters.gaussian.assumed_density import AssumedDensity
from ._filters.gaussian.base import GaussianFilter
from ._filters.gaussian.imm import InteractingModels
from ._filters.gaussian.iterated import IteratedKalman
from ._filters.gaussian.kalman import ExtendedKalman, Kalman, UnscentedKalman
from ._filters.gaussian.two_step import TwoStep
from ._filters.grid import Grid
from ._filters.particle.bootstrap import Particle
from ._filters.particle.rao_blackwellised import RaoBlackwellised
from ._filters.recurrent import Recurrent
from ._filters.sdre.filter import StateDependentRiccati
from ._learning.corrected import Corrected
from ._learning.fit.fit import Fitted, fit
from ._learning.tune.tune import Tuned, tune
from ._model.maps import Linear
from ._model.model import Model
from ._model.past import Past
from ._model.priors import Gaussian, GaussianMixture, Uniform
from ._model.sensors.additive import Continuous, Sampled
from ._model.sensors.base import AbstractSensor
from ._model.sensors.clutter import Cluttered
from ._model.sensors.likelihood import Likelihood
from ._model.sensors.several import Sensors
from ._model.signals.base import AbstractSignal
from ._model.signals.gaussian import SDE, Discrete, Jumps
from ._model.signals.several import Signals
from ._model.signals.switching import Switching
from ._model.times import Step, Times
from ._model.worlds import Worlds
from ._numerics.resampling import resample
from ._storage.saving import load, save
from ._study.monte_carlo import monte_carlo
from ._study.scores import Comparison, Performance, Score
from ._study.study import Study
from ._study.sweep import Sweep
from ._sweep import sweep
from ._verbs.forecast import forecast
from ._verbs.live.online import Online
from ._verbs.live.states import FeedbackState, StepperState
from ._verbs.live.stepper import Stepper
from ._verbs.replay import replay
from ._verbs.run import run, smooth
from ._verbs.sample import log_likelihood, sample
from ._verbs.simulate import Trajectory, simulate
from ._verbs.steps import steps

__version__ = _version("filtrax")

__all__ = [
    "SDE",
    "AbstractFilter",
    "AbstractSensor",
    "AbstractSignal",
    "AbstractSmoother",
    "AssumedDensity",
    "AsymptoticallyLinear",
    "BoundOptimal",
    "Cluttered",
    "Comparison",
    "Cone",
    "Continuous",
    "Corrected",
    "Diagnosis",
    "Discrete",
    "EngineWarning",
    "EnsembleKalman",
    "Estimate",
    "Estimates",
    "ExtendedKalman",
    "Feedback",
    "FeedbackState",
    "FilterWarning",
    "Fitted",
    "GainFilter",
    "GaspariCohn",
    "Gaussian",
    "GaussianFilter",
    "GaussianMixture",
    "Grid",
    "InteractingModels",
    "IteratedKalman",
    "Jumps",
    "Kalman",
    "LearnedEnsemble",
    "Likelihood",
    "Linear",
    "Merged",
    "Model",
    "Notes",
    "NumericalError",
    "Online",
    "Particle",
    "Past",
    "Performance",
    "RaoBlackwellised",
    "Recurrent",
    "Result",
    "Rows",
    "Sampled",
    "Score",
    "Sensors",
    "Signals",
    "State",
    "StateDependentRiccati",
    "Step",
    "Stepped",
    "Stepper",
    "StepperState",
    "Study",
    "Sweep",
    "Switching",
    "Term",
    "Times",
    "Tracks",
    "Trajectory",
    "Tuned",
    "TwoStep",
    "Uniform",
    "UnscentedKalman",
    "Worlds",
    "bounds",
    "conditions",
    "diagnose",
    "engine",
    "export_c",
    "fit",
    "forecast",
    "gains",
    "laws",
    "limiters",
    "load",
    "log_likelihood",
    "merge",
    "metrics",
    "monte_carlo",
    "noise",
    "parts",
    "plot",
    "problems",
    "quadrature",
    "read_csv",
    "replay",
    "resample",
    "riccati",
    "run",
    "sample",
    "save",
    "sdre",
    "simulate",
    "smooth",
    "spaces",
    "steps",
    "sweep",
    "tune",
    "updates",
]
