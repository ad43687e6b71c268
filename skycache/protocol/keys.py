"""Who is who in a fleet. All signatures are Ed25519, by the `cryptography` library."""

import base64
import os
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import TypeAdapter

from skycache.config.text import read_text
from skycache.errors import UserError
from skycache.protocol.envelopes import Envelope, Kind, Member, Role

COORDINATOR = "coordinator"


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _decode(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def _statement(purpose: str, parts: tuple[object, ...]) -> bytes:
    """Lengths keep the parts apart, and the purpose keeps one kind of signature from passing for another."""
    encoded = [str(part).encode(errors="surrogatepass") for part in ("skycache 1", purpose, *parts)]
    return b"".join(b"%d:%s" % (len(part), part) for part in encoded)


def is_signed(public_key: str, signature: str, purpose: str, *parts: object) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(_decode(public_key)).verify(_decode(signature), _statement(purpose, parts))
    except (InvalidSignature, ValueError):
        return False
    return True


def is_sealed_by(public_key: str, envelope: Envelope) -> bool:
    return is_signed(public_key, envelope.signature, "envelope", envelope.slot, envelope.number, envelope.body)


def next_number(last: int) -> int:
    """A right clock keeps numbers rising after a database is lost. A wrong one does no harm."""
    return max(last + 1, min(time.time_ns() // 1_000_000, 1 << 45))


@dataclass(frozen=True)
class Identity:
    """One member's key file. The coordinator's key is the fleet's authority, and no other member has it."""

    private_key: str
    authority: str
    card: Envelope  # the authority's word that this key has this name and role
    roster: tuple[Envelope, ...] = ()  # the coordinator's file has every card...
    passwords: tuple[tuple[str, str], ...] = ()  # ...and a hash of each operator's password for the console
    format: Literal[1] = 1

    @property
    def name(self) -> str:
        return self.card.key

    @cached_property
    def member(self) -> Member:
        return Member.model_validate_json(self.card.body)

    @cached_property
    def _key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(_decode(self.private_key))

    def sign(self, purpose: str, *parts: object) -> str:
        return _encode(self._key.sign(_statement(purpose, parts)))

    def seal(self, kind: Kind, key: str, number: int, body: str) -> Envelope:
        signature = self.sign("envelope", f"{kind}/{key}", number, body)
        return Envelope(kind, key, number, body, signature, age_is_whole=kind == "listing")

    @classmethod
    def new_authority(cls) -> "Identity":
        private_key, public_key = _new_key()
        unsigned = cls(private_key, public_key, Envelope("member", COORDINATOR, 0, "", ""))
        return cls(private_key, public_key, unsigned._card(COORDINATOR, "coordinator", public_key, 0))

    def admit(self, name: str, role: Role, after_number: int = 0) -> "Identity":
        private_key, public_key = _new_key()
        return Identity(private_key, self.authority, self._card(name, role, public_key, after_number))

    def _card(self, name: str, role: Role, public_key: str, after_number: int) -> Envelope:
        member = Member(role=role, public_key=public_key)
        return self.seal("member", name, next_number(after_number), member.model_dump_json())

    def save(self, path: Path) -> None:
        write_private(path, _IDENTITY.dump_json(self, indent=1) + b"\n")

    @classmethod
    def load(cls, path: Path) -> "Identity":
        try:
            identity = _IDENTITY.validate_json(read_text(path))
            fits = is_signed(identity.member.public_key, identity.sign("proof"), "proof")
        except ValueError as error:
            if "format\n  Input should be 1" in str(error):
                raise UserError(f"{path} was written by a newer Skycache; upgrade this one") from None
            fits = False
        if not fits or not is_sealed_by(identity.authority, identity.card):
            raise UserError(f"{path} is damaged or is not a key file; copy it again from the output of `skycache init`")
        return identity


_IDENTITY = TypeAdapter(Identity)


def _new_key() -> tuple[str, str]:
    key = Ed25519PrivateKey.generate()
    return _encode(key.private_bytes_raw()), _encode(key.public_key().public_bytes_raw())


def write_private(path: Path, data: bytes) -> None:
    """Whole or not at all, and for the owner's eyes only."""
    part = path.with_name(path.name + ".part")
    with open(part, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    part.replace(path)
