"""The daemon as a process: signals, restarts, settings, workers, replicas behind nginx, and what deploys it."""

import asyncio
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families
from samples import photo, same

import stillwire
from stillwire.cli import build_parser
from stillwire.common.wire.key_file import create_key_file
from stillwire.common.wire.messages import parse_notice

ROOT = Path(__file__).parents[3]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def metrics(port):
    with _DIRECT.open(f"http://127.0.0.1:{port}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {sample.name: sample.value for family in families for sample in family.samples}


async def interrupted_fetch(address, fault, **options):
    """A lossless fetch, with `fault` run in a thread once the first picture is up."""
    begun = asyncio.Event()
    fetching = asyncio.create_task(
        stillwire.fetch(f"{address}/photo.png", lossless=True, on_update=lambda _: begun.set(), timeout=40, **options)
    )
    await begun.wait()
    assert not fetching.done()
    await asyncio.to_thread(fault)
    result = await fetching
    assert result.lossless and same(result.image, photo())
    return result


@pytest.mark.parametrize("mode", ["udp", "hybrid", "tcp"])
async def test_a_transfer_survives_the_sender_being_killed_and_restarted(folder, spawn, free_port, mode):
    command = ("serve", folder, "--listen", address := f"127.0.0.1:{free_port()}", "--rate", "300kbit")
    first = spawn(*command).wait_for("serving")

    def restart():
        first.kill()
        first.wait()
        spawn(*command)

    result = await interrupted_fetch(address, restart, mode=mode)
    assert result.stats.bytes_received < 1.3 * result.stats.picture_bytes  # it went on, and did not start over


@pytest.mark.parametrize("mode", ["udp", "tcp"])
async def test_sigterm_drains(folder, spawn, free_port, mode):
    address = f"127.0.0.1:{free_port()}"
    process = spawn("serve", folder, "--listen", address, "--rate", "150kbit").wait_for("serving")

    def terminate():
        process.terminate()
        process.wait_for("draining 1 transfers")
        with pytest.raises(stillwire.TransferError, match="shutting down"):
            asyncio.run(stillwire.fetch(f"{address}/photo.png"))

    await interrupted_fetch(address, terminate, mode=mode)
    assert process.wait(30) == 0


async def test_idle_workers_keep_their_sockets_until_all_have_drained(folder, spawn, free_port):
    address = f"127.0.0.1:{free_port()}"
    process = spawn("serve", folder, "--listen", address, "--workers", "4", "--rate", "150kbit").wait_for("serving", 4)

    def terminate():
        process.terminate()
        process.wait_for("draining", 4)
        time.sleep(1)
        assert Path("/proc/net/udp").read_text().count(f":{int(address.split(':')[1]):04X} 00000000:0000") == 4

    await interrupted_fetch(address, terminate, mode="udp")
    assert process.wait(30) == 0
    for pid in re.findall(r"\[(\d+)\] serving", process.messages):
        assert not Path("/proc", pid).exists()


async def test_without_leases_a_pause_in_writing_is_not_damage(folder, spawn, free_port):
    address, data = f"127.0.0.1:{free_port()}", (folder / "photo.png").read_bytes()
    no_leases = os.environ | {"PYTHONPATH": str(ROOT / "tests/common/system/like_windows")}
    spawn("serve", folder, "--listen", address, env=no_leases).wait_for("serving")
    with open(folder / "slow.png", "wb", buffering=0) as file:
        fetching = asyncio.create_task(stillwire.fetch(f"{address}/slow.png", lossless=True))
        for piece in (data[:5], data[5:9000], data[9000:]):
            await asyncio.sleep(1)
            file.write(piece)
    assert same((await fetching).image, photo())
    (folder / "cut.png").write_bytes(data[:9000])
    os.utime(folder / "cut.png", (0, 0))
    with pytest.raises(stillwire.ImageError, match="truncated or damaged"):
        await stillwire.fetch(f"{address}/cut.png")


async def test_settings_from_the_environment_metrics_and_health(folder, spawn, free_port):
    port, metrics_port = free_port(), free_port()
    settings = {
        "DIR": str(folder),
        "LISTEN": "127.0.0.1:1",
        "METRICS": f"127.0.0.1:{metrics_port}",
        "LOG_LEVEL": "debug",
    }
    environment = os.environ | {f"STILLWIRE_{name}": value for name, value in settings.items()}
    process = spawn("serve", "--listen", f"127.0.0.1:{port}", env=environment).wait_for("serving")
    await stillwire.fetch(f"127.0.0.1:{port}/photo.png")
    assert _DIRECT.open(f"http://127.0.0.1:{metrics_port}/health").read() == b"ok\n"
    figures = metrics(metrics_port)
    assert figures["stillwire_transfers_finished_total"] == figures["stillwire_pictures_coded_total"] == 1
    assert figures["stillwire_cache_bytes"] > figures["stillwire_bytes_sent_total"] > 6000
    assert re.search(r"DEBUG .* coded 'photo.png'", process.messages)
    bad = spawn("serve", env=environment | {"STILLWIRE_CACHE_SIZE": "lots"})
    assert bad.wait() == 2 and "STILLWIRE_CACHE_SIZE: 'lots'" in bad.messages


async def test_workers_share_the_port_and_are_replaced(folder, spawn, free_port):
    address, first, second = f"127.0.0.1:{free_port()}", free_port(), free_port()
    while second != first + 1:  # the second worker's metrics are on the next port
        first, second = second, free_port()
    process = spawn("serve", folder, "--listen", address, "--workers", "2", "--metrics", f"127.0.0.1:{first}")
    process.wait_for("serving", 2)
    (child,) = {int(pid) for pid in re.findall(r"\[(\d+)\] serving", process.messages)} - {process.pid}
    os.kill(child, signal.SIGKILL)
    process.wait_for("serving", 3)
    results = [await stillwire.fetch(f"{address}/photo.png", restore=False) for _ in range(24)]
    assert all(same(result.image, results[0].image) for result in results)
    assert min(metrics(port)["stillwire_transfers_finished_total"] for port in (first, second)) > 0
    process.terminate()
    assert process.wait(30) == 0
    with pytest.raises(stillwire.TransferError, match="no sender"):
        await stillwire.fetch(f"{address}/photo.png")


@pytest.mark.skipif(not shutil.which("nginx") and not os.environ.get("CI"), reason="needs nginx with its stream module")
async def test_a_replica_behind_nginx_is_killed_mid_transfer(folder, spawn, free_port, tmp_path):
    create_key_file(key := tmp_path / "key")
    front, replicas = free_port(), {}
    configuration = (ROOT / "deploy/nginx.conf").read_text().replace("listen 7420", f"listen 127.0.0.1:{front}")
    # Otherwise a slow run outlasts it, and one of the last datagrams is spent on trying the dead replica again.
    configuration = configuration.replace("fail_timeout=5s", "fail_timeout=600s")
    for shipped in (7421, 7422):
        port, metrics_port = free_port(), free_port()
        configuration = configuration.replace(f":{shipped}", f":{port}")
        flags = ("--metrics", f"127.0.0.1:{metrics_port}", "--key-file", key, "--behind-proxy", "--rate", "300kbit")
        replicas[metrics_port] = spawn("serve", folder, "--listen", f"127.0.0.1:{port}", *flags).wait_for("serving")
    (tmp_path / "nginx.conf").write_text(configuration)
    settings = f"daemon off; pid {tmp_path}/nginx.pid;"
    nginx = subprocess.Popen(["nginx", "-c", tmp_path / "nginx.conf", "-e", tmp_path / "nginx.log", "-g", settings])

    def kill_the_busy_one():
        (busy,) = [port for port in replicas if metrics(port)["stillwire_transfers"]]
        replicas.pop(busy).kill()

    try:
        while not (tmp_path / "nginx.pid").exists():
            assert nginx.poll() is None
            await asyncio.sleep(0.02)
        result = await interrupted_fetch(f"127.0.0.1:{front}", kill_the_busy_one, key_file=key)
        assert result.stats.bytes_received < 1.3 * result.stats.picture_bytes
        assert metrics(*replicas)["stillwire_transfers_started_total"] == 1
        assert (await stillwire.fetch(f"127.0.0.1:{front}/photo.png", mode="tcp", key_file=key)).complete
        for _ in range(1500):  # each from a port of its own, as fetches are
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                udp.settimeout(10)
                udp.sendto(b"\x57\x11" + bytes(50), ("127.0.0.1", front))
                assert parse_notice(udp.recv(100))
    finally:
        nginx.terminate()
        nginx.wait()


def test_the_deployment_files_use_real_commands_and_settings(monkeypatch):
    dockerfile, unit = (ROOT / "Dockerfile").read_text(), (ROOT / "deploy/stillwire.service").read_text()
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    commands = [service["command"] for service in services.values()]
    commands.append(yaml.safe_load(re.search(r"^CMD (.*)", dockerfile, re.M)[1]))
    commands.append(shlex.split(re.search(r"^ExecStart=(.*)", unit, re.M)[1])[1:])
    assert [command[0] for command in commands] == ["serve", "echo", "get", "serve", "serve"]
    for command in commands:
        build_parser(command[0]).parse_args(command)
    known = vars(build_parser("serve").parse_args(["serve"]))
    variables = re.findall(r"STILLWIRE_(\w+)", dockerfile + unit + str(services))
    assert variables and {name.lower() for name in variables} <= known.keys()
    assert int(re.search(r"^USER (\d+)", dockerfile, re.M)[1]) > 0
