import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


def outputs(*commands):
    worker = Path(__file__).with_name("worker.py")
    processes = [
        subprocess.Popen(
            [sys.executable, worker, *map(str, c)], stdout=subprocess.PIPE, text=True
        )
        for c in commands
    ]
    try:
        return [
            json.loads(p.communicate(timeout=200)[0].splitlines()[-1]) for p in processes
        ]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_one_device_several_devices_and_two_processes_agree():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    results = np.array(outputs([1], [3]) + outputs([1, port, 0], [1, port, 1]))
    assert results[:, 0].tolist() == [1, 3, 2, 2]
    np.testing.assert_allclose(results[1:, 1:], results[[0, 0, 0], 1:], rtol=1e-9)
