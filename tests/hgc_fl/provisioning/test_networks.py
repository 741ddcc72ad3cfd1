"""Slow, lossy and cut links."""

import os
import socket
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from tests.harness import namespaces
from tests.harness.datasets import write_mnist
from tests.harness.runs import fleet_text
from tests.system import testbed


@contextmanager
def throttled(port, bytes_per_s):
    """Yield a loopback port that forwards slowly to `port`, and the sizes of what it carries."""
    carried = []

    def pump(source, sink):
        with suppress(OSError), source:
            while data := source.recv(8192):
                time.sleep(len(data) / bytes_per_s)
                sink.sendall(data)
                carried.append(len(data))

    def accept():
        while listener.fileno() >= 0:
            with suppress(OSError):
                near = listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", port))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.5)
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1], carried


@pytest.mark.slow
def test_a_5_mb_model_crosses_250_kb_a_second_with_a_keepalive_of_5(lab, run, tmp_path, mosquitto):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "wide.npz", x=rng.random((10, 1250)), y=np.arange(990, 1000))
    tables = '[training]\ndataset = "wide.npz"\nrounds = 1\n[network]\nkeepalive-s = 5'
    lab.provision(fleet_text(1, 1, tables))
    port, settings = lab.fleet.gateways[0].port, lab.kits / "g1" / "w" / "agent.json"
    with throttled(port, 250_000) as (slow_port, carried):
        settings.write_text(settings.read_text().replace(str(port), str(slow_port)))
        lab.start()
        run.complete("serve", lab.server)
    assert 2 * 5e6 < sum(carried) < 2.2 * 5e6
    assert not run.notices("left")
    lab.assert_exact(run, classes=1000)


@pytest.mark.timeout(600)
@pytest.mark.skipif(not namespaces.available(), reason="it needs root, iproute2 and nftables")
@pytest.mark.slow
def test_a_testbed_in_network_namespaces(tmp_path, mosquitto):
    write_mnist(tmp_path / "data")
    pythons = os.environ.get("HGC_TEST_PYTHONS", "").split()
    found = testbed.run_system_test(
        tmp_path, {"dataset": "mnist", "data-dir": "data"}, 300, pythons
    )
    assert found["accuracy"] > 0.9
    assert len(found["other interpreters"]) == len(pythons)
