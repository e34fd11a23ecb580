"""Kernel TCP, kcptun and QUIC carrying a file. Run as a program, this is their server."""

import asyncio
import datetime
import socket
import ssl
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from aioquic.asyncio import connect, serve
from aioquic.quic.configuration import QuicConfiguration
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from harness import background
from network import SERVER

from stillwire.common.system.runtime import run

TCP_PORTS, QUIC_PORT = {"cubic": 8001, "bbr": 8002}, 8003
_KCPTUN_PORT, _KCPTUN_FLAGS = 8004, ("--mode", "fast3", "--mtu", "1200", "--nocomp")


async def _read_all(reader, writer, size, on_bytes):
    writer.write(b"GET %d\n" % size)
    count = 0
    while count < size:
        if not (data := await reader.read(1 << 16)):
            raise ConnectionError("closed early")
        count += len(data)
        on_bytes(count)


def server(link, stream_file):
    return background([*link.server.prefix, sys.executable, __file__, stream_file], "ready")


@contextmanager
def kcptun(link):
    """A new pair for each fetch: a lasting client is slower, and a lasting server goes on sending to dead ones."""
    far = ["kcptun-server", "--listen", f"{SERVER}:{_KCPTUN_PORT}", "--target", f"{SERVER}:{TCP_PORTS['cubic']}"]
    near = ["kcptun-client", "--localaddr", f"127.0.0.1:{_KCPTUN_PORT}", "--remoteaddr", f"{SERVER}:{_KCPTUN_PORT}"]
    with (
        background([*link.server.prefix, *far, *_KCPTUN_FLAGS], "key derivation done"),
        background([*link.client.prefix, *near, *_KCPTUN_FLAGS], "key derivation done"),
    ):
        time.sleep(0.05)
        yield


async def fetch_kcptun(size, on_bytes):
    await _fetch_from("127.0.0.1", _KCPTUN_PORT, size, on_bytes)


async def fetch_tcp(algorithm, size, on_bytes):
    await _fetch_from(SERVER, TCP_PORTS[algorithm], size, on_bytes)


async def _fetch_from(host, port, size, on_bytes):
    reader, writer = await asyncio.open_connection(host, port)
    try:
        await _read_all(reader, writer, size, on_bytes)
    finally:
        writer.transport.abort()


async def fetch_quic(size, on_bytes):
    configuration = QuicConfiguration(alpn_protocols=["picture"], verify_mode=ssl.CERT_NONE)
    async with connect(SERVER, QUIC_PORT, configuration=configuration) as connection:
        await _read_all(*await connection.create_stream(), size, on_bytes)


def _quic_configuration():
    """A small self-signed certificate, so that the handshake is as short as it can be."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "benchmark")])
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(days=1))
    certificate = builder.sign(key, hashes.SHA256())
    return QuicConfiguration(is_client=False, alpn_protocols=["picture"], certificate=certificate, private_key=key)


async def _serve(data):
    async def answer(reader, writer):
        with suppress(OSError):
            asked = (await reader.readline()).split()
            writer.write(data[: int(asked[-1])] if asked else b"")
            await reader.read()
            writer.close()

    tasks = []
    for algorithm, port in TCP_PORTS.items():
        listener = socket.create_server((SERVER, port), backlog=1024)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        tasks.append(await asyncio.start_server(answer, sock=listener))

    def on_stream(reader, writer):
        tasks.append(asyncio.create_task(answer(reader, writer)))

    await serve(SERVER, QUIC_PORT, configuration=_quic_configuration(), stream_handler=on_stream)
    print("ready", file=sys.stderr, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    run(_serve(Path(sys.argv[1]).read_bytes()))
