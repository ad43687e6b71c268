"""Zip archives that people hand in, opened within limits."""

import io
import zipfile
import zlib
from pathlib import PurePosixPath

from skycache.config.units import format_size

MAX_UNPACKED_BYTES = 32 << 20
MAX_MEMBERS = 1000


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\3\4")


def unpacked(data: bytes) -> dict[PurePosixPath, bytes]:
    """Each file by its name, without those that macOS adds. Raises ValueError."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if not PurePosixPath(each.filename).name.startswith("._")]
            if len(members) > MAX_MEMBERS or sum(each.file_size for each in members) > MAX_UNPACKED_BYTES:
                raise ValueError(
                    f"this archive is too large, at over {format_size(MAX_UNPACKED_BYTES)} unpacked or {MAX_MEMBERS} "
                    "files; save only the part that is needed"
                )
            # Only these two unpack no further than they are asked to, whatever size a member claims.
            if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in members):
                raise ValueError("this archive is compressed in an unusual way; unpack it, or zip it again")
            return {PurePosixPath(each.filename): archive.open(each).read(each.file_size) for each in members}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, UnicodeError):
        raise ValueError("this archive is damaged or has a password; save it again") from None
