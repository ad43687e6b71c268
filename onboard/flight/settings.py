"""A node's flight settings. docs/flight-safety.md explains each."""

from typing import Annotated

from pydantic import Field, PlainValidator

from onboard.flight.connection import Connection
from skycache.flight_limits import FlightLimits


class FlightSettings(FlightLimits):
    connection: Annotated[Connection, PlainValidator(lambda value: Connection.parse(str(value)))]
    system_id: int | None = Field(None, ge=1, le=255)  # needed only where several autopilots share the link
