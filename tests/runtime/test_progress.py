import sys

import pytest

from gpumaps.runtime import progress


@pytest.mark.parametrize(
    ("verbose", "delay", "is_shown"), [("auto", 60, False), ("auto", 0, True), (True, 60, True), (False, 0, False)]
)
def test_an_unasked_bar_waits_to_see_if_the_stage_is_long(verbose, delay, is_shown, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_UNASKED_DELAY", delay)
    with progress.show_progress(verbose):
        assert list(progress.progress(range(3), "counting")) == [0, 1, 2]
    assert ("counting" in capsys.readouterr().err) == is_shown
