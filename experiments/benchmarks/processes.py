"""One study on two processes of one thread each, against one process of two threads.

python experiments/benchmarks/processes.py
"""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
from contest import timed

PATHS = 65_536
ROUNDS = 3


def work(port=None, rank=None):
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address
        )
    import chaos  # It makes a key, which must wait until the processes have met.

    call = chaos.ensemble("lorenz-63", PATHS)
    print(np.median([timed(call)[0] for _ in range(4)][1:]))


def seconds(threads, *commands):
    environment = os.environ | {"FILTRAX_THREADS": str(threads)}
    children = [
        subprocess.Popen(
            [sys.executable, __file__, "work", *x],
            env=environment,
            stdout=subprocess.PIPE,
        )
        for x in commands
    ]
    return max(float(x.communicate(timeout=300)[0].splitlines()[-1]) for x in children)


def ratio():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return seconds(1, (port, "0"), (port, "1")) / seconds(2, ())


if __name__ == "__main__" and sys.argv[1:]:
    work(*sys.argv[2:])
elif __name__ == "__main__":
    print(
        f"Two processes take {np.median([ratio() for _ in range(ROUNDS)]):.2f} times as long."
    )
