"""The same answers on one device, on four, and in two processes."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.engine import spread_script

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return spread_script.figures(tmp_path_factory.mktemp("alone"))


def run_at_once(commands, **variables):
    script = [sys.executable, spread_script.__file__]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | variables
    processes = [subprocess.Popen([*script, *map(str, it)], env=environment) for it in commands]
    try:
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_same(path, alone, **counts):
    with np.load(path) as found:
        for name, expected in (alone | counts).items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-9, err_msg=name)


def test_four_devices_and_two_processes_agree_with_one_device(alone, tmp_path):
    (devices := tmp_path / "devices").mkdir()
    run_at_once([[devices]], JAX_NUM_CPU_DEVICES="4")
    assert_same(devices / "found_0.npz", alone, devices=4, processes=1)

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    run_at_once([[tmp_path, port, process] for process in range(2)], JAX_NUM_CPU_DEVICES="1")
    for process in range(2):
        assert_same(tmp_path / f"found_{process}.npz", alone, devices=2, processes=2)
