"""The built-in networks: their options, and encoders and decoders made from them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, ValidationError
from torch import Tensor, nn
from torch.nn.utils import skip_init

from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arguments import Count, unknown_name
from gpumaps.validation.images import has_channels_last

Head: TypeAlias = Literal["linear", "anchors"]

_HIDDEN = {"linear": [], "mlp": [256, 256, 256], "conv": [256]}


class Architecture(BaseModel):
    """What an `encoder` argument says. See docs/reference/python.md."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Literal["linear", "mlp", "conv"] = "mlp"
    hidden: list[Count] | None = None
    channels: list[Count] = Field(default=[16, 32], min_length=1)
    shape: tuple[Count, Count, Count] | None = None
    compress: Count | None = 128
    head: Head | None = None
    module: InstanceOf[nn.Module] | None = None  # A user's network, in place of a built-in one.

    @classmethod
    def parse(cls, encoder: Any, role: str = "encoder") -> "Architecture":
        """The architecture that an argument names, or an error that says what is allowed."""
        if isinstance(encoder, nn.Module):
            return cls(module=encoder)
        if not isinstance(encoder, str | Mapping):
            raise TypeError(f"{role} must be 'linear', 'mlp', 'conv', a mapping or an nn.Module; got {encoder!r}.")
        options = {"name": encoder.lower()} if isinstance(encoder, str) else dict(encoder)
        if role == "decoder" and options.get("head") is not None:
            raise ValueError("A decoder has no head. Leave that option to the encoder.")
        if options.get("module") is not None:
            if role == "decoder":
                raise ValueError("Give a decoder of your own as it is: decoder=module.")
            for name in sorted(options.keys() - {"module", "head"}):
                raise ValueError(f"Beside a module of your own, encoder takes only a head. Leave out {name!r}.")
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["type"] == "extra_forbidden":
                raise ValueError(unknown_name(f"{role} option", fault["loc"][0], cls.model_fields)) from None
            raise ValueError(f"{role}'s {fault['loc'][0]}: {fault['msg']}; got {fault['input']!r}.") from None

    @property
    def widths(self) -> list[int]:
        """The widths of the dense hidden layers."""
        return _HIDDEN[self.name] if self.hidden is None or self.name == "linear" else self.hidden

    def image_shape(self, row_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a row for "conv", with its channels first or last."""
        shape = self.shape or ((1, *row_shape) if len(row_shape) == 2 else row_shape)
        if len(shape) != 3 or math.prod(shape) != math.prod(row_shape):
            raise ValueError(
                f"encoder='conv' needs images, but a row has shape {row_shape}. Give X the shape (n, channels, "
                "height, width) or (n, height, width, channels), or say what a row is: "
                "encoder={'name': 'conv', 'shape': [1, 28, 28]}."
            )
        return shape

    def encoder(self, row_shape: tuple[int, ...], n_outputs: int, rng: np.random.Generator) -> nn.Sequential:
        """A network from flat rows to points."""
        if self.name != "conv":
            return dense([math.prod(row_shape), *self.widths, n_outputs], rng)
        return _for_images(partial(self._conv_encoder, n_outputs), self.image_shape(row_shape), rng)

    def decoder(self, n_inputs: int, row_shape: tuple[int, ...], rng: np.random.Generator) -> nn.Sequential:
        """The mirror of `encoder`, from points to flat rows."""
        if self.name != "conv":
            return dense([n_inputs, *self.widths[::-1], math.prod(row_shape)], rng)
        return _for_images(partial(self._conv_decoder, n_inputs), self.image_shape(row_shape), rng)

    def _conv_encoder(self, n_outputs: int, shape: tuple[int, ...], rng: np.random.Generator) -> nn.Sequential:
        layers: list[nn.Module] = [nn.Unflatten(1, shape)]
        for before, after in pairwise([shape[0], *self.channels]):
            layers += [_layer(nn.Conv2d, 9 * before, rng, before, after, 3, 2, 1), nn.ReLU()]
        head = dense([math.prod(self._smallest(shape)), *self.widths, n_outputs], rng)
        return nn.Sequential(*layers, nn.Flatten(), *head)

    def _conv_decoder(self, n_inputs: int, shape: tuple[int, ...], rng: np.random.Generator) -> nn.Sequential:
        smallest = self._smallest(shape)
        widths = [n_inputs, *self.widths[-1:], *self.widths[::-1], math.prod(smallest)]
        layers = [*dense(widths, rng), nn.Unflatten(1, smallest)]
        for before, after in pairwise([*self.channels[::-1], shape[0]]):
            layers += [nn.ReLU(), _layer(nn.ConvTranspose2d, 4 * before, rng, before, after, 4, 2, 1)]
        return nn.Sequential(*layers, _CropAndFlatten(*shape[1:]))

    def _smallest(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.channels[-1], *(-(-side // 2 ** len(self.channels)) for side in shape[1:]))


def dense(widths: list[int], rng: np.random.Generator) -> nn.Sequential:
    """Linear layers of these widths, with ReLU between them."""
    n_weights = sum(before * after for before, after in pairwise(widths))
    # Each comes with a gradient and Adam's two averages.
    require_memory(
        16 * n_weights, f"A network with layers of {widths} units", "Lower the encoder's hidden or channels."
    )
    layers: list[nn.Module] = []
    for before, after in pairwise(widths):
        layers += [_layer(nn.Linear, before, rng, before, after), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def _layer(kind: Any, fan_in: int, rng: np.random.Generator, *arguments: int) -> nn.Module:
    """A layer started as torch starts it, but without drawing from torch's global generator."""
    layer = skip_init(kind, *arguments, dtype=torch.float32, device="cpu")
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.copy_(torch.from_numpy(rng.uniform(-1, 1, parameter.shape) / math.sqrt(fan_in)))
    return layer


def _for_images(build: Callable[..., nn.Sequential], shape: tuple[int, ...], rng: np.random.Generator) -> nn.Sequential:
    """The network that `build` makes for (channels, height, width), with its flat images in the order of `shape`."""
    if not has_channels_last(shape):
        return build(shape, rng)
    height, width, channels = shape
    network = _ChannelsLast(*build((channels, height, width), rng))
    # Joined to a layer without weights, so that the others keep their names.
    if isinstance(network[0], nn.Unflatten):
        network[0] = nn.Sequential(_Transpose(height * width), network[0])
    else:
        network[-1] = nn.Sequential(network[-1], _Transpose(channels))
    network.as_first_released = partial(build, shape, np.random.default_rng(0))
    return network


class _ChannelsLast(nn.Sequential):
    """Earlier releases took such an image's height for its channels. Their weights get that network back."""

    as_first_released: Callable[[], nn.Sequential]

    def _load_from_state_dict(self, saved: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if all(saved.get(prefix + name, own).shape == own.shape for name, own in self.named_parameters()):
            return super()._load_from_state_dict(saved, prefix, *others)
        for place, layer in enumerate(self.as_first_released()):
            # The parameters stay the same objects, as the optimiser of a resumed run holds them already.
            for name, own in self[place].named_parameters():
                own.data = getattr(layer, name).data.to(own.device)
                setattr(layer, name, own)
            self[place] = layer


class _Transpose(nn.Module):
    """Reads flat rows as matrices of so many rows, and gives those flat again, column by column."""

    def __init__(self, n_rows: int) -> None:
        super().__init__()
        self.n_rows = n_rows

    def forward(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, self.n_rows, rows.shape[1] // self.n_rows).transpose(1, 2).flatten(1)


class _CropAndFlatten(nn.Module):
    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.height, self.width = height, width

    def forward(self, images: Tensor) -> Tensor:
        return images[:, :, : self.height, : self.width].flatten(1)
