"""Results in a CSV file that grows a row at a time, so that an interrupted study goes on where it stopped."""

import csv
from pathlib import Path

KEYS = ("seed", "experiment", "case", "noise", "level", "ratio", "budget", "method")
FIGURES = ("trials", "success", "error", "iterations", "seconds")


class Store:
    def __init__(self, path: Path, seed: int):
        self._path, self._seed = path, str(seed)
        content = path.read_bytes() if path.exists() else b""
        header = ",".join(KEYS + FIGURES).encode() + b"\n"
        if not (content.startswith(header) or header.startswith(content)):
            raise SystemExit(f"{path} was not written by this study. Move it, or choose another --output.")
        with path.open("ab") as file:
            # A kill can leave half a line.
            file.truncate(content.rfind(b"\n") + 1)
            file.write(b"" if b"\n" in content else header)
        with path.open(newline="", encoding="utf-8") as file:
            self._rows = list(csv.DictReader(file))

    def find(self, **keys):
        wanted = {"seed": self._seed} | {name: str(value) for name, value in keys.items()}
        return [row for row in self._rows if wanted.items() <= row.items()]

    def add(self, **values):
        row = dict.fromkeys(KEYS + FIGURES, "") | {"seed": self._seed} | {k: str(v) for k, v in values.items()}
        with self._path.open("a", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerow(row.values())
        self._rows.append(row)
