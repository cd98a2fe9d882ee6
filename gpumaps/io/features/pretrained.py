"""The vectors that a pretrained network gives to texts or images. None of a model's own code is run."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, compress
from pathlib import Path
from threading import Lock
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict

from gpumaps.io.extras import import_extra
from gpumaps.io.formats.images import Range, open_in_color
from gpumaps.runtime.progress import is_on_terminal, progress

Inputs: TypeAlias = Literal["texts", "images"]

SUGGESTED: dict[Inputs, str] = {"texts": "sentence-transformers/all-MiniLM-L6-v2", "images": "facebook/dinov2-small"}
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_BATCH_SIZE = 32
_NO_LIMIT = 10**9  # Of tokens. Models that have none state infinity, or 1e30.
_MODEL_FILES = (".json", ".txt", ".model", ".safetensors", ".bin")
# Threads share the loaded network, which moves between devices, and its tokeniser, which serves one at a time.
_network_lock = Lock()


class Pretrained(BaseModel):
    """One revision of a model: a commit on the Hugging Face hub, or a folder with the SHA-256 sum of its files."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str
    revision: str
    inputs: Inputs
    prompt: str | None = None
    """What the model reads before each text. None leaves that to the model's own settings."""
    pixel_range: Range | None = None
    """Black and white in images of more than 8 bits. None takes all that their type can hold, or 0 to 1."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        added = {"prompt": None, "pixel_range": None}  # Earlier pickles lack these.
        super().__setstate__(state | {"__dict__": added | state["__dict__"]})

    @classmethod
    def find(cls, name: str | os.PathLike[str], inputs: Inputs, prompt: str | None = None) -> Self:
        """The present revision of the model that a folder or a name on the hub stands for."""
        if folder := model_folder(name):
            return cls(name=str(folder), revision=_checksum(folder), inputs=inputs, prompt=prompt)
        return cls(name=str(name), revision=_configs_from_hub(str(name), None).name, inputs=inputs, prompt=prompt)

    def moved_to(self, name: str | None) -> Self:
        """The same revision, in the folder `name`."""
        if name is None or name == self.name:
            return self
        folder = model_folder(name)
        if folder is None or _checksum(folder) != self.revision:
            raise ValueError(f"The map was made with the model {self.name}, and {name} is not a copy of its folder.")
        return self.model_copy(update={"name": str(folder)})

    def vectors(self, items: Sequence[str] | Sequence[Path], device: Any = "auto") -> np.ndarray:
        """A float32 row for each text, or for each image file. Equal items are run once, and so get equal rows."""
        import torch

        from gpumaps.runtime.devices import resolve_device

        device = resolve_device(device)
        # Texts of like length share a batch, which then needs little padding.
        distinct = sorted(dict.fromkeys(items), key=lambda item: len(str(item)), reverse=True)
        batches = [distinct[start : start + _BATCH_SIZE] for start in range(0, len(distinct), _BATCH_SIZE)]
        with _network_lock:
            network = _load(self)
            try:
                network.model.to(device)
                with torch.inference_mode(), torch.autocast(device.type, enabled=False):
                    found = [network(batch).float().cpu().numpy() for batch in progress(batches, self.inputs)]
            finally:
                network.model.to("cpu")  # The fit needs the device's memory.
            if isinstance(network, _TextNetwork) and (cut := set(chain(*map(network.cut_short, batches)))):
                warnings.warn(
                    f"{sum(item in cut for item in items):,} of {len(items):,} texts were cut short, as {self.name} "
                    f"reads only {network.most_tokens:,} tokens. Split long texts, or choose a model that reads more.",
                    stacklevel=2,
                )
        places = {item: place for place, item in enumerate(distinct)}
        return np.concatenate(found)[[places[item] for item in items]]


def model_folder(name: str | os.PathLike[str]) -> Path | None:
    """The folder that `name` names, if it is one."""
    path = os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser raises on "~name")
    return Path(path).absolute() if os.path.isdir(path) else None  # noqa: PTH112 (Path.is_dir raises on a long name)


class _TextNetwork:
    def __init__(self, source: Pretrained, options: dict[str, Any]) -> None:
        self.model = _import("sentence_transformers").SentenceTransformer(source.name, device="cpu", **options).float()
        self.prompt = self.model.prompts.get(self.model.default_prompt_name) if source.prompt is None else source.prompt
        # Static embeddings have no limit of their own, but their tokeniser may.
        self.truncation = getattr(getattr(self.model[0], "tokenizer", None), "truncation", None)
        self.most_tokens = self.truncation["max_length"] if self.truncation else self.model.max_seq_length
        self(["A text, to see that the model takes some", "of unlike length"])

    def __call__(self, texts: list[Any]) -> Any:
        return self.model.encode(
            texts, prompt=self.prompt, batch_size=len(texts), convert_to_tensor=True, show_progress_bar=False
        )

    def cut_short(self, texts: list[Any]) -> Iterator[Any]:
        """Those of the texts that, with the prompt, have more tokens than the model reads."""
        if self.truncation:
            found = self.model.tokenizer.encode_batch([(self.prompt or "") + text for text in texts], False, False)
            return compress(texts, (encoding.overflowing for encoding in found))
        if not self.most_tokens or self.most_tokens > _NO_LIMIT:
            return iter(())
        one_more = {"text": {"max_length": self.most_tokens + 1}}
        mask = self.model.preprocess(texts, prompt=self.prompt, processing_kwargs=one_more).get("attention_mask")
        return compress(texts, () if mask is None else mask.sum(dim=1) > self.most_tokens)


class _ImageNetwork:
    def __init__(self, source: Pretrained, options: dict[str, Any]) -> None:
        name, transformers = source.name, _import("transformers")
        self.processor = transformers.AutoImageProcessor.from_pretrained(name, **options)
        model, loading = transformers.AutoModel.from_pretrained(name, output_loading_info=True, **options)
        self.model, self.pixel_range = model.float().eval(), source.pixel_range
        # A classifier's checkpoint may have no pooling layer, which is then made up at random.
        self.has_pooler = not loading["missing_keys"]
        if absent := sorted(key for key in loading["missing_keys"] if "pooler" not in key and "mask_token" not in key):
            raise ValueError(f"it has no weights for {absent[0]}")

    def __call__(self, files: list[Any]) -> Any:
        images = [open_in_color(file, self.pixel_range) for file in files]
        pixels = self.processor(images=images, return_tensors="pt").to(self.model.device)
        output = getattr(self.model, "get_image_features", self.model)(**pixels)  # CLIP and its kin have two towers.
        if not hasattr(output, "last_hidden_state"):
            return output
        if self.has_pooler and getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        states = output.last_hidden_state
        return states.mean(dim=(2, 3) if states.ndim == 4 else 1)


@lru_cache(maxsize=1)
def _load(model: Pretrained) -> _TextNetwork | _ImageNetwork:
    _import("transformers")
    options: dict[str, Any] = {"trust_remote_code": False}
    if Path(model.name).is_absolute():
        folder = model_folder(model.name)
        if folder is None or _checksum(folder) != model.revision:
            raise ValueError(
                f"The model in {model.name} has {'moved' if folder is None else 'changed'} since the map was made. "
                "Restore it, or say where it is with data.pretrained=FOLDER."
            )
    else:
        options["revision"] = model.revision
        folder = _configs_from_hub(model.name, model.revision)
    _check_configs(model, folder)
    try:
        with _quietly():
            return (_TextNetwork if model.inputs == "texts" else _ImageNetwork)(model, options)
    except MemoryError:
        raise
    except Exception as error:  # The two libraries raise many kinds.
        if "trust_remote_code" in str(error):
            raise _needs_own_code(model) from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise ValueError(
            f"The model {model.name} cannot be loaded for {model.inputs}: {cause}. "
            f"Check the network or the folder, or choose another, such as {SUGGESTED[model.inputs]}."
        ) from error


def _check_configs(model: Pretrained, folder: Path) -> None:
    """Refuse a model before its weights are downloaded. A list of modules may keep its configs in sub-folders."""
    has_modules = model.inputs == "texts" and (folder / "modules.json").exists()
    # An adapter would load a base model that is neither checked nor held to a revision.
    if (folder / "config.json").exists() or not has_modules or any(folder.rglob("adapter_config.json")):
        _check_kind(model, folder / "config.json")
    else:
        for path in folder.rglob("config.json"):
            _check_kind(model, path)


def _check_kind(model: Pretrained, path: Path) -> None:
    try:
        text = path.read_text(encoding="utf-8")
        config = dict(json.loads(text))
    except (OSError, ValueError, TypeError):
        raise ValueError(
            f"{model.name} has no readable config.json. Name a folder that a model's save_pretrained wrote."
        ) from None
    transformers = _import("transformers")
    is_known = config.get("model_type") in transformers.CONFIG_MAPPING
    if ("auto_map" in config and not is_known) or _names_a_kernel(config):
        raise _needs_own_code(model)
    built_in = (
        transformers.MODEL_MAPPING.get(transformers.CONFIG_MAPPING[config["model_type"]], None) if is_known else None
    )
    takes = {"input_ids": "texts", "pixel_values": "images"}.get(getattr(built_in, "main_input_name", ""))
    if isinstance(built_in, type) and "vision_config" not in config and takes != model.inputs:
        cure = "Name a column of texts with --text, or choose" if takes == "texts" else "Choose"
        raise ValueError(
            f"{model.name} is {f'a model for {takes}, not' if takes else 'no model'} for {model.inputs}. "
            f"{cure} a model such as {SUGGESTED[model.inputs]}."
        )


def _names_a_kernel(config: dict[str, Any]) -> bool:
    """Whether a config has transformers fetch code from a repository, to compute attention with."""
    return any(
        "/" in str(value) if key.endswith("_implementation") else isinstance(value, dict) and _names_a_kernel(value)
        for key, value in config.items()
    )


def _needs_own_code(model: Pretrained) -> ValueError:
    return ValueError(
        f"{model.name} needs code of its own, which gpumaps never runs. Choose a model such as "
        f"{SUGGESTED[model.inputs]}, or compute the vectors yourself and map them as a .npy file."
    )


def _configs_from_hub(name: str, revision: str | None) -> Path:
    """The folder in the hub's cache that has the model's configs, and is named after the commit."""
    hub = _import("huggingface_hub")
    errors = _import("huggingface_hub.errors")
    try:
        try:
            return Path(hub.hf_hub_download(name, "config.json", revision=revision)).parent
        except errors.EntryNotFoundError:  # Static embeddings, for one, have only a list of modules.
            folder = Path(hub.hf_hub_download(name, "modules.json", revision=revision)).parent
            return Path(hub.snapshot_download(name, revision=folder.name, allow_patterns="*config.json"))
    except errors.HFValidationError:
        raise ValueError(f"data.pretrained: {name!r} is neither a folder nor the name of a model.") from None
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError, errors.RemoteEntryNotFoundError):
        raise ValueError(
            f"data.pretrained: {name!r} is no folder, and Hugging Face has no such model that you may read. "
            "Check its spelling, or log in with `hf auth login`."
        ) from None
    except Exception as error:  # The hub's own errors, and those of its HTTP client.
        raise ValueError(
            f"The model {name} is not on this machine, and cannot be downloaded ({type(error).__name__}). "
            "Check the network, HF_HUB_OFFLINE and that HF_HOME can be written, or name a folder that holds the model."
        ) from error


def _checksum(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.suffix in _MODEL_FILES and path.is_file() and not is_hidden:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return f"sha256:{digest.hexdigest()}"


def _import(module: str) -> Any:
    return import_extra(module, "pretrained", "A pretrained model")


@contextmanager
def _quietly() -> Iterator[None]:
    """Without transformers' table of loaded weights, and with its bars only on a terminal."""
    logging = _import("transformers.utils.logging")
    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if not is_on_terminal():
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()
