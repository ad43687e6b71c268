"""Telling systemd how the daemon is doing (sd_notify(3)). Outside systemd, it does nothing."""

import asyncio
import contextlib
import os
import socket


def notify(*states: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto("\n".join(states).encode(), socket.MSG_DONTWAIT, "\0" + path[1:] if path[0] == "@" else path)


async def feed_watchdog() -> None:
    """From the event loop itself, so that a stuck loop gets the daemon restarted."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    while period_us.isdigit() and int(period_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period_us) / 3e6)
