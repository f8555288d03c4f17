"""torch, which is loaded only when it is used."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, TypeGuard

from madbno._threads import get_num_threads


def load_torch() -> Any:
    """The module torch, or an `ImportError` that names the extra to install."""
    try:
        import torch
    except ImportError as cause:
        raise ImportError(f"this needs torch ({cause}); install madbno's extra [torch]") from None
    return torch


def is_tensor(array: object) -> TypeGuard[Any]:
    """Whether something is a tensor. It does not load torch."""
    return (torch := sys.modules.get("torch")) is not None and isinstance(array, torch.Tensor)


def as_device(device: object) -> Any:
    """A torch device that is there."""
    torch = load_torch()
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:<index>', not {device!r}")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise RuntimeError(
            f"device {device!r} was asked for, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count()} CUDA devices. Use device='cpu', or leave it out"
        )
    return found


@contextlib.contextmanager
def torch_session() -> Iterator[Any]:
    """Torch within madbno's threads, and out of any mode that the host has set."""
    torch = load_torch()
    hosts = torch.get_num_threads()
    with contextlib.ExitStack() as stack:
        if get_num_threads() < hosts:
            torch.set_num_threads(get_num_threads())
            stack.callback(torch.set_num_threads, hosts)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in ("cpu", "cuda"):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield torch
