"""python-snap7 as a PLC or as an HMI.

Usage: s7_peer.py serve|use IP:PORT
"""

import ctypes
import sys
import threading
from collections.abc import Callable

from snap7.client import Client
from snap7.server import Server
from snap7.type import SrvArea


def serve(host: str, port: int) -> None:
    server = Server(log=False)
    # The C library takes only a ctypes array.
    memory = (ctypes.c_char * 2048).from_buffer(bytearray(range(256)) * 8)
    server.register_area(SrvArea.DB, 1, memory)
    server.start_to(host, port)
    print("ready", flush=True)
    threading.Event().wait()


def attempt(label: str, action: Callable[[], object]) -> None:
    try:
        print(label, action())
    except Exception as error:
        print(label, "refused")
        print(label, error, file=sys.stderr)


def use(host: str, port: int) -> None:
    client = Client().connect(host, 0, 1, port)
    attempt("long read", lambda: client.db_read(1, 0, 2048) == bytearray(range(256)) * 8)
    attempt("status", lambda: bool(client.get_cpu_info().ModuleTypeName))
    attempt("clock", lambda: client.get_plc_datetime().year > 1990)
    attempt("upload", lambda: len(client.upload(1)) > 0)
    attempt("download", lambda: client.download(bytearray(range(256)) * 4, 1))
    attempt("write", lambda: client.db_write(1, 4, bytearray(b"\xaa\xbb")))
    attempt("stop", client.plc_stop)
    attempt("read", lambda: client.db_read(1, 3, 4).hex())
    client.disconnect()


address, number = sys.argv[2].split(":")
{"serve": serve, "use": use}[sys.argv[1]](address, int(number))
