"""The parts of a loss that need an encoder, and those that do not."""

from typing import Any

import torch
from torch import nn

from gpumaps.graph import Data
from gpumaps.losses.base import Loss, WeightedSum, only_terms, weighted_terms
from gpumaps.losses.reconstruction import Reconstruction


def decoder_of(loss: Loss) -> Reconstruction | None:
    """The term that decodes rows from points, if there is one."""
    return next((term for term, _ in weighted_terms(loss) if isinstance(term, Reconstruction)), None)


def without_decoders(loss: Loss) -> Loss | None:
    """The terms that can be trained without an encoder, if there are any."""
    if decoder_of(loss) is None:
        return loss
    return only_terms(loss, lambda term: not isinstance(term, Reconstruction))


def prepare_again(loss: Loss, data: Data) -> None:
    """Prepare a loss on other rows, with the parameters that it has. A decoder holds nothing of the rows."""
    if (free := without_decoders(loss)) is None:
        return
    learnt = dict(free.named_parameters())
    free.prepare(data)
    for path, parameter in learnt.items():
        owner, _, name = path.rpartition(".")
        setattr(free.get_submodule(owner), name, parameter)
    loss.train(loss.training)  # Parts that are new have yet to be told.


def saved_weights(loss: Loss) -> dict[str, Any]:
    """What a loss has learnt, as a saved model holds it: the decoder's state, and all other parameters."""
    decoder = decoder_of(loss)
    in_decoder = set() if decoder is None else set(map(id, decoder.parameters()))
    return {
        "loss_weights": {name: value for name, value in loss.named_parameters() if id(value) not in in_decoder},
        "decoder_weights": None if decoder is None else dict(decoder.state_dict()),
    }


def move_networks(loss: Loss, device: torch.device) -> None:
    """Move the parts that have parameters to the model's device; graphs may stay on the host."""
    for module in loss.modules():
        if not isinstance(module, WeightedSum | nn.ModuleList) and next(module.parameters(), None) is not None:
            module.to(device)
