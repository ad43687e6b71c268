"""What a slow test needs from the machine. In CI, nothing may be missing."""

import os
import shutil
from pathlib import Path

import pytest


def need(*things):
    """Each is a program, a path, or "root"."""
    for thing in things:
        is_there = (
            os.geteuid() == 0 if thing == "root" else thing.exists() if isinstance(thing, Path) else shutil.which(thing)
        )
        if not is_there:
            (pytest.fail if os.environ.get("SLOW_TESTS_MUST_RUN") else pytest.skip)(f"it needs {thing}; see .ci/run")
