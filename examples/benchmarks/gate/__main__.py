"""``python examples/benchmarks/gate --help``"""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # BLAS reads these when NumPy is first imported, here and in every worker.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    if not __package__:
        sys.path[0] = str(Path(__file__).resolve().parents[2])

    from benchmarks.gate.command import main

    sys.exit(main())
