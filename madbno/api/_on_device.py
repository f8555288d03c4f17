"""Plans and boundary maps for arrays on a GPU. Import it only once `load_torch` has passed.

The engine's screen finds the results there, and clears the right-hand sides that meet `tol`. Only
the others go to the host, as does a call for which the engine has no screen.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from madbno._arrays import Array
from madbno._threads import blas_threads
from madbno.api._job import Job
from madbno.api._tensors import Rows, as_rows, as_tensors, on_host
from madbno.engines._screen import Screen, Screening
from madbno.linalg._maps import LinearMap
from madbno.linalg._program import TooDenseError
from madbno.linalg._torch_backend import TorchBackend
from madbno.shortfalls._shortfall import Result
from madbno.shortfalls._warning import collected_shortfalls, report

# The numbers in a work array of the rows that are screened together.
_WORK = 2**28

# An engine that refines first gets so many of the suspects, at most so many times.
_PILOTS = 8
_ROUNDS = 2


class OnDevice:
    """A job's forms on each device that it has met."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._checked: dict[tuple[torch.device, bool], tuple[Screen, TorchBackend | None]] = {}
        # A CUDA graph holds the addresses of these, so they are never replaced.
        self._unchecked: dict[tuple[torch.device, bool], tuple[LinearMap, TorchBackend] | None] = {}
        self._outside: dict[torch.device, torch.Tensor] = {}

    def __call__(
        self, call: Callable[..., Any], data: Any, source: Any, out: Any, check: bool
    ) -> Any:
        """The public function. `call(data, source)` is the same on the host."""
        job = self._job
        tensors = as_tensors(data, source, out)
        device, data, source = tensors.device, tensors.data, tensors.source
        found = rows = None
        if self._computes_on(device):
            rows = as_rows(job.conditions, job.volume, data, source, device)
        if rows is not None:
            try:
                found = self._with_check(call, rows) if check else self._without_check(rows)
            except (ValueError, MemoryError):
                # The host may do without the device's form; and it numbers all rows in a message.
                found = None
        if rows is None or found is None:
            with collected_shortfalls() as shortfalls:
                found = _uploaded(call(on_host(data), on_host(source)), device)
            for shortfall in shortfalls if check else ():
                report(shortfall)
        else:
            found = [a.reshape(rows.batch + s) for a, s in zip(found, job.shapes, strict=True)]
        return tensors.returned(found)

    @staticmethod
    def _computes_on(device: torch.device) -> bool:
        """The host's own kernels are the faster for its tensors."""
        return device.type == "cuda"

    def _without_check(self, rows: Rows) -> list[torch.Tensor] | None:
        key = rows.data.device, rows.f is not None
        if key not in self._unchecked:
            with blas_threads(), collected_shortfalls():
                self._unchecked[key] = self._job.linear_map(key[1]), TorchBackend(key[0])
        if (form := self._unchecked[key]) is None:
            return None
        linear, on = form
        try:
            found = on.apply(linear, rows.data if rows.f is None else on.joined(rows[:2]))
        except TooDenseError:
            self._unchecked[key] = None
            return None
        return self._finished(found.split([math.prod(shape) for shape in self._job.shapes], 1))

    def _with_check(self, call: Callable[..., Any], rows: Rows) -> list[torch.Tensor] | None:
        total, has_source = len(rows.data), rows.f is not None
        screen = self._job.screen(total, has_source)
        if screen is None or (screening := self._screened(screen, rows)) is None:
            return None
        found, excess = self._finished(screening.results), screening.excess
        if excess.max().item() <= 0:
            return found
        suspects = torch.nonzero(~(excess <= 0))[:, 0]
        for _ in range(_ROUNDS):
            if not screen.refines or len(suspects) <= 2 * _PILOTS:
                break
            with collected_shortfalls():
                call(*rows.only(suspects[excess[suspects].topk(_PILOTS).indices]).on_host())
            coarser, screen = screen, self._job.screen(len(suspects), has_source)
            if screen is None or screen is coarser:
                break
            if (screening := self._screened(screen, rows.only(suspects))) is None:
                break
            _write(found, suspects, self._finished(screening.results))
            excess[suspects] = screening.excess
            suspects = suspects[~(screening.excess <= 0)]
        if len(suspects):
            with collected_shortfalls() as shortfalls:
                own = call(*rows.only(suspects).on_host())
            _write(found, suspects, _uploaded(own, excess.device))
            for each in shortfalls:
                is_counted = each.result is Result.SOLUTIONS
                report(
                    replace(each, count=each.count._replace(total=total)) if is_counted else each
                )
        return found

    def _screened(self, screen: Screen, rows: Rows) -> Screening | None:
        key = rows.data.device, rows.f is not None
        if (kept := self._checked.get(key)) is None or kept[0] is not screen:
            kept = self._checked[key] = screen, TorchBackend(key[0])
        if (on := kept[1]) is None:
            return None
        step = 1 + _WORK // screen.width
        some = [rows] if len(rows.data) <= step else rows.split(step)
        try:
            found, *others = (screen.run(on, each.data, each.f) for each in some)
        except TooDenseError:
            self._checked[key] = screen, None
            return None
        if others:
            results, excess = zip(found, *others, strict=True)
            found = Screening(list(map(torch.cat, zip(*results, strict=True))), torch.cat(excess))
        if (limits := self._job.single_range) is not None:
            for size in map(on.largest, found.results):
                found.excess.masked_fill_((size > limits[1]) | (size > 0) & (size < limits[0]), 1.0)
        return found

    def _finished(self, results: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """The results in the job's precision, with NaN outside."""
        job, device = self._job, results[0].device
        if job.single_range is not None:
            results = [a.to(torch.complex64 if a.is_complex() else torch.float32) for a in results]
        found = [each.contiguous() for each in results]
        if len(job.outside):
            if device not in self._outside:
                self._outside[device] = torch.tensor(job.outside, device=device)
            for each in found:
                by_point = each.view(len(each), math.prod(job.shapes[0]), -1)
                by_point.index_fill_(1, self._outside[device], math.nan)
        return found


def _uploaded(found: Array | tuple[Array, ...], device: torch.device) -> list[torch.Tensor]:
    arrays = found if isinstance(found, tuple) else (found,)
    return [torch.from_numpy(np.require(a, requirements=["C", "W"])).to(device) for a in arrays]


def _write(found: list[torch.Tensor], rows: torch.Tensor, parts: list[torch.Tensor]) -> None:
    for whole, part in zip(found, parts, strict=True):
        whole[rows] = part.reshape(len(rows), whole.shape[1])
