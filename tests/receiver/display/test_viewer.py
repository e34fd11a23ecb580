"""The page, in a real browser."""

import asyncio
import json
import math
import os
import re
import shutil
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing
from types import SimpleNamespace

import pytest
from PIL import Image
from playwright.async_api import async_playwright, expect
from samples import moving, photo, write_clip

from stillwire.common.links.address import Endpoint
from stillwire.common.links.http import Response, serve_http
from stillwire.common.protection.channel import Channel
from stillwire.simulation.relay import Relay

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
HEADLESS = {name: value for name, value in os.environ.items() if name not in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")}
pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium on the PATH")
PATIENT = "--lossless", "--view", "--timeout=120"
expect.set_options(timeout=40_000)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=BROWSER, args=["--disable-quic"])
        opened, problems = await browser.new_page(), []
        opened.on("pageerror", lambda error: problems.append(error))
        opened.on("request", lambda r: re.match("(blob:)?http://127.0.0.1:|data:", r.url) or problems.append(r.url))
        yield opened
        await browser.close()
    assert not problems


async def viewer_of(process):
    await asyncio.to_thread(process.wait_for, "viewer at")
    return re.search(r"viewer at (\S+)", process.messages)[1]


class Gate:
    """Lets only so many bytes down, so that a slow browser cannot miss a stage of the picture."""

    def __init__(self, relay, allowed):
        self.allowed, relay.drop = allowed, self._is_shut

    def _is_shut(self, datagram, upward):
        if not upward and self.allowed > 0:
            self.allowed -= len(datagram)
            return False
        return not upward


async def test_a_fetch_sharpens_on_the_page_which_outlives_the_command(page, sender, folder, spawn, tmp_path):
    name = "<img src=x onerror=alert(1)>.png"
    photo().save(folder / name)
    async with Relay(sender.port, Channel(0.25), 0.05, bit_rate=1e6) as relay:
        gate = Gate(relay, 6000)
        process = spawn("get", f"127.0.0.1:{relay.port}/{name}", *PATIENT, "-o", tmp_path / "a.png", env=HEADLESS)
        url = await viewer_of(process)
        with pytest.raises(urllib.error.HTTPError, match="404"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url.rsplit("/", 2)[0] + "/state")
        await page.goto(url)
        await expect(page.locator("#picture")).to_be_visible()
        await expect(page.locator("#status")).to_have_text("Receiving")
        early, gate.allowed = await page.get_attribute("#picture", "src"), 30_000
        await expect(page.locator("#picture")).not_to_have_attribute("src", early)
        gate.allowed = math.inf
        await expect(page.locator("#status")).to_have_text("Complete, exact")
        assert await process.ended() == 0
    final = await page.get_attribute("#picture", "src")
    assert final != early
    assert await page.evaluate("document.querySelector('#picture').naturalWidth") == 256
    assert (await page.text_content("#name")).startswith(name)
    assert await page.locator("img").count() == 2  # the picture and its place in the gallery: none from the name
    received = await page.locator("#cells .S, #cells .E").count()
    assert received == int(await page.text_content("#received"))
    assert await page.locator("#cells .R").count() == int(await page.text_content("#repaired")) > 0
    assert await page.locator("#chart circle").count() >= 3
    await page.fill("#scrub", "0")
    assert await page.get_attribute("#picture", "src") != final


async def test_a_listener_shows_a_gallery(page, folder, spawn, free_port, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    photo((90, 60), "I;16").save(folder / "thermal.png")
    listening = spawn("listen", address, "-o", tmp_path / "in", "--view", env=HEADLESS)
    await page.goto(await viewer_of(listening))
    await asyncio.to_thread(listening.wait_for, "listening")
    spawn("send", folder, "--to", address, "--rate", "200kbit")
    await expect(page.locator("#gallery button")).to_have_count(2)
    await expect(page.locator("#name")).to_contain_text("thermal.png")
    await page.click("#gallery button[title='photo.png']")
    await expect(page.locator("#name")).to_contain_text("photo.png")


async def drag_a_box(page):
    """Over the middle of the picture. Returns how much of the picture's width the fetched region covers."""
    await expect(page.locator("#regions")).to_be_visible()
    area = await page.locator("#regions").bounding_box()
    await page.mouse.move(area["x"] + area["width"] / 4, area["y"] + area["height"] / 4)
    await page.mouse.down()
    await page.mouse.move(area["x"] + area["width"] * 3 / 4, area["y"] + area["height"] * 3 / 4, steps=3)
    await page.mouse.up()
    await expect(page.locator(".region.complete img")).to_be_visible()
    return (await page.locator(".region img").bounding_box())["width"] / area["width"]


async def fits_a_phone(page):
    """At once, before any script has answered the new size."""
    await page.set_viewport_size({"width": 375, "height": 667})
    return await page.evaluate("document.documentElement.scrollWidth") <= 375


async def test_a_dragged_box_is_fetched_and_laid_over_the_picture(page, served, spawn, tmp_path):
    process = spawn("get", f"{served}/photo.png", "--view", "--size=1kB", "-o", tmp_path / "a.png", env=HEADLESS)
    await page.goto(await viewer_of(process))
    assert await drag_a_box(page) == pytest.approx(0.5, abs=0.01)
    assert await fits_a_phone(page)
    await page.goto("about:blank")
    assert await process.ended() == 0
    assert Image.open(tmp_path / "a-region.png").size == pytest.approx((128, 96), abs=1)


async def test_a_mirror_is_a_gallery_that_sharpens(page, sender, folder, spawn, tmp_path):
    for name in ("<b>x.png", "long" * 30 + ".png"):
        photo().rotate(len(name)).save(folder / name)
    async with Relay(sender.port, Channel(0), 0.05, bit_rate=2e6) as relay:
        gate = Gate(relay, 60_000)
        process = spawn("get", f"127.0.0.1:{relay.port}/", *PATIENT, "-o", tmp_path / "out", env=HEADLESS)
        await page.goto(await viewer_of(process))
        await expect(page.locator(".tile.partial img[src]")).to_have_count(3)
        await expect(page.locator(".tile.partial img").last).to_be_visible()
        early, gate.allowed = await page.locator(".tile img").last.get_attribute("src"), math.inf
        await expect(page.locator("#status")).to_have_text("3 of 3 complete")
        await expect(page.locator(".tile img").last).not_to_have_attribute("src", early)
        assert await fits_a_phone(page) and await page.locator(".tile b").count() == 0
        await page.click(".tile[title='photo.png']")
        assert await drag_a_box(page) == pytest.approx(0.5, abs=0.01)


@pytest.fixture
async def base(spawn, free_port, tmp_path):
    """An inbox with its page, and a camera that has three pictures of two days."""
    address, card = f"127.0.0.1:{free_port()}", tmp_path / "card"
    command = "serve", "--inbox", tmp_path / "in", "--listen", address, "--view-at", f"127.0.0.1:{free_port()}"
    card.mkdir()
    for name, hours in (("a.png", 0), ("<b>.png", 48), ("c.png", 48.1)):
        photo().rotate(hours).save(card / name)
        os.utime(card / name, (taken := 1_800_000_000 + 3600 * hours, taken))

    async def put(name="roof"):
        assert (
            await spawn("put", card, "--to", address, "--name", name, "--size=2kB", "--budget=50MB/month").ended() == 0
        )

    serving = spawn(*command, env=HEADLESS)
    return SimpleNamespace(url=await viewer_of(serving), put=put, serving=serving, command=command)


async def test_an_inboxs_page_shows_cameras_and_days_and_outlasts_a_restart(page, base, spawn, tmp_path):
    await page.goto(base.url)
    await expect(page.locator("#empty")).to_be_visible()
    await base.put()
    await expect(page.locator(".tile.complete")).to_have_count(3)
    assert await page.locator(".tile span").all_text_contents() == ["roof/c.png", "roof/<b>.png", "roof/a.png"]
    assert await page.locator("#tiles h3").count() == 2 and await page.locator("#tiles b").count() == 0
    await expect(page.locator(".camera")).to_contain_text(re.compile("on time.*0 waiting.*1.2.0.*of 50 MB this month"))
    base.serving.terminate()
    await expect(page.locator("#status")).to_have_text("No inbox")
    with closing(sqlite3.connect(tmp_path / "in/.stillwire/index.db")) as index, index:
        index.execute("UPDATE cameras SET heard = heard - 3 * 86400")
    assert await viewer_of(spawn(*base.command, env=HEADLESS)) == base.url
    await base.put("<i>gate")
    await expect(page.locator(".tile")).to_have_count(6)
    await expect(page.locator(".camera.late h2")).to_have_text("rooflate")
    await page.click(".camera.late")
    await expect(page.locator(".tile")).to_have_count(3)
    await page.fill("#day", "2027-01-16")
    await expect(page.locator(".tile")).to_have_count(1)
    assert await fits_a_phone(page)


async def test_an_inboxs_page_moves_by_key_and_swipe_and_makes_requests(page, base, tmp_path):
    async def touch(kind, x):
        await page.dispatch_event("#stage", kind, {"pointerType": "touch", "clientX": x, "clientY": 200})

    await base.put()
    await page.goto(base.url)
    await page.click(".tile[title='roof/c.png']")
    await page.keyboard.press("ArrowRight")
    await expect(page.locator("#chosen")).to_contain_text("roof/<b>.png")
    await touch("pointerdown", 300)
    await touch("pointerup", 100)
    await expect(page.locator("#chosen")).to_contain_text("roof/a.png")
    await page.click("#sharper")
    await page.click("#original")
    area = await page.locator("#regions").bounding_box()
    await page.mouse.move(area["x"] + area["width"] / 4, area["y"] + area["height"] / 4)
    await page.mouse.down()
    await page.mouse.move(area["x"] + area["width"] * 3 / 4, area["y"] + area["height"] * 3 / 4, steps=3)
    await page.mouse.up()
    await expect(page.locator("#asked .waiting")).to_have_count(3)
    await base.put()
    await expect(page.locator("#asked .done")).to_have_count(2)
    await expect(page.locator("#asked .refused")).to_contain_text("--allow-originals")
    await expect(page.locator("#sharper")).to_have_text(re.compile("Sharper: [23]\\d kB"))
    (region,) = (tmp_path / "in/roof").glob("a-*.png")
    assert Image.open(region).size == pytest.approx((128, 96), abs=2)
    assert await fits_a_phone(page)


async def test_another_sites_page_can_make_no_request_even_with_the_address(page, base, spawn, tmp_path):
    await base.put()
    elsewhere = await serve_http(Endpoint("127.0.0.1", 0), lambda _: asyncio.sleep(0, Response(b"<p>", "text/html")))
    await page.goto(f"http://127.0.0.1:{elsewhere.port}/")
    attempt = """async ([url, mode]) => {
        const post = {method: "POST", mode, headers: {"Content-Type": "application/json"}, body: '{"lossless": true}'};
        await fetch(url + "requests/1", post).catch(() => {});
    }"""
    for mode in ("cors", "no-cors"):
        await page.evaluate(attempt, [base.url, mode])
    await elsewhere.aclose()
    assert not json.load(spawn("cameras", tmp_path / "in", "--json").stdout)["requests"]
    await page.goto(base.url)
    await page.evaluate(attempt, [base.url, "cors"])
    assert len(json.load(spawn("cameras", tmp_path / "in", "--json").stdout)["requests"]) == 1


async def test_video_plays_with_its_figures_and_fits_a_phone(page, sender, folder, spawn, tmp_path):
    write_clip(folder / "<b>.y4m", moving(20))
    async with Relay(sender.port, Channel(0.2), 0.1) as relay:
        target = f"127.0.0.1:{relay.port}/<b>.y4m"
        process = spawn("get", target, "--follow", "--video", "--view", "-o", tmp_path / "a.webm", env=HEADLESS)
        await page.set_viewport_size({"width": 375, "height": 667})
        await page.goto(await viewer_of(process))
        await expect(page.locator("#status")).to_have_text("Live")
        await expect(page.locator("#picture")).not_to_have_attribute("src", await page.get_attribute("#picture", "src"))
        for figure, pattern in (("rate", r"^[1-9][\d.]+$"), ("delay", r"^\d\.\d\d s$"), ("loss", r"^[1-9]\d?%$")):
            await expect(page.locator(f"#{figure}")).to_have_text(re.compile(pattern))
        assert await page.text_content("#name") == target
        assert await page.evaluate("document.documentElement.scrollWidth") == 375
        relay.drop = lambda datagram, upward: True
        await expect(page.locator("#status")).to_contain_text("No frame for")
        process.terminate()
        await expect(page.locator("#status")).to_have_text("Stopped")
