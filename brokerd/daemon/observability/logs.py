"""Logs on standard error, as JSON or for people."""

import json
import logging
import sys
import threading
import time
from typing import Any

from streams.errors import printable

logger = logging.getLogger(__name__)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        when += f".{int(record.msecs):03d}Z"
        market, message = getattr(record, "market", None), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            level = record.levelname.lower()
            line = {"time": when, "level": level, "market": market, "message": message}
            line |= getattr(record, "figures", {}) | {"traceback": trace}
            return json.dumps({key: value for key, value in line.items() if value is not None})
        text = f"{when} {record.levelname:<7} {f'[{market}] ' if market else ''}"
        lines = [text + message, *(f"    {line}" for line in (trace or "").splitlines())]
        return "\n".join(map(printable, lines))


def configure(as_json: bool = False, level: str = "warning") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    logging.getLogger("brokerd").setLevel(level.upper())
    # It logs an error on every retry; the worker reports each outage in one line.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    # It logs a traceback for a wake-up that a stop cancels, and no wake-up is needed.
    logging.getLogger("apscheduler").setLevel(logging.CRITICAL)
    if as_json:
        # Python would write these to standard error as plain text.
        logging.captureWarnings(True)
        logging.getLogger("py.warnings").setLevel(logging.WARNING)
        threading.excepthook = sys.unraisablehook = _log_uncaught


def _log_uncaught(uncaught: Any) -> None:
    logger.error("uncaught: %r", uncaught.exc_value, exc_info=uncaught.exc_value)
