"""Two real models, which are downloaded once into the hub's cache."""

import json
import re
import shutil
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import yaml
from numpy.testing import assert_allclose
from PIL import Image

from gpumaps.cli import main
from gpumaps.io import TableFeatures
from gpumaps.io.features import pretrained
from gpumaps.runs import outputs

pytestmark = pytest.mark.skipif(not find_spec("sentence_transformers"), reason="needs the extra `pretrained`")

MINILM, DINO = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small"
TEXTS = ["A cat purrs", "The kitten sleeps all day long", "Dogs bark", "Shares fell", "Banks raise rates", "Dogs bark"]
EMBED = ["embed", "t.csv", "--text", "body", "--out", "run", "--pretrained"]
QUICK = ["method.n_neighbors=3", "method.max_iter=10"]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("map.png", "scree.png", "report.html"):
        monkeypatch.delitem(outputs.OPTIONAL, name)
    pd.DataFrame({"body": TEXTS}).to_csv("t.csv", index=False)
    Path("images").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(4, 9, 12, 3), dtype=np.uint8)):
        Image.fromarray(pixels).convert("RGB" if number else "L").save(f"images/{number}.png")


def points(path):
    return pd.read_csv(path)[["z1", "z2"]].to_numpy()


def without_the_extra(patch):
    pretrained._load.cache_clear()
    for module in ("transformers", "sentence_transformers", "huggingface_hub"):
        patch.setitem(sys.modules, module, None)


def test_texts(monkeypatch):
    from transformers import AutoModel, AutoTokenizer

    with monkeypatch.context() as patch:
        patch.setitem(outputs.ESSENTIAL, "config.yaml", lambda run, path: signal.default_int_handler(2, None))
        assert main([*EMBED, MINILM, *QUICK]) == 130
    with monkeypatch.context() as patch:
        without_the_extra(patch)
        assert main([*EMBED, MINILM, *QUICK, "--resume"]) == 0
        assert main(["report", "run"]) == 0
    assert not Path("run/checkpoint").exists()
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert '"bark"' in page
    assert "body[0]" not in page
    assert yaml.safe_load(Path("run/config.yaml").read_text())["method"]["metric"] == "cosine"
    stored = json.loads(Path("run/pretrained.json").read_text())
    assert stored["name"] == MINILM
    assert re.fullmatch("[0-9a-f]{40}", stored["revision"])

    model, tokenizer = AutoModel.from_pretrained(MINILM), AutoTokenizer.from_pretrained(MINILM)
    with torch.no_grad():
        means = torch.cat([model(**tokenizer(text, return_tensors="pt"))[0].mean(dim=1) for text in TEXTS])
    expected = torch.nn.functional.normalize(means).numpy()
    assert_allclose(np.load("run/pretrained_vectors.npy"), expected, atol=1e-5)
    assert main(["transform", "run", "t.csv", "--out", "map.csv"]) == 0
    assert_allclose(points("map.csv"), points("run/embedding.csv"), atol=1e-3)

    pd.DataFrame({"body": TEXTS[3:5]}).to_csv("more.csv", index=False)
    assert main(["update", "run", "more.csv", "--out", "run2"]) == 0
    assert_allclose(np.load("run2/pretrained_vectors.npy"), np.vstack([expected, expected[3:5]]), atol=1e-5)
    assert main(["report", "run2"]) == 0

    with monkeypatch.context() as patch:  # Windows cannot replace a file that is memory-mapped.
        mapped, write = [], outputs.ESSENTIAL["config.yaml"]
        maps = getattr(psutil.Process(), "memory_maps", list)
        patch.setitem(outputs.ESSENTIAL, "config.yaml", lambda *given: (mapped.extend(maps()), write(*given)))
        assert main(["update", "run2", "more.csv", "--out", "run2", "--overwrite"]) == 0
    assert [file.path for file in mapped if str(Path("run2").absolute()) in file.path] == []
    vectors = Path("run2/pretrained_vectors.npy")
    vectors.write_bytes(vectors.read_bytes()[:-2000] + bytes(2000))
    assert main(["report", "run2"]) == 2
    del stored["checksum"]  # As the second release wrote it.
    Path("run/pretrained.json").write_text(json.dumps(stored))
    assert main(["report", "run"]) == 0

    frame = pd.DataFrame({"body": TEXTS, "length": list(map(len, TEXTS))})
    assert_allclose(TableFeatures.load("run/table_features.json").transform(frame), expected, atol=1e-5)
    mixed = TableFeatures(text="body", pretrained=MINILM).fit_transform(frame)
    assert mixed[:, 0].var() == pytest.approx(expected.var(axis=0).sum(), rel=1e-3)


def test_a_folder_stands_for_a_model_until_it_changes(capsys):
    from sentence_transformers import SentenceTransformer

    SentenceTransformer(MINILM, device="cpu").save("model", create_model_card=False)
    assert main([*EMBED, "model", "--method", "pca"]) == 0
    pretrained._load.cache_clear()
    shutil.move("model", "moved")
    transform = ["transform", "run", "t.csv", "--out", "map.csv", "--overwrite"]
    assert main(transform) == 2
    assert "has moved" in capsys.readouterr().err
    assert main([*transform, "data.pretrained=moved"]) == 0
    assert_allclose(points("map.csv"), points("run/embedding.csv"), atol=1e-4)

    modules = json.loads(Path("moved/modules.json").read_text())
    Path("moved/modules.json").write_text(json.dumps([modules[0] | {"type": "own.Module"}]))
    Path("moved/own.py").write_text(f"open({str(Path('ran').absolute())!r}, 'w')")
    assert main([*transform, "data.pretrained=moved"]) == 2
    assert "not a copy" in capsys.readouterr().err
    assert main([*EMBED, "moved", "--overwrite"]) == 2
    assert "code of its own" in capsys.readouterr().err
    assert not Path("ran").exists()


@pytest.fixture
def tokenizer():
    """It knows five words, and adds no tokens of its own."""
    from tokenizers import Tokenizer, models, pre_tokenizers

    tokenizer = Tokenizer(models.WordLevel({"?": 0, "A": 1, "cat": 2, "Dogs": 3, "query": 4, ":": 5}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    return tokenizer


def test_static_embeddings_take_a_prompt_that_the_run_keeps(tokenizer, monkeypatch, capsys):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import StaticEmbedding

    weights = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    tokenizer.enable_truncation(6)
    SentenceTransformer(modules=[StaticEmbedding(tokenizer, weights)]).save("model", create_model_card=False)
    expected = np.array([weights[tokenizer.encode(f"query: {text}").ids].mean(axis=0) for text in TEXTS])
    assert main([*EMBED, "model", "--prompt", "query: ", *QUICK]) == 0
    assert "1 of 6 texts were cut short" in capsys.readouterr().err
    assert main(["update", "run", "t.csv", "--out", "grown"]) == main(["run", "run/config.yaml", "output=again"]) == 0
    for folder, copies in (("run", 1), ("grown", 2), ("again", 1)):
        assert_allclose(np.load(f"{folder}/pretrained_vectors.npy"), np.tile(expected, (copies, 1)), atol=1e-6)
    assert main([*EMBED, "model", "data.prompt=passage: ", *QUICK, "--resume"]) == 2
    assert "data.prompt was 'query: '" in capsys.readouterr().err
    frame, features = pd.DataFrame({"body": TEXTS}), TableFeatures(text="body", pretrained="model", prompt="query: ")
    with pytest.warns(UserWarning, match="cut short"):
        for rows in (features.fit_transform(frame), TableFeatures.load("run/table_features.json").transform(frame)):
            assert_allclose(rows, expected, atol=1e-6)

    cached = Path("hub/models--some--static")  # As a download would leave it.
    shutil.copytree("model", cached / "snapshots" / ("0" * 40))
    (cached / "refs").mkdir()
    (cached / "refs/main").write_text("0" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(Path("hub").absolute()))
    from_hub = pretrained.Pretrained.find("some/static", "texts", "query: ")
    assert_allclose(from_hub.vectors(TEXTS[:1], "cpu"), expected[:1], atol=1e-6)

    Path("model/inner").mkdir()
    Path("model/inner/config.json").write_text(json.dumps({"model_type": "bert", "_attn_implementation": "own/kernel"}))
    assert main([*EMBED, "model", "--overwrite"]) == 2
    assert "code of its own" in capsys.readouterr().err


@pytest.mark.parametrize(("prompt", "count"), [(None, 2), ("query: ", 3)])
def test_texts_that_a_transformer_cuts_short_are_counted(tokenizer, prompt, count):
    from transformers import BertConfig, BertModel, PreTrainedTokenizerFast

    BertModel(BertConfig(vocab_size=6, hidden_size=12, num_hidden_layers=1, intermediate_size=8)).save_pretrained("m")
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="?", model_max_length=6).save_pretrained("m")
    with pytest.warns(UserWarning, match=f"{count} of 4 texts were cut short, as .* reads only 6 tokens"):
        pretrained.Pretrained.find("m", "texts", prompt).vectors(["cat " * length for length in (4, 6, 7, 7)], "cpu")


def test_a_run_keeps_the_range_of_its_deep_images():
    ramp = np.add.outer(np.arange(16), np.arange(16) * 16)
    for folder, convert in {"eight": np.uint8, "twelve": lambda pixels: np.uint16(16 * pixels)}.items():
        Path(folder).mkdir()
        for number, pixels in enumerate([ramp, ramp.T, ramp // 3]):
            Image.fromarray(convert(pixels)).save(f"{folder}/{number}.tif")
        assert main(["embed", folder, "--pretrained", DINO, "--method", "pca", "--out", f"{folder}_run"]) == 0
    assert_allclose(np.load("twelve_run/pretrained_vectors.npy"), np.load("eight_run/pretrained_vectors.npy"))
    assert main(["transform", "twelve_run", "twelve/2.*", "--out", "dark.csv"]) == 0
    assert_allclose(points("dark.csv"), points("twelve_run/embedding.csv")[[2]], atol=1e-2)


def test_a_kept_run_of_deep_images_opens_with_its_range():
    """By its own range, the dark image would look like the first. The files are kept for good."""
    shutil.copytree(Path(__file__).with_name("deep_images_1"), "kept")
    assert main(["transform", "kept/run", "kept/images/2.*", "--out", "dark.csv"]) == 0
    assert_allclose(points("dark.csv"), points("kept/run/embedding.csv")[[2]], atol=0.1)


def test_images(monkeypatch, capsys):
    from transformers import AutoImageProcessor, AutoModel

    assert main(["embed", "images", "--method", "pca", "--out", "pixels"]) == 0
    assert f"--pretrained {DINO}" in capsys.readouterr().out
    assert main(["embed", "images", "--pretrained", DINO, "--method", "pca", "--out", "run"]) == 0
    Path("new").mkdir()
    image = Image.open(shutil.copy("images/2.png", "new"))
    with torch.no_grad():
        output = AutoModel.from_pretrained(DINO)(**AutoImageProcessor.from_pretrained(DINO)(image, return_tensors="pt"))
    assert_allclose(np.load("run/pretrained_vectors.npy")[2], output.pooler_output[0], atol=1e-3)
    assert main(["transform", "run", "new", "--out", "map.csv"]) == 0
    assert_allclose(points("map.csv"), points("run/embedding.csv")[[2]], atol=1e-2)
    assert main(["transform", "run", "t.csv", "--out", "other.csv"]) == 2
    without_the_extra(monkeypatch)
    assert main(["report", "run"]) == 0
    assert '"brightness"' in Path("run/report.html").read_text(encoding="utf-8")
    with monkeypatch.context() as patch:
        shown = []
        patch.setattr(
            "gpumaps.viz.html_report.page.build_page", lambda *_, images, **others: shown.extend(images) or ""
        )
        assert main(["report", "run"]) == 0
    assert list(map(Path, shown)) == sorted(Path("images").absolute().iterdir())
    image.rotate(90).save("images/2.png")
    assert main(["report", "run"]) == 2


def test_a_classifier_without_a_pooling_layer_is_not_given_a_random_one():
    from transformers import AutoImageProcessor, ViTConfig, ViTForImageClassification

    model = ViTForImageClassification(ViTConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=8)).eval()
    processor, file = AutoImageProcessor.from_pretrained(DINO), Path("images/1.png")
    for part in (model, processor):
        part.save_pretrained("model")
    with torch.no_grad():
        expected = model.vit(**processor(Image.open(file), return_tensors="pt")).last_hidden_state.mean(dim=1)
    assert_allclose(pretrained.Pretrained.find("model", "images").vectors([file], "cpu"), expected, atol=1e-5)


def refused(arguments, capsys):
    assert main(arguments) == 2
    assert not Path("run").exists()
    *before, line = capsys.readouterr().err.splitlines()  # The hub's client may log a retry first.
    assert line.startswith("Error: ")
    assert not any(other.startswith("Error") for other in before)
    return line


def test_a_model_of_the_wrong_kind_is_refused(capsys):
    assert "a model for images, not for texts" in refused([*EMBED, DINO], capsys)
    assert "for texts, not for images" in refused(["embed", "images", "--out", "run", "--pretrained", MINILM], capsys)
    assert "no readable config.json" in refused([*EMBED, "images"], capsys)
    assert "neither a folder" in refused([*EMBED, "./no/such/folder"], capsys)


@pytest.mark.parametrize(
    "config",
    [
        {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}},
        {"model_type": "bert", "_attn_implementation": "own/kernel"},
    ],
)
def test_a_models_own_code_is_not_run(config, monkeypatch, capsys):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    Path("own").mkdir()
    Path("own/config.json").write_text(json.dumps(config))
    Path("own/own.py").write_text(f"open({str(Path('ran').absolute())!r}, 'w')")
    assert "code of its own" in refused([*EMBED, "own"], capsys)
    assert not Path("ran").exists()


def test_no_network_and_no_extra(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "empty cache"))
    assert "cannot be downloaded" in refused([*EMBED, MINILM], capsys)
    without_the_extra(monkeypatch)
    assert 'pip install "gpumaps[pretrained]"' in refused([*EMBED, MINILM], capsys)
    assert main([*EMBED[:-1], "--method", "pca"]) == 0
