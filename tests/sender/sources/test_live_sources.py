"""Network cameras and pipes as sources, against real servers on loopback."""

import asyncio
import base64
import io
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import aclosing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mishaps import number_of, tinted
from PIL import Image
from samples import photo

import stillwire
from stillwire.common.pictures.jpeg_stream import jpegs_in
from stillwire.common.video.network_cameras import CameraAddress

PASSWORD, IN_ADDRESS = "s3cr@t/#x", "s3cr%40t%2F%23x"
RTSP_SERVER = ["/usr/bin/python3", Path(__file__).parents[2] / "rtsp_server.py"]


def jpeg(number):
    """With a thumbnail, whose end is not the picture's."""
    photo((16, 16)).save(small := io.BytesIO(), "JPEG")
    tinted(number % 200).resize((128, 96)).save(out := io.BytesIO(), "JPEG", quality=95, comment=small.getvalue())
    return out.getvalue()


@contextmanager
def http_camera(port=0, numbers=None):
    numbers = numbers or count()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            is_known = (
                self.headers["Authorization"] == "Basic " + base64.b64encode(f"admin:{PASSWORD}".encode()).decode()
            )
            kind = {"/mjpeg": "multipart/x-mixed-replace; boundary=b", "/page": "text/html"}.get(
                self.path, "image/jpeg"
            )
            self.send_response(200 if is_known else 401)
            self.send_header("WWW-Authenticate", 'Basic realm="camera"')
            self.send_header("Content-Type", kind)
            self.end_headers()
            with suppress(OSError):
                while is_known and self.path == "/mjpeg" and not stopped.wait(0.05):
                    self.wfile.write(b"--b\r\nContent-Type: image/jpeg\r\n\r\n" + jpeg(next(numbers)) + b"\r\n")
                if is_known:
                    self.wfile.write(b"<html>" if self.path == "/page" else jpeg(next(numbers)))

        def log_message(self, *arguments):
            pass

    stopped = threading.Event()
    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://admin:{IN_ADDRESS}@127.0.0.1:{server.server_port}"
        finally:
            stopped.set()
            server.shutdown()


@contextmanager
def rtsp_camera(port, numbers=None):
    if subprocess.run([*RTSP_SERVER, "--check"], capture_output=True).returncode and not os.environ.get("CI"):
        pytest.skip("needs GStreamer's RTSP server")
    with subprocess.Popen([*RTSP_SERVER, str(port), "admin", PASSWORD], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline()
            yield f"rtsp://admin:{IN_ADDRESS}@127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture
def inbox(spawn, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"

    def start():
        spawn("serve", "--inbox", tmp_path / "in", "--listen", address).wait_for("serving")

    def stored(least=0):
        give_up = time.monotonic() + 60
        while len(found := sorted((tmp_path / "in/c").rglob("*.png"))) < least:
            assert time.monotonic() < give_up
            time.sleep(0.05)
        return found

    start.flags, start.stored = ("--to", address, "--name=c"), stored
    return start


def has_password(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return any(b"s3cr" in os.fsencode(path) + path.read_bytes() for path in files)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("rtsp://cam/live", ("cam", "/live", "", "")),
        ("RTSP://a:p@ss@10.0.0.2:554/x?y=1", ("10.0.0.2:554", "/x?y=1", "a", "p@ss")),
        ("http://a:12/3#4@[::1]:81", ("[::1]:81", "/", "a", "12/3#4")),
        ("https://cam/snap?user=a@b.c&pwd=x y", ("cam", "/snap?user=a@b.c&pwd=x%20y", "", "")),
        ("http://a:b?=%40@cam/", ("cam", "/", "a", "b?=@")),
    ],
)
def test_addresses_as_typed(text, parts):
    address = CameraAddress.parse(text)
    assert (address.host, address.path, address.user, address.password) == parts
    assert str(address).endswith(f"://{parts[0]}")


@given(st.lists(st.integers(1, 3000), min_size=1), st.sampled_from([b"", b"\r\n--b\r\n\r\n", b"\0\0\xff"]))
def test_jpegs_are_parted_wherever_the_reads_end(sizes, between):
    frames = [jpeg(number) for number in range(3)]
    file = io.BytesIO(between + between.join(frames))
    assert list(jpegs_in([*map(file.read, sizes), file.read()])) == frames


@pytest.mark.parametrize(
    ("camera", "path"), [(http_camera, "/now.jpg"), (http_camera, "/mjpeg"), (rtsp_camera, "/live")]
)
def test_frames_are_queued_through_outages_of_either_side(camera, path, inbox, spawn, free_port, tmp_path):
    port, numbers = free_port(), count()
    with camera(port, numbers) as address:
        command = "put", address + path, "--every=0.4", *inbox.flags
        first = spawn(*command)
        while len(queued := list((tmp_path / "state").rglob("*.jpg"))) < 3:
            assert first.poll() is None, first.messages
            time.sleep(0.05)
        first.kill()
    inbox()
    second = spawn(*command).wait_for("cannot read")
    assert {each.stem for each in queued} <= {each.stem for each in inbox.stored(len(queued))}
    before = len(list((tmp_path / "state").rglob("*.jpg")))
    with camera(port, numbers):
        second.wait_for("gives frames again")
        assert Image.open(inbox.stored(before + 2)[-1]).entropy() > 4
    second.wait_for("cannot read", 2)
    assert not has_password(tmp_path)


@pytest.mark.parametrize("camera", [http_camera, rtsp_camera])
def test_one_frame_with_no_interval_and_errors_without_the_password(camera, inbox, cli, free_port, tmp_path):
    inbox()
    with camera(free_port()) as address:
        assert cli("put", f"{address}/live", "--delete-delivered", *inbox.flags)[0] == 0
        assert len(inbox.stored()) == 1 and not list((tmp_path / "state").rglob("*.jpg"))
        for wrong in (
            address.replace("%23x", "") + "/live",
            f"{address}/page",
            f"ftp{address[4:]}",
            f"{address}:x/s3cr",
        ):
            status, out, messages = cli("put", wrong, "--json", *inbox.flags)
            assert status and messages and "s3cr" not in out + messages
    assert "s3cr" not in cli("keygen", "-o", "key", address)[2]


@pytest.mark.parametrize(("camera", "path"), [(http_camera, "/mjpeg"), (rtsp_camera, "/live")])
async def test_serve_takes_an_address_for_live_video(camera, path, spawn, free_port):
    with camera(free_port()) as address:
        serving = spawn("serve", address + path, "--listen", at := f"127.0.0.1:{free_port()}").wait_for("serving")
        async with asyncio.timeout(60), aclosing(stillwire.follow(f"{at}/", video=True)) as frames:
            assert len({(await anext(frames)).image.tobytes() for _ in range(4)}) > 1
    assert "s3cr" not in serving.messages


def test_every_jpeg_on_standard_input_is_sent_as_it_comes(inbox, spawn):
    inbox()
    reading, writing = os.pipe()
    putting = spawn("put", "-", *inbox.flags, stdin=reading)
    with open(writing, "wb", buffering=0) as pipe:
        pipe.write(jpeg(0))
        inbox.stored(1)
        pipe.write(b"".join(map(jpeg, range(1, 5))))
    os.close(reading)
    assert putting.wait(60) == 0
    assert sorted(number_of(Image.open(path)) for path in inbox.stored()) == list(range(5))


@pytest.mark.skipif(not shutil.which("script"), reason="needs a terminal")
def test_put_shows_progress_on_a_terminal(inbox, folder):
    inbox()
    for number in range(6):
        photo((600, 400)).rotate(number * 50).save(folder / f"{number}.png")
    command = f"{sys.executable} -m stillwire put {folder} {' '.join(inbox.flags)}"
    shown = subprocess.run(["script", "-qec", command, os.devnull], capture_output=True, text=True, check=True).stdout
    assert "%|" in shown and " left " in shown and " waiting, " in shown and " kB" in shown
