"""Two real processes, joined on 127.0.0.1, get the results of one device."""

import os
import pathlib
import socket
import subprocess
import sys
import time

import distributed_worker
import numpy as np
import pytest

import jaxreg


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_two_processes(tmp_path):
    # gRPC would send even a loopback connection to a proxy.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("proxy")}
    env["PYTHONPATH"] = str(pathlib.Path(jaxreg.__file__).parents[1])
    command, workers = [sys.executable, distributed_worker.__file__, str(free_port())], []
    try:
        for index in "01":
            with open(tmp_path / f"{index}.log", "w") as log:
                arguments = [*command, index, tmp_path / index]
                workers.append(subprocess.Popen(arguments, env=env, stdout=log, stderr=log))
        expected = distributed_worker.results(None)
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline:
            codes = [worker.poll() for worker in workers]
            if any(codes) or None not in codes:
                break
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()

    logs = "\n".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert [worker.returncode for worker in workers] == [0, 0], logs
    assert expected["refused"]
    for index in "01":
        with np.load(tmp_path / f"{index}.npz") as found:
            for name, value in expected.items():
                np.testing.assert_allclose(found[name], value, rtol=1e-7, err_msg=name)
