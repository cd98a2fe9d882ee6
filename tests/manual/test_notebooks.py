"""The notebooks are stored with clean outputs, and every cell runs on small stand-ins for the reader's data."""

import gzip
import os
import re
import struct
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from scipy import sparse
from sklearn.datasets import load_digits

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))
NEEDS = {"cells-in-batches": ["anndata"], "serving-an-encoder": ["onnxscript", "onnxruntime"]}
SHORT_FITS_AND_NO_NAMES = """
import gpumaps.training.encoder_training
gpumaps.Recipe.steps = lambda self, default: 20
gpumaps.training.encoder_training._FEWEST_STEPS = 20
%reset -f
"""
BY_WORDS = "MODEL = None"  # The sentence model would need a download.


def write_cells(folder, rng):
    """Three families of two kinds of cell each, in two batches that catch each gene at a rate of their own."""
    import anndata

    kind, batch, gene = np.arange(240)[:, None] % 6, np.arange(240) // 120, np.arange(120)
    rates = (1 + 3 * (gene % 3 == kind % 3) + (gene % 6 == kind)) * rng.uniform(0.5, 2, (2, 120))[batch]
    cells = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates), dtype="float32"))
    cells.var_names = ["CD3D", "GNLY", "CD79A", "CD14", "FCGR3A", "HBB", *(f"G{number}" for number in range(114))]
    cells.obs["batch"] = np.array(["ctrl", "stim"])[batch]
    cells.write_h5ad(folder / "cells.h5ad")


def write_texts(folder, rng):
    """Each label has two topics. A text has words of both its label and its topic, and some texts are repeated."""
    rows = []
    for topic in np.arange(320) % 8:
        label = ["games", "mail", "sound", "hamradio"][topic // 2]
        words = [f"{stem}x{number}" for stem in (label, f"topic{topic}") for number in rng.choice(8, 3, replace=False)]
        rows.append({"text": " ".join(words), "label": label})
    pd.DataFrame(rows + rows[:10]).rename(index="package{}".format).to_csv(folder / "texts.csv", index_label="id")


def write_images(folder, rng):
    """The digits, in the IDX files of Fashion-MNIST."""
    digits = load_digits()
    images = np.pad(digits.images[:400] * 15, [(0, 0), (10, 10), (10, 10)])
    for part, rows in {"train": slice(250), "t10k": slice(250, 400)}.items():
        for name, values in {"images": images[rows], "labels": digits.target[rows]}.items():
            header = struct.pack(f">HBB{values.ndim}I", 0, 8, values.ndim, *values.shape)
            path = folder / f"{part}-{name}-idx{values.ndim}-ubyte.gz"
            path.write_bytes(gzip.compress(header + values.astype("uint8").tobytes()))


def write_papers_data(folder, rng):
    X, labels = (part[:200] for part in load_digits(return_X_y=True))
    for name in ("mnist", "coil20"):
        np.savez(folder / name, X=X, labels=labels)
    np.savez(folder / "newsgroup_words", X=X[:20] > 8, words=[f"word{number}" for number in range(20)])


STAND_INS = {
    "cells-in-batches": write_cells,
    "curating-texts": write_texts,
    "serving-an-encoder": write_images,
    "map-it": write_papers_data,
}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebooks")
    (folder / "data").mkdir()
    return folder


@pytest.fixture(scope="module")
def kernel(folder):
    """One for all notebooks, as starting it takes longer than most."""
    client = NotebookClient(nbformat.v4.new_notebook(), shutdown_kernel="immediate")
    with client.setup_kernel(cwd=folder, env=os.environ | {"GPUMAPS_DATA": "data", "HF_HUB_OFFLINE": "1"}):
        yield client


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_after_a_clean_run(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert count_figures(notebook)
    for output in outputs_of(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"  # A warning holds its author's paths.
        assert "Skipped" not in output.get("text", "")
    text = path.read_text(encoding="utf-8")
    assert "widget-view" not in text  # A stored progress bar shows as an error.
    for page in re.findall(r"\]\((\.\./[^)#]+)", text):
        assert (path.parent / page).exists()


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.needs(name) for name in NEEDS.get(path.stem, [])]) for path in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_and_draws_its_figures(path, folder, kernel):
    STAND_INS[path.stem](folder / "data", np.random.default_rng(0))
    notebook = kernel.nb = nbformat.read(path, 4)
    n_stored = count_figures(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT_FITS_AND_NO_NAMES))
    for place, cell in enumerate(notebook.cells):
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += f"\n{BY_WORDS}"
        kernel.execute_cell(cell, place)
    assert count_figures(notebook) == n_stored
