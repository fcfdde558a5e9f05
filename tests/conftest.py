import gc
import os
import signal
import sys

# A shell starts a background job with Ctrl-C ignored, and the tests that press it would then hang.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Container images often turn the bytecode cache off. Each of the many processes that the tests
# start would then compile the package again, and all its dependencies after `pip --no-compile`.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False


def pytest_collection_finish():
    """Spare the garbage collector from walking through every imported library again and again."""
    gc.collect()
    gc.freeze()
