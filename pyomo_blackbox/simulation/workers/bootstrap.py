"""The script of a fresh worker. Its arguments are the pipes for requests and for replies.

It imports what it needs without the package's ``__init__``. That would import Pyomo and every
method, a second of start-up that a simulator does not need.
"""

import importlib
import importlib.util
import os
import pickle
import sys
from typing import IO, Any


def _open_pipe(number: str, mode: str) -> IO[Any]:
    descriptor = int(number)
    if sys.platform == "win32":
        import msvcrt

        descriptor = msvcrt.open_osfhandle(descriptor, os.O_RDONLY if mode == "rb" else os.O_WRONLY)
    os.set_inheritable(descriptor, False)
    return open(descriptor, mode)


def _main() -> None:
    requests, replies = _open_pipe(sys.argv[1], "rb"), _open_pipe(sys.argv[2], "wb")
    sys.path[:], sys.argv[:] = pickle.load(requests)
    is_bare = "pyomo_blackbox" not in sys.modules
    if is_bare:
        spec = importlib.util.find_spec("pyomo_blackbox")
        assert spec is not None
        sys.modules["pyomo_blackbox"] = importlib.util.module_from_spec(spec)
    importlib.import_module("pyomo_blackbox.simulation.command")
    worker = importlib.import_module("pyomo_blackbox.simulation.workers.worker")
    if is_bare:
        del sys.modules["pyomo_blackbox"]  # A simulator that imports it gets the real one.
    worker.serve(requests, replies)


if __name__ == "__main__":
    _main()
