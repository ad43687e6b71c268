"""A bounded memory of when things happened."""

import math

_MOST = 4096


class Recent:
    def __init__(self) -> None:
        self._times_s: dict[str, float] = {}

    def note(self, key: str, now_s: float) -> None:
        self.forget(key)
        self._times_s[key] = now_s
        if len(self._times_s) > _MOST:
            del self._times_s[next(iter(self._times_s))]

    def forget(self, key: str) -> None:
        self._times_s.pop(key, None)

    def when_s(self, key: str) -> float:
        return self._times_s.get(key, -math.inf)
