"""torch, loaded on use, and the least-squares fit on its devices."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from madbno._arrays import Array
from madbno._memory import require_memory
from madbno._threads import get_num_threads
from madbno.learning._trainers import Fit, LeastSquares


def load_torch() -> Any:
    """The module."""
    try:
        import torch
    except ImportError as cause:
        raise ImportError(f"this needs torch ({cause}); install madbno's extra [torch]") from None
    return torch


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


@dataclass(frozen=True)
class TorchLeastSquares:
    """`LeastSquares`, factored on a device. The factors come back, so solving needs no torch."""

    trainer: LeastSquares
    device: Any

    def fit(self, inputs: Array, tol: float) -> Fit:
        """The ridge gives the matrix full rank, which `torch.linalg.lstsq` would only assume."""
        count, size = len(inputs), inputs.itemsize * len(inputs) * sum(inputs.shape)
        copies = 3 if self.device.type == "cpu" else 1
        require_memory(copies * size, f"torch's fit of {count:,} samples", "Leave out device=.")
        with torch_session() as torch:
            stacked = torch.zeros(
                (sum(inputs.shape), count), dtype=torch.from_numpy(inputs).dtype, device=self.device
            )
            stacked[:count].fill_diagonal_(self.trainer._ridge_for(tol))
            stacked[count:] = torch.from_numpy(inputs).T
            q, r = torch.linalg.qr(stacked)
            return ExplicitQR(np.conjugate(q[count:].cpu().numpy()), r.cpu().numpy())


@dataclass(frozen=True, eq=False)
class ExplicitQR:
    """[λI; Xᵀ] = QR, with the conjugates of the rows of Q that belong to X."""

    q: Array
    r: Array

    def strengths(self, data: Array, noise: Array | None = None) -> Array:
        coordinates = data @ self.q
        if noise is not None:
            coordinates[np.abs(coordinates) < noise] = 0.0
        return solve_triangular(self.r, coordinates.T, check_finite=False).T

    def regress(self, outputs: Array) -> Array:
        return self.q @ solve_triangular(self.r, outputs, trans="T", check_finite=False)
