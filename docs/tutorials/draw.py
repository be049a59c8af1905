"""Run the tutorials that are named, or all, and keep their pictures: ``python docs/tutorials/draw.py [NAME ...]``."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).resolve().parent

if __name__ == "__main__":
    for name in sys.argv[1:] or [page.stem for page in sorted(FOLDER.glob("*.md"))]:
        blocks = re.findall(r"```python\n(.*?)```", (FOLDER / f"{name}.md").read_text(), re.DOTALL)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            exec("\n".join(blocks), {})
            shutil.copy(f"{name}.png", FOLDER)
