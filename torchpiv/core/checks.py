"""Shape and value checks for tensors that come from outside."""

import torch
from torch import Tensor

from torchpiv.errors import InputError

Device = torch.device | str


def as_float(value: object) -> Tensor:
    """A floating-point tensor as it is; anything else as float64."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    try:
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise InputError(f"expected an array of numbers ({error})") from error


def checked(name: str, value: object, shape: tuple[int | str, ...]) -> Tensor:
    """`value` as a finite float tensor of `shape`, in which a string stands for any length."""
    tensor = as_float(value)
    fits = tensor.ndim == len(shape) and all(
        isinstance(want, str) or want == have for want, have in zip(shape, tensor.shape, strict=True)
    )
    if not fits:
        raise InputError(f"{name} must have shape ({', '.join(map(str, shape))}), not {tuple(tensor.shape)}")
    if not (tensor.detach().sum().isfinite() or tensor.isfinite().all()):  # the sum is far quicker
        raise InputError(f"{name} holds NaN or infinity; remove those entries")
    return tensor
