"""The `fins` package as an HMI. Prints each reply's end code and data.

Usage: fins_client.py tcp|udp IP:PORT
"""

import sys

from fins.tcp import TCPFinsConnection
from fins.udp import UDPFinsConnection

DATA_MEMORY = b"\x82"
WORD_100 = b"\x00\x64\x00"

host, port = sys.argv[2].split(":")
plc = TCPFinsConnection() if sys.argv[1] == "tcp" else UDPFinsConnection()
plc.connect(host, int(port), 0)
plc.fins_socket.settimeout(10)
print("read", plc.memory_area_read(DATA_MEMORY, WORD_100, 2)[12:].hex())
print("write", plc.memory_area_write(DATA_MEMORY, WORD_100, b"\x00\x07", 1)[12:].hex())
print("stop", plc.change_to_program_mode()[12:].hex())
print("status", plc.cpu_unit_status_read()[12:].hex())
