"""Operators' passwords for the console. They are made here at random, and only their hashes are kept."""

import contextlib
import secrets

from cryptography.exceptions import InvalidKey
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that look alike


def new_password() -> str:
    return "-".join("".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(4))


def _scrypt(salt: bytes) -> Scrypt:
    return Scrypt(salt, length=32, n=1 << 14, r=8, p=1)


def hash_of(password: str) -> str:
    salt = secrets.token_bytes(16)
    return f"scrypt:{salt.hex()}:{_scrypt(salt).derive(password.encode()).hex()}"


def matches(password: str, hashed: str) -> bool:
    _, salt, key = hashed.split(":")
    with contextlib.suppress(InvalidKey):
        _scrypt(bytes.fromhex(salt)).verify(password.encode(errors="replace"), bytes.fromhex(key))
        return True
    return False
