"""Results as JSON lines, so that a run resumes where the last one stopped."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_START = time.monotonic()


def progress(message: str) -> None:
    """Tell the user what is going on."""
    minutes, seconds = divmod(int(time.monotonic() - _START), 60)
    print(f"[{minutes:3}:{seconds:02}] {message}", file=sys.stderr, flush=True)


class Journal:
    """A file of keys and values, where a later line replaces an earlier one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._values: dict[str, Any] = {}
        text = path.read_text() if path.exists() else ""
        for line in text.splitlines():
            with suppress(json.JSONDecodeError):  # a line that an interruption cut short
                key, value = json.loads(line)
                self._values[json.dumps(key)] = value
        if text and not text.endswith("\n"):
            self._append("\n")

    def get(self, key: list[Any]) -> Any:
        """Return a key's value, or None."""
        return self._values.get(json.dumps(key))

    def put(self, key: list[Any], value: Any) -> None:
        """Record a value."""
        self._values[json.dumps(key)] = value
        self._append(json.dumps([key, value]) + "\n")

    def once(self, key: list[Any], compute: Callable[[], Any]) -> Any:
        """Return a key's value, computed and recorded if there is none."""
        if json.dumps(key) not in self._values:
            self.put(key, compute())
        return self.get(key)

    def _append(self, text: str) -> None:
        with self._path.open("a") as file:
            file.write(text)
