"""Where the autotuner keeps what outlives a run."""

import os
from pathlib import Path

from platformdirs import user_state_path


def state_dir() -> Path:
    """`$AUTOTUNER_STATE_DIR`, or the platform's user state folder. It may not exist yet."""
    chosen = os.environ.get("AUTOTUNER_STATE_DIR")
    return Path(chosen).expanduser() if chosen else user_state_path("autotuner", appauthor=False)
