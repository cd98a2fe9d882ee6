"""How scripts/check-card runs its steps."""

import runpy
import time
from pathlib import Path

from gpumaps.runs import device_benchmark

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts/card/main.py"))


def test_it_goes_on_after_a_crash_and_a_hang_and_writes_as_it_goes(tmp_path):
    path = tmp_path / "report.txt"
    crash, hang, reader, late = steps = [
        SCRIPT["Step"](name, ["-c", code])
        for name, code in {
            "crash": "import os; print('so far'); os._exit(3)",
            "hang": "import time; time.sleep(600)",
            "reader": f"print('hang: STOPPED' in open({str(path)!r}).read())",
            "late": "",
        }.items()
    ]
    report = SCRIPT["Report"](path, "A title", steps, str(tmp_path))
    for step, seconds in ((crash, 60), (hang, 0.1), (reader, 60), (late, -1)):
        report.run([step], time.monotonic() + seconds)
    verdicts = [line.partition(" after")[0] for line in path.read_text().splitlines()[1:5]]
    assert verdicts == ["crash: FAILED with status 3", "hang: STOPPED", "reader: passed", "late: not run"]
    assert "==== crash\nso far\n" in path.read_text() and "==== reader\nTrue\n" in path.read_text()


def test_it_times_every_fit_of_the_benchmark():
    assert list(SCRIPT["FITS"]) == list(device_benchmark.FITS)
