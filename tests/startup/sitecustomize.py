"""Read by each Python that the tests start, which would spend a third of its imports looking for garbage."""

import atexit
import gc
import sys

gc.set_threshold(50_000, 20, 100)
sys.modules["rfc3987_syntax"] = None  # jsonschema would build its parsers for seconds, for a format that no test needs.
atexit.register(lambda: None if "triton" in sys.modules else gc.freeze())  # Triton would list the rest as leaks.
