"""The journal `runs.jsonl`, which has a line for each finished run so that a study can continue later."""

import json
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from ..results.writing import writing_to

JOURNAL_FORMAT = 1


class Journal:
    """The figures of the finished runs. Without a folder, they are kept in memory only."""

    def __init__(self, folder: Path | None) -> None:
        self.figures: dict[str, dict[str, Any]] = {}  # by job key
        self._path = folder and folder / "runs.jsonl"
        self._is_torn = False
        if self._path and self._path.exists():
            self._read(self._path)

    def add(self, key: str, figures: dict[str, Any]) -> None:
        line = json.dumps({"format": JOURNAL_FORMAT, "key": key, "figures": figures})
        self.figures[key] = json.loads(line)["figures"]  # exactly as a later study will read them
        if self._path:
            with writing_to(self._path), self._path.open("a", encoding="utf-8") as file:
                file.write("\n" * self._is_torn + line + "\n")
            self._is_torn = False

    def _read(self, path: Path) -> None:
        """Read the journal. A damaged line, as after a power cut, is skipped, and its run is then
        repeated."""
        try:
            text = path.read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}); choose another folder") from None
        self._is_torn = bool(text) and not text.endswith("\n")
        for line in text.splitlines():
            try:
                entry = json.loads(line)
            except (ValueError, RecursionError):
                continue
            match entry:
                case {"format": version, "key": str(key), "figures": dict(figures)} if (
                    version == JOURNAL_FORMAT
                ):
                    self.figures[key] = figures
