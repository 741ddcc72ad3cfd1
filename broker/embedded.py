"""The embedded broker's process: `python -m broker.embedded CONFIG`."""

import logging
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from iotcore.iotcore import IotCoreBroker


def _disable_nagle() -> None:
    """Find the broker's listening socket, and make it send short packets at once.

    rumqttd has no setting for this, but accepted sockets inherit it from the listener.
    """
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        for entry in Path("/dev/fd").iterdir():
            if not entry.is_socket():
                continue
            with suppress(OSError), socket.socket(fileno=os.dup(int(entry.name))) as sock:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    return
        time.sleep(0.002)


if __name__ == "__main__":
    logging.disable(logging.ERROR)  # rumqttd logs every packet at this level.
    IotCoreBroker(config_path=sys.argv[1]).start()
    _disable_nagle()
    threading.Event().wait()
