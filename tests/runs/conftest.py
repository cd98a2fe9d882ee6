import signal

import pytest


@pytest.fixture(autouse=True)
def _ordinary_interrupts():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with them ignored.
    yield
    signal.signal(signal.SIGINT, before)
