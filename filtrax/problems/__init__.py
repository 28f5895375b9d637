"""Named problems: a model, its times, the filters worth comparing and its bounds."""

from collections.abc import Callable

from ._absolute_drift import absolute_drift
from ._active_sonar import active_sonar
from ._bird import bird
from ._chaotic import growth, lorenz_63
from ._clutter import clutter
from ._hidden_draws import jumping_target, manoeuvring_target, terrain
from ._limiter import (
    limiter_brief_losses,
    limiter_cauchy,
    limiter_lost,
    limiter_mixture,
)
from ._passive_sonar import passive_sonar
from ._problem import Problem
from ._saydy import saydy_1, saydy_2
from ._sdre import sdre_pendulum, sdre_sensor
from ._tracking import bearings_only, coordinated_turn, re_entry

__all__ = ["Problem", "get", "names"]

_PROBLEMS: dict[str, Callable[..., Problem]] = {
    build.__name__.replace("_", "-"): build
    for build in (
        saydy_1,
        saydy_2,
        limiter_cauchy,
        limiter_mixture,
        limiter_lost,
        limiter_brief_losses,
        absolute_drift,
        active_sonar,
        passive_sonar,
        sdre_pendulum,
        sdre_sensor,
        bird,
        growth,
        bearings_only,
        re_entry,
        coordinated_turn,
        lorenz_63,
        clutter,
        jumping_target,
        manoeuvring_target,
        terrain,
    )
}


def names() -> dict[str, str]:
    """Each problem's name, with a line about it."""
    return {k: (build.__doc__ or "").splitlines()[0] for k, build in _PROBLEMS.items()}


def get(name: str, **settings: float) -> Problem:
    """Build a problem, with times (T,). Some take settings, which the manual lists."""
    if name not in _PROBLEMS:
        raise ValueError(
            f"There is no problem {name!r}. Choose from {', '.join(_PROBLEMS)}."
        )
    return _PROBLEMS[name](**settings)
