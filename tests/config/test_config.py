from pathlib import Path

import pytest

from gpumaps.config import load_config, make_config
from gpumaps.config.method import build_estimator
from gpumaps.config.yaml_text import from_yaml, to_yaml

BASE = {"data": {"name": "iris"}, "method": "tsne", "output": "out"}
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
MERGE_BOMB = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60))


def test_yaml_as_typed():
    values = from_yaml("[1e-3, 1e3, 2.0, 10_000, 007, no, 2024-01-02, 1:30, true, null, '1e-3']", "test")
    assert repr(values) == repr([0.001, 1000, 2.0, 10000, "007", "no", "2024-01-02", "1:30", True, None, "1e-3"])
    assert repr(from_yaml(to_yaml([*values, 1e-9, 1e20]), "test")) == repr([*values, 1e-9, 1e20])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\ndata: {}\nseed: 2", "line 3: the key 'seed' is repeated"),
        ("seed: 1\ndata: a: b", "line 2"),
        ("seed: !!python/object/apply:os.getcwd []", "line 1: the tag .* is not allowed"),
        (BOMB, "expands to more than"),
        (MERGE_BOMB, "expands to more than"),
        ("a: &a [*a]", "contains itself"),
        ("[" * 2000, "nested too deeply"),
        ("", "must have the keys"),
        ("dta: {name: iris}\nmethod: pca", "Did you mean 'data'"),
        ("data: {name: iris}", "needs the key method"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files(tmp_path, text, message):
    (path := tmp_path / "c.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_config(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    (path := tmp_path / "c.yaml").write_text("data: {path: é.csv}\r\nmethod: pca\r\n", encoding=encoding)
    config = load_config(path)
    assert (config.data.path, config.output) == (Path("é.csv"), Path("runs/c"))


def test_overrides():
    changes = [
        "method.perplexity=5e0",
        "data.path=a #1.csv",
        "data.exclude=[a, 2]",
        "data.decimal=,",
        "seed=3",
    ]
    config = make_config(BASE, changes)
    assert (config.data.name, config.data.path, config.data.exclude) == (None, Path("a #1.csv"), ["a", "2"])
    assert (config.method.perplexity, config.data.decimal, config.seed) == (5, ",", 3)
    assert BASE["data"] == {"name": "iris"}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.standardise=true", "Did you mean 'standardize'"),
        ("labels=x", "Did you mean 'data.labels'"),
        ("perplexity=5", "method.perplexity"),
        ("data.missing=zero", "'mean', 'median' or 'neighbors'"),
        ("seed=-1", "seed must be"),
        ("seed", "key=value"),
        ("output.x=1", "single value"),
        ("method=umpa", "Did you mean 'umap'"),
        ("method.perplexty=5", "Did you mean 'perplexity'"),
        ("method.perplexity=-5", "perplexity"),
        ("method.random_state=1", "top-level key seed"),
        ("data.supervised=true", "cannot fit with labels"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(ValueError, match=message):
        build_estimator(make_config(BASE, [override]))


@pytest.mark.parametrize(("name", "expected"), [("t-SNE", "TSNE"), ("MAP_IT", "MAPIT"), ("Umap", "UMAP")])
def test_spellings(name, expected):
    estimator = build_estimator(make_config(BASE, [f"method={name}", "seed=4", "device=cpu"]))
    assert (type(estimator).__name__, estimator.random_state, estimator.device) == (expected, 4, "cpu")


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[2].glob("configs/*.yaml")), ids=lambda p: p.stem)
def test_shipped_configs_are_valid(path, monkeypatch):
    monkeypatch.syspath_prepend(path.parents[1])
    config = load_config(path)
    assert config.output == Path("runs", path.stem)
    assert build_estimator(config, trust_code=True).random_state == config.seed
