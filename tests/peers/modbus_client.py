"""pymodbus as an HMI. Prints the outcome of each request.

Usage: modbus_client.py IP:PORT [CERTIFICATE_NAME TLS_VERSION]
"""

import ssl
import sys

from pymodbus.client import ModbusTcpClient, ModbusTlsClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU


def connect(address: str, tls: list[str]) -> ModbusTcpClient:
    host, port = address.split(":")
    if not tls:
        return ModbusTcpClient(host, port=int(port), retries=0, timeout=10)
    name, version = tls
    context = ssl.create_default_context(cafile="ca.crt")
    context.check_hostname = False
    context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
    if name != "none":
        context.load_cert_chain(f"{name}.crt", f"{name}.key")
    return ModbusTlsClient(host, port=int(port), sslctx=context, retries=0, timeout=10)


def show(label: str, reply: ModbusPDU) -> None:
    print(label, f"exception {reply.exception_code}" if reply.isError() else reply.registers or reply.bits[:3])


def main() -> None:
    client = connect(sys.argv[1], sys.argv[2:])
    try:
        show("read", client.read_holding_registers(10, count=2))
        show("write", client.write_register(10, 7787))
        if not sys.argv[2:]:
            client.write_coils(3, [True, False, True])
            show("coils", client.read_coils(3, count=3))
            client.mask_write_register(address=11, and_mask=0, or_mask=5)
            show("both", client.readwrite_registers(read_address=10, read_count=3, write_address=12, values=[9]))
    except (ModbusException, OSError):
        print("no service")


main()
