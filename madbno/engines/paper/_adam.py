"""The paper's trainer: Adam on a linear network without bias."""

import itertools
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from madbno._arrays import Array, as_count, as_positive
from madbno._progress import progress_bar
from madbno._torch import torch_session
from madbno.engines.paper._batches import Tensor, batches_of
from madbno.engines.paper._checkpoint import Checkpoint
from madbno.engines.paper._pairs import Pairs

# Seconds between two writings of the checkpoint.
_EVERY = 10.0


@dataclass(frozen=True)
class Adam:
    """The paper's trainer, with its settings as defaults. It needs torch, and runs in float32.

    It fits the boundary map itself, and keeps the weights of the epoch with the least loss.
    Solutions follow from Green's formula. Expect errors of 1e-3 at best, and pass a `tol` to match:
    `LeastSquares` finds the optimum that this approaches, in a fraction of a second.

    Parameters
    ----------
    epochs, seconds
        Training ends after this many passes over the samples, or sooner after this much time.
    learning_rate, batch_size
        Adam's step, and the samples in each.
    lambda1, lambda2
        The loss's weights for ∂u/∂n on the Dirichlet parts, and for u on the Neumann parts.
    hidden
        The widths of any hidden layers. They are linear too, so the operator stays linear.
    checkpoint
        A file, written every few seconds and on an interruption. If it exists, training goes on
        from it, to the same result as an unbroken run. `epochs` may then be raised.
    seed
        For the first weights and the order of the samples.
    """

    epochs: int = 50_000
    seconds: float | None = None
    learning_rate: float = 1e-4
    batch_size: int = 1000
    lambda1: float = 1.0
    lambda2: float = 1.0
    hidden: Sequence[int] = ()
    checkpoint: str | os.PathLike[str] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size"):
            as_count(getattr(self, name), name)
        for name in (
            "learning_rate",
            "lambda1",
            "lambda2",
            *([] if self.seconds is None else ["seconds"]),
        ):
            as_positive(getattr(self, name), name)
        if np.ndim(self.hidden) != 1:
            raise TypeError(f"hidden must be a sequence of widths, not {self.hidden!r}")
        object.__setattr__(
            self, "hidden", tuple(as_count(n, "a hidden width") for n in self.hidden)
        )


def train(adam: Adam, pairs: Pairs, device: Any, progress: bool | None) -> tuple[Array, Array]:
    """The best W for known @ W = unknown, and the loss of each epoch."""
    state = _start(adam, pairs)
    path = None if adam.checkpoint is None else Path(adam.checkpoint)
    if path is not None and path.exists():
        state = state.continued_from(path)
    elif path is not None:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
        state.write(path)
    started = written = time.monotonic()
    bar = progress_bar(progress, "Adam", "epoch", adam.epochs, len(state.history))
    with torch_session() as torch, bar as step:
        try:
            for later in _epochs(adam, torch, device, pairs, state):
                state = later
                now = time.monotonic()
                step(f"loss {state.history[-1]:.2e}")
                if adam.seconds is not None and now - started >= adam.seconds:
                    break
                if path is not None and now - written > _EVERY:
                    state.write(path)
                    written = now
        finally:
            if path is not None:
                state.write(path)
    product = state.best[0].astype(float)
    for layer in state.best[1:]:
        product = product @ layer
    return product, state.history.copy()


def _start(adam: Adam, pairs: Pairs) -> Checkpoint:
    """Weights as `torch.nn.Linear` draws them, but from a generator of our own."""
    rng = np.random.default_rng(adam.seed)
    count, n = pairs.known.shape
    weights = [
        (rng.uniform(-1, 1, shape) / math.sqrt(shape[0])).astype(np.float32)
        for shape in itertools.pairwise([n, *adam.hidden, n])
    ]
    zeros = [np.zeros_like(layer) for layer in weights]
    settings = [adam.learning_rate, adam.batch_size, adam.lambda1, adam.lambda2, adam.seed]
    ramp = np.linspace(1, 2, n)
    summary = [
        np.abs(a[rows]).sum(axis=0) @ ramp
        for a in (pairs.known, pairs.unknown)
        for rows in np.s_[:1, :]
    ]
    return Checkpoint(
        weights,
        zeros,
        zeros,
        weights,
        0,
        np.zeros(0),
        np.array([*settings, count, n, *adam.hidden]),
        np.array(summary),
    )


def _epochs(
    adam: Adam, torch: Any, device: Any, pairs: Pairs, state: Checkpoint
) -> Iterator[Checkpoint]:
    """The state after each further epoch."""

    def tensor(array: Array) -> Any:
        return torch.tensor(array, dtype=torch.float32, device=device)

    def arrays(tensors: list[Any]) -> list[Array]:
        return [t.cpu().numpy().copy() for t in tensors]

    count, n = pairs.known.shape
    samples = batches_of(pairs.known, pairs.unknown, adam.batch_size, tensor)
    weight = tensor(np.where(pairs.rows.has_slope, adam.lambda2, adam.lambda1) / n)
    layers = [tensor(layer) for layer in state.weights]
    optimizer = _optimizer(torch, layers, adam.learning_rate)
    for layer, mean, square in zip(layers, state.mean, state.square, strict=True):
        layer.grad = torch.empty_like(layer)
        optimizer.state[layer] = {
            "step": tensor(np.array(state.steps)),
            "exp_avg": tensor(mean),
            "exp_avg_sq": tensor(square),
        }

    for epoch in range(len(state.history), adam.epochs):
        order = np.random.default_rng([adam.seed, epoch]).permutation(count)
        batches = torch.as_tensor(order, device=device).split(adam.batch_size)
        misfit = torch.zeros_like(weight)
        for batch in batches:
            values = [samples.inputs(batch)]
            for layer in layers:
                values.append(values[-1] @ layer)
            slope, each = samples.misfit(batch, values.pop())
            misfit += each
            slope = slope * (weight * (2 / len(batch)))
            for layer in reversed(layers):
                torch.mm(values.pop().T, slope, out=layer.grad)
                if values:
                    slope = slope @ layer.T
            optimizer.step()
        total = misfit @ weight / count
        if not math.isfinite(total.item()):
            raise FloatingPointError(f"Adam diverged in epoch {epoch + 1}; lower learning_rate")
        weights = arrays(layers)
        state = replace(
            state,
            weights=weights,
            mean=arrays([optimizer.state[layer]["exp_avg"] for layer in layers]),
            square=arrays([optimizer.state[layer]["exp_avg_sq"] for layer in layers]),
            best=weights if total.item() < state.history.min(initial=np.inf) else state.best,
            steps=state.steps + len(batches),
            history=np.append(state.history, total.item()),
        )
        yield state


def _optimizer(torch: Any, layers: list[Tensor], learning_rate: float) -> Any:
    """Torch's Adam, with its whole step in one pass over the weights where it can."""
    try:
        return torch.optim.Adam(layers, lr=learning_rate, fused=True)
    except RuntimeError:  # Before torch 2.4, on the CPU.
        return torch.optim.Adam(layers, lr=learning_rate)
