"""A module's weights as plain arrays in an `.npz` file."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor, nn

from torchpiv.errors import InputError

FORMAT_VERSION = 1
M = TypeVar("M", bound=nn.Module)


def save(module: nn.Module, path: Path | str) -> None:
    """Write its `state_dict`."""
    arrays = {name: value.cpu().numpy() for name, value in module.state_dict().items()}
    np.savez(path, format_version=FORMAT_VERSION, **arrays)


def load(path: Path | str, build: Callable[[dict[str, Tensor]], M]) -> M:
    """The module that `build` makes for the weights at `path`, with those weights."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = {name: torch.from_numpy(file[name]) for name in file.files}
        if state.pop("format_version") > FORMAT_VERSION:
            raise ValueError("it needs a newer torchpiv")
        module = build(state)
        module.load_state_dict(state)
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, BadZipFile) as error:
        raise InputError(f"{path}: does not hold the weights of this learned similarity ({error})") from error
    return module
