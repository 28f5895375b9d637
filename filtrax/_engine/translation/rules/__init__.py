"""One small rule for each primitive. Importing a file here registers its rules."""

from . import (  # noqa: F401
    algebra,
    composite,
    control,
    draws,
    elementwise,
    host,
    indexing,
    layout,
    random,
    reductions,
)
