"""Two real processes that form one JAX system over loopback."""

import socket
import subprocess
import sys
from pathlib import Path

PREAMBLE = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
address, rank, output = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address)
import gsics_jax as gs
from jax.experimental.multihost_utils import process_allgather
from tests.reference import correlation
"""


def run_in_two(code, outputs, devices=1):
    """`code` runs in both, each with `devices` of its own, and finds its one of the two `outputs` in `output`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", PREAMBLE.format(devices=devices) + code, address]
    root = Path(__file__).parents[1]
    processes = [subprocess.Popen([*command, str(rank), output], cwd=root) for rank, output in enumerate(outputs)]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
