"""The header fields of a signed request, and a member's card as it travels in one."""

import base64

from pydantic import TypeAdapter

from skycache.protocol.envelopes import Envelope

SCHEME = "Skycache"
DIGEST_FIELD = "skycache-digest"
SIGNATURE_FIELD = "skycache-signature"
CARD_FIELD = "skycache-card"

ENVELOPE = TypeAdapter(Envelope)


def encode_card(card: Envelope) -> str:
    return base64.b64encode(ENVELOPE.dump_json(card)).decode()


def decode_card(text: str) -> Envelope:
    """Raises ValueError."""
    card = ENVELOPE.validate_json(base64.b64decode(text))
    if card.kind != "member":
        raise ValueError("not a member's card")
    return card
