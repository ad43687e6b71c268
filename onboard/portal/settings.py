"""The portal's settings."""

from typing import Literal

from pydantic import Field

from skycache.settings import Section

Language = Literal["en", "es", "fr", "ar"]


class PortalSettings(Section):
    title: str = Field("Skycache", min_length=1, max_length=80)
    address: str | None = Field(None, pattern=r"^[A-Za-z0-9.:\[\]-]{1,80}$")  # what to type; else the node's IP
    language: Language = "en"  # for a phone whose own is not offered
