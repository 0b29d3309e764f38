"""Where the project and the third-party test data are."""

import os
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[3]


def shared(name: str) -> Path:
    return Path(os.environ["MB2U_SHARED"], name)
