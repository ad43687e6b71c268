"""A node's store as files: what is in it, and the accidents that befall it."""

import contextlib
import os

from blake3 import blake3

from sitl.processes import SKYCACHE
from tests.support.http import SEGMENT

_OVERRIDES = "-dac_override,-dac_read_search"
BOUND_BY_MODES = ("setpriv", f"--bounding-set={_OVERRIDES}", f"--inh-caps={_OVERRIDES}", *SKYCACHE)  # even as root
_NOBODY = 65534


class StoreFiles:
    """Content is recognised by its hashes, so a test gives each file bytes of its own."""

    def __init__(self, fleet, node="base"):
        self.data = fleet.testbed.folder / node / "data"
        self.objects = self.data / "objects"

    def _ids(self, files):
        """By name: the ids that have all of its segments."""
        holders = {}
        for path in self.objects.iterdir():
            object_id, _, segment = path.name.partition(".")
            holders.setdefault(segment, set()).add(object_id)

        def holders_of(data):
            for index, start in enumerate(range(0, len(data), SEGMENT)):
                yield holders.get(f"{index}.{blake3(data[start : start + SEGMENT]).hexdigest()}", set())

        return {name: set.intersection(*holders_of(data)) for name, data in files.items()}

    def held(self, files):
        return [name for name, ids in self._ids(files).items() if ids]

    def lost_masters(self, files):
        """The names that lack a segment, the record or the marker of a master."""
        marked, recorded = (
            {path.name.partition(".")[0] for path in self.objects.glob(pattern) if path.suffix != ".part"}
            for pattern in ("*.pin*", "*.record")
        )
        return [name for name, ids in self._ids(files).items() if not ids & marked & recorded]

    def paths(self, files):
        ids = set().union(*self._ids(files).values())
        return [path for path in self.objects.iterdir() if path.name.partition(".")[0] in ids]

    def delete(self, files):
        for path in self.paths(files):
            path.unlink()

    def damage(self, files):
        for path in self.paths(files):
            if path.name.split(".")[1] == "0":
                data = path.read_bytes()
                path.write_bytes(bytes([data[0] ^ 1]) + data[1:])

    def damage_index(self):
        for path in self.data.glob("*.sqlite*"):
            path.write_bytes(b"no database " * 1000)

    def give_away(self, files):
        """As a restore by another user leaves them. Gives what undoes it."""
        paths = self.paths(files)
        for path in paths:
            path.chmod(0o600)
            os.chown(path, _NOBODY, _NOBODY)

        def give_back():
            for path in paths:
                with contextlib.suppress(FileNotFoundError):
                    os.chown(path, os.getuid(), os.getgid())

        return give_back
