"""A key that only one holder on this machine can have, of whichever user. It cannot outlive its process.

`held(key)` is the context in which we have it, and raises `OSError` with EADDRINUSE if another does. `is_held(key)`
is true in doubt. `holder(key)` is that process's id, if it can be found out.
"""

import sys

if sys.platform == "linux":
    from autotuner.core.system.socket_lock import held, holder, is_held
elif sys.platform == "win32":
    from autotuner.core.system.windows.lock import held, holder, is_held
else:
    from autotuner.core.system.file_lock import held, holder, is_held

__all__ = ["held", "holder", "is_held"]
