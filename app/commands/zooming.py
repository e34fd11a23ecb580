"""Fetching a region that was dragged out on a page."""

import argparse
import asyncio
from dataclasses import replace
from pathlib import Path

from stillwire.commands.fetch_report import report_result
from stillwire.common.pictures import image_out
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.fetch import Observer
from stillwire.receiver.display.renderer import OnPicture


async def fetch_region(
    args: argparse.Namespace, client: Client, name: str, beside: Path, region: str, on_picture: OnPicture
) -> None:
    """It was paid for, so it is saved too."""
    result = await client.fetch(
        name, Observer(on_picture=on_picture), spec=replace(client.options.spec, region=region, original=False)
    )
    path = beside.with_name(f"{beside.stem}-region.png")
    report_result(args, result, await asyncio.to_thread(image_out.save, result._rendered, path, replace=False))
