"""The latest release, taken from git, as a baseline that runs in the same process.

BSJAX_RELEASE names another commit.
"""

import atexit
import functools
import importlib
import os
import pathlib
import re
import shutil
import subprocess
import sys
import tempfile
from types import ModuleType

COMMIT = os.environ.get("BSJAX_RELEASE", "265a098")
_NAME = "bsjax_released"


@functools.cache
def unpack() -> str:
    """Make the package as it was at `COMMIT` importable, and return its import name."""

    def git(*arguments: str) -> str:
        clone = pathlib.Path(__file__).parent.parent
        return subprocess.check_output(["git", *arguments], cwd=clone, encoding="utf-8")

    folder = pathlib.Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    for name in git("ls-tree", "-r", "--name-only", COMMIT, "bsjax").split():
        path = folder / name.replace("bsjax", _NAME, 1)
        path.parent.mkdir(parents=True, exist_ok=True)
        source = re.sub(r"from bsjax\b", f"from {_NAME}", git("show", f"{COMMIT}:{name}"))
        path.write_text(source, encoding="utf-8")
    sys.path.append(str(folder))
    return _NAME


def load() -> ModuleType:
    """Import the package as it was at `COMMIT`."""
    return importlib.import_module(unpack())
