"""The page, in a real browser."""

import asyncio
import os
import re
import shutil
import urllib.error
import urllib.request

import pytest
from playwright.async_api import async_playwright, expect
from samples import photo

from stillwire.common.protection.channel import Channel
from stillwire.relay import Relay

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
HEADLESS = {name: value for name, value in os.environ.items() if name not in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")}
pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium on the PATH")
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


async def test_a_fetch_sharpens_on_the_page_which_outlives_the_command(page, sender, folder, spawn, tmp_path):
    name = "<img src=x onerror=alert(1)>.png"
    photo().save(folder / name)
    async with Relay(sender.port, Channel(0.25), 0.05, bit_rate=150e3) as relay:
        process = spawn(
            "get", f"127.0.0.1:{relay.port}/{name}", "--lossless", "--view", "-o", tmp_path / "a.png", env=HEADLESS
        )
        url = await viewer_of(process)
        with pytest.raises(urllib.error.HTTPError, match="404"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url.rsplit("/", 2)[0] + "/state")
        await page.goto(url)
        await expect(page.locator("#picture")).to_be_visible()
        await expect(page.locator("#status")).to_have_text("Receiving")
        early = await page.get_attribute("#picture", "src")
        await expect(page.locator("#status")).to_have_text("Complete, exact")
        assert await asyncio.to_thread(process.wait, 20) == 0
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
