"""A run that its container has no room for is refused, and not killed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ais_jax as aj
from ais_jax import _device

KEY, LIMIT = jax.random.key(0), 2**28


def host_with(root, groups, files):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (root / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    return _device._host_memory(root)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": LIMIT}),
        ("0::/job/step", {"job/memory.max": LIMIT, "job/step/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": 2 * LIMIT, "job/step/memory.max": LIMIT}),
        ("5:cpu,cpuacct:/\n4:memory:/docker/1f\n0::/", {"memory/memory.limit_in_bytes": LIMIT}),
    ],
    ids=["container", "parent", "own", "version 1"],
)
def test_a_control_group_limits_the_memory(groups, files, tmp_path):
    memory = host_with(tmp_path, groups, files)
    assert memory == LIMIT
    with _device.assume(_device.Device.cpu(memory, 1)), pytest.raises(ValueError, match="GiB of"):
        aj.sample(KEY, jnp.sum, np.zeros(2), 10**7)


def test_no_limit_leaves_the_memory_of_the_machine(tmp_path):
    whole = _device._host_memory(tmp_path)
    files = {"memory.max": "max", "memory/memory.limit_in_bytes": 2**63 - 4096}
    assert LIMIT < host_with(tmp_path, "4:memory:/\n0::/", files) == whole < 2**60
