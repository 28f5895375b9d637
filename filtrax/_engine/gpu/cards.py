"""Which graphics cards can run the kernel."""

import jax

from ..threads import default_platform

# Volta, the first whose warps exchange values as the kernel does.
OLDEST = (7, 0)


def why_too_old() -> str | None:
    """The cause, if an NVIDIA card of this process is older than the kernel needs."""
    if default_platform() != "cuda":
        return None
    for card in jax.local_devices():
        if tuple(map(int, card.compute_capability.split("."))) < OLDEST:
            return (
                f"it needs a card of compute capability {OLDEST[0]}.{OLDEST[1]} or more, "
                f"and the {card.device_kind} has {card.compute_capability}"
            )
    return None


def why_no_kernel() -> str | None:
    """The cause, if the default device has no kernel."""
    if default_platform() == "other":
        return "it runs only on a CPU or a CUDA device"
    return why_too_old()
