"""The notebooks run, and are stored with their figures."""

import os
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from sklearn.datasets import load_digits

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))
SHORT_FITS_AND_NO_NAMES = """
import gpumaps.training.encoder_training
gpumaps.Recipe.steps = lambda self, default: 40
gpumaps.training.encoder_training._FEWEST_STEPS = 20
%reset -f
"""


def check_outputs(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Skipped" in output.get("text", "") for output in outputs)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all notebooks, as starting it takes longer than most. The digits stand in for the reader's data."""
    folder = tmp_path_factory.mktemp("notebooks")
    X, labels = (part[:300] for part in load_digits(return_X_y=True))
    for name in ("mnist", "coil20"):
        np.savez(folder / name, X=X, labels=labels)
    np.savez(folder / "newsgroup_words", X=X[:40] > 8, words=[f"word{number}" for number in range(40)])
    client = NotebookClient(nbformat.v4.new_notebook())
    with client.setup_kernel(cwd=folder, env=os.environ | {"GPUMAPS_DATA": str(folder)}):
        yield client


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_figures_and_runs(path, kernel):
    notebook = kernel.nb = nbformat.read(path, 4)
    check_outputs(notebook)
    assert "widget-view" not in path.read_text()  # A stored progress bar shows as an error.
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT_FITS_AND_NO_NAMES))
    for place, cell in enumerate(notebook.cells):
        kernel.execute_cell(cell, place)
    check_outputs(notebook)
