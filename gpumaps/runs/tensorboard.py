"""A run's log and pictures of its map, for TensorBoard."""

import io
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from gpumaps.io.extras import import_extra
from gpumaps.models import Coordinates
from gpumaps.models.encoders import AnchorLogits, Encoder
from gpumaps.training import Trainer
from gpumaps.validation.arrays import dense, sample_rows

_PICTURES_A_STAGE, _MOST_POINTS, _MOST_VALUES = 4, 5000, 1 << 24


def require_tensorboard() -> Any:
    """The class that writes its files."""
    import_extra("tensorboard", "tensorboard", "logger: tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter


@contextmanager
def logging_to(folder: Path, estimator: Any, X: Any, labels: Any, *, writes: bool, is_resumed: bool) -> Iterator[None]:
    """Log the estimator's fit of `X` within this block. Every rank takes part, and one `writes`."""
    for earlier in folder.glob("events.out.tfevents.*") if writes and not is_resumed else ():
        earlier.unlink()
    own = estimator.callbacks
    with closing(_Logger(require_tensorboard()(str(folder)) if writes else None, X, labels)) as logger:
        estimator.callbacks = [*(own or ()), logger]
        try:
            yield
        finally:
            estimator.callbacks = own


class _Logger:
    """A callback that writes each stage's log as it grows, and a few pictures of some of the rows."""

    all_stages, every = True, 10

    def __init__(self, writer: Any, X: Any, labels: Any) -> None:
        size = min(_MOST_POINTS, max(100, _MOST_VALUES // int(np.prod(X.shape[1:]))))
        self.writer, self.n_rows = writer, X.shape[0]
        self.shown = sample_rows(self.n_rows, size, np.random.default_rng(0))
        self.rows, self.labels = torch.from_numpy(dense(X[self.shown])), None if labels is None else labels[self.shown]
        self.written: dict[str, int] = {}  # The last step of each stage. A resumed one has its earlier steps on disk.

    def __call__(self, trainer: Trainer) -> None:
        since = self.written.get(trainer.stage, (trainer.step - 1) // self.every * self.every)
        self.written[trainer.stage] = trainer.step
        before, now = (_PICTURES_A_STAGE * step // trainer.plan.steps for step in (since, trainer.step))
        points, labels = self._points(trainer.model) if now > before else (None, None)
        if self.writer is None:
            return
        for name, series in trainer.log.items():
            first = bisect_right(series["step"], since)
            for step, value in zip(series["step"][first:], series["value"][first:], strict=True):
                self.writer.add_scalar(f"{trainer.stage}/{name}", value, step)
        if points is not None:
            self.writer.add_image(f"{trainer.stage}/map", _picture(points, labels), trainer.step, dataformats="HWC")

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    @torch.no_grad()
    def _points(self, model: Any) -> tuple[np.ndarray | None, Any]:
        """Some points of the map, with their labels if those are known."""
        if isinstance(model, Coordinates):
            Z = model(None).detach().cpu().numpy()
            # A map without the held-out rows does not line up with the labels.
            return (Z[self.shown], self.labels) if len(Z) == self.n_rows else (Z[:: 1 + len(Z) // _MOST_POINTS], None)
        encoder = model.encoder if isinstance(model, AnchorLogits) else model
        if not isinstance(encoder, Encoder):
            return None, None
        modes = [(module, module.training) for module in encoder.modules()]
        rows = self.rows if encoder.scaling is None else self.rows.flatten(1)
        points = torch.cat([encoder.eval()(part.to(encoder.map_scale.device)) for part in rows.split(256)])
        for module, is_training in modes:
            module.training = is_training
        return points.cpu().numpy(), self.labels


def _picture(points: np.ndarray, labels: Any) -> np.ndarray:
    from gpumaps.viz import save_plot

    file: Any = io.BytesIO()
    save_plot(points, file, labels, dpi=80)
    return np.asarray(Image.open(file).convert("RGB"))
