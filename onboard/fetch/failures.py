"""The ways in which content fails to come."""


class Unavailable(Exception):
    """Nothing in reach can give these bytes now. The message is fit for a resident to read."""


class OriginFailed(Unavailable):
    def __init__(self, message: str, status: int = 502, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.status, self.retry_after_s = status, retry_after_s


class VersionGone(Unavailable):
    """The rest of this version will never come. A new request gets the new one."""


class Unreadable(OriginFailed):
    """This version came whole, but cannot be unpacked."""

    def __init__(self, message: str, object_id: str) -> None:
        super().__init__(message)
        self.object_id = object_id
