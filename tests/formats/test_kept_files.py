"""Optional entries of saved models, a comparison's fits and a report's tags. Never write their files again."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

import gpumaps

KEPT = Path(__file__).parent
FRAME, SPECIES = load_iris(return_X_y=True, as_frame=True)
X, SPECIES = FRAME.to_numpy(), SPECIES.to_numpy()


def test_a_models_log_has_every_stage():
    log = gpumaps.load(KEPT / "model-1/umap-summary.safetensors").log_
    last = log.groupby(["stage", "name"], sort=False).last().reset_index()
    assert last.to_numpy().tolist() == json.loads((KEPT / "model-1/umap-summary.json").read_text())["last_logged"]
    assert log.query("stage == 'warm start' and name == 'validation'")["step"].tolist() == [50, 100, 150]


def test_an_encoders_summary_stands_in_for_its_rows():
    model = gpumaps.load(KEPT / "model-1/umap-summary.safetensors")
    stand_ins = model._fit.summary.draw(np.random.default_rng(0))
    assert_allclose(stand_ins.mean(axis=0), X.mean(axis=0), atol=0.1)
    assert_allclose(np.cov(stand_ins.T), np.cov(X.T), atol=0.15)
    before = model.transform(FRAME)
    assert len(model.update(FRAME[::10] + 0.05).embedding_) == 165
    assert np.abs(model.transform(FRAME) - before).mean() < 0.03 * np.ptp(before)


def test_a_row_that_an_update_has_pinned_stays_pinned():
    model = gpumaps.load(KEPT / "model-1/umap-pins.safetensors")
    assert model.update(FRAME[2:30:3]).embedding_[50].tolist() == [1, 2]


def test_a_stopped_comparison_takes_a_kept_fit(tmp_path, monkeypatch):
    class Stopped(PCA):
        def fit_transform(self, X, y=None):
            if self.random_state == stop_at:
                raise KeyboardInterrupt
            return super().fit_transform(X)[:, :1]

    def compare():
        return gpumaps.compare((X[::3], SPECIES[::3]), Stopped(), seeds=2, out=tmp_path)

    shown, stop_at = [], 1
    monkeypatch.setattr("gpumaps.viz.plot_scores", lambda scores, path: path.touch())
    monkeypatch.setattr("gpumaps.viz.html_report.page.build_page", lambda X, Z, *_, **more: shown.append(Z) or "")
    with pytest.raises(KeyboardInterrupt):
        compare()
    # The kept fit has two axes, and so shows whether it was taken.
    shutil.copyfile(KEPT / "trial-1/pca.safetensors", *(tmp_path / "unfinished").iterdir())
    stop_at, Z = None, PCA(2).fit_transform(X[::3])
    scores = pd.Series(gpumaps.evaluate(X[::3], Z, SPECIES[::3]))
    assert_allclose(compare().loc[0, scores.index].astype(float), scores, atol=0.01)
    assert_allclose(np.abs(shown[0]["Stopped"]), np.abs(Z), atol=1e-4)


def test_a_new_report_of_the_same_rows_looks_for_tags_under_the_same_key(tmp_path):
    """That a browser reads such tags is tested in tests/viz."""
    labels, ids = np.array(["a", "b", "c"])[SPECIES[::5]], [f"r{row}" for row in range(30)]
    page = gpumaps.report(X[::5], X[::5, :2], tmp_path / "r.html", labels, ids=ids).path.read_text(encoding="utf-8")
    (key,) = re.findall(r'"key":"(\w+)"', page)
    assert [f"gpumaps tags {key}"] == list(json.loads((KEPT / "tags-1/local_storage.json").read_text()))
