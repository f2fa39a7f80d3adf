"""Finished pieces of a long benchmark, kept so that it can resume."""

from __future__ import annotations

import json
from typing import Any

from common import result_path


class Records(dict[str, Any]):
    """Results by key, in a file of JSON lines under benchmarks/results/."""

    def __init__(self, name: str) -> None:
        self._path = result_path(f"{name}.jsonl")
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        super().__init__(map(json.loads, lines))

    def add(self, key: str, result: Any) -> None:
        self[key] = result
        with self._path.open("a") as file:
            file.write(json.dumps([key, result]) + "\n")
