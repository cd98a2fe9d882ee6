"""Networks that place unseen rows, beside umap-learn's and beside those of another revision."""

import math
import tempfile
from dataclasses import replace
from typing import Any

from contenders import PARAMETRIC_UMAP, Contender, ours
from race import Settings, race_on_held_out
from turns import check_out


def encoders(X: Any, labels: Any, settings: Settings) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if settings.against:
            check_out(settings.against, folder)
        rivals: list[Contender] = []
        for method in ("TSNE", "UMAP"):
            rivals.append(now := ours(method, encoder="mlp"))
            if settings.against:
                rivals.append(
                    replace(now, label=f"{now.label}, at {settings.against}", environment={"PYTHONPATH": folder})
                )
            if (side := math.isqrt(X.shape[1])) ** 2 == X.shape[1]:
                conv = ours(method, encoder={"name": "conv", "shape": [1, side, side]})
                rivals.append(replace(conv, label=f"gpumaps {method}, encoder=conv"))
        rivals += [ours("UMAP", encoder="mlp", distill=0), PARAMETRIC_UMAP, ours("MAPIT", encoder="mlp")]
        rivals += [ours("Autoencoder"), ours("VAE"), ours("Contrastive", supervised=True)]
        race_on_held_out("Encoders", X, labels, rivals, settings)
