"""The notebooks run, and are stored with their figures."""

from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from sklearn.datasets import load_digits

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))


def check_outputs(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Skipped" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_figures_and_runs(path, tmp_path, monkeypatch):
    """The digits stand in for the data that the reader supplies."""
    X, labels = (part[:300] for part in load_digits(return_X_y=True))
    for name in ("mnist", "coil20"):
        np.savez(tmp_path / name, X=X, labels=labels)
    np.savez(tmp_path / "newsgroup_words", X=X[:40] > 8, words=[f"word{number}" for number in range(40)])
    monkeypatch.setenv("GPUMAPS_DATA", str(tmp_path))
    notebook = nbformat.read(path, 4)
    check_outputs(notebook)
    assert "widget-view" not in path.read_text()  # A stored progress bar shows as an error.
    check_outputs(NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute())
