"""Giving this process, and all that it starts, a network of its own with nothing but loopback."""

import ctypes
import fcntl
import os
import socket
import struct
from pathlib import Path

from skycache.errors import UserError

_NEW_USER, _NEW_NETWORK = 0x10000000, 0x40000000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


def isolate_network() -> None:
    """Call before any thread has started. Without root, it needs the kernel to allow user namespaces."""
    unshare, user, group = ctypes.CDLL(None, use_errno=True).unshare, os.getuid(), os.getgid()
    try:
        if unshare(_NEW_NETWORK):
            if unshare(_NEW_USER | _NEW_NETWORK):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            for name, text in (
                ("setgroups", "deny"),
                ("uid_map", f"{user} {user} 1"),
                ("gid_map", f"{group} {group} 1"),
            ):
                Path("/proc/self", name).write_text(text)
        with socket.socket() as control:
            fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    except OSError as error:
        raise UserError(
            f"cannot make a private network: {error.strerror}; run this as root, or allow user namespaces"
        ) from None
