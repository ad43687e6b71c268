"""Giving this process, and all that it starts, a network with nothing but loopback, and mounts of its own."""

import ctypes
import os
import subprocess

_NEW_NETWORK, _NEW_MOUNTS = 0x40000000, 0x20000


def isolate():
    """Call as root, before any thread has started."""
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_NETWORK | _NEW_MOUNTS):
        raise SystemExit(f"cannot make namespaces: {os.strerror(ctypes.get_errno())}; run this as root")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
