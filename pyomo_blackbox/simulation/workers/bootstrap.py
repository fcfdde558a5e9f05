"""Run first in each worker: imports this subpackage without the package's ``__init__``.

That would import Pyomo and every method, a second of start-up that a simulator does not need.
"""

import importlib
import importlib.util
import sys

if __name__ == "__bootstrap__" and "pyomo_blackbox" not in sys.modules:
    spec = importlib.util.find_spec("pyomo_blackbox")
    assert spec is not None
    sys.modules["pyomo_blackbox"] = importlib.util.module_from_spec(spec)
    importlib.import_module("pyomo_blackbox.simulation.workers.worker")
    # A simulator that imports the package itself gets the real one.
    del sys.modules["pyomo_blackbox"]
