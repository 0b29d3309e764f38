"""Where the project and the third-party test data are."""

import os
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[3]
# scripts/install-tools puts third-party programs here.
TOOLS = PROJECT / "target/tools"


def shared(name: str) -> Path:
    return Path(os.environ["MB2U_SHARED"], name)
