"""Log lines, for a terminal or for the journal."""

import logging
import os
import sys

from skycache.config.text import printable

_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Formatter(logging.Formatter):
    def __init__(self, *, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def formatMessage(self, record: logging.LogRecord) -> str:
        """One line, whatever a peer or a file name has put in it."""
        return printable(record.message) if self._for_journal else f"{record.levelname} {printable(record.message)}"

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, 7)}>" * self._for_journal
        return "\n".join(prefix + line for line in super().format(record).split("\n"))


def log_handler() -> logging.Handler:
    """systemd says which stream is the journal's, and the journal reads a priority from each line's start."""
    status, handler = os.fstat(2) if sys.stderr else None, logging.StreamHandler()
    handler.setFormatter(
        _Formatter(for_journal=bool(status and os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"))
    )
    return handler
