"""Past one machine: plans on Dask arrays, and sweeps on any executor.

An `AccuracyWarning` in a worker is issued again in the program that asked for the work.
"""

import math
import uuid
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from madbno._arrays import Array
from madbno._errors import AccuracyWarning, wrong_shape
from madbno._threads import blas_threads
from madbno.api._domain import Domain, region_of
from madbno.api._learn import learn
from madbno.api._operator import Operator
from madbno.api._plan import Plan, map_of, type_of_results
from madbno.equations._equation import Equation, as_equation
from madbno.shortfalls._shortfall import Shortfall
from madbno.shortfalls._warning import collected_shortfalls, report
from madbno.shortfalls._wording import in_words

__all__ = ["apply", "sweep"]


def apply(plan: Plan, data: Any, source: Any = None) -> Any:
    """``plan(data, source)`` for Dask arrays, lazily and block by block.

    The plan is one task of the graph, so each worker receives it once, and a worker that dies
    takes nothing with it that cannot be made again.

    Parameters
    ----------
    data, source
        Arrays (..., n), or (..., n, d) for vectors, and (..., q). Their batch axes broadcast.
        Blocks are cut along those, and made smaller if their results would exceed Dask's
        ``array.chunk-size``.

    Returns
    -------
    A Dask array (..., m), or for a plan with `gradient` the pair u, ∇u.
    """
    try:
        import dask
        import dask.array as da
    except ImportError as cause:
        raise ImportError(f"this needs Dask ({cause}); install madbno's extra [dask]") from None
    checked_map = map_of(plan)
    spec = checked_map.spec
    tails = [checked_map.conditions.shape]
    if source is not None:
        with blas_threads():
            tails.append(checked_map.volume.nodes.shape[:1])
    arrays = []
    for name, given, tail in zip(("data", "source"), (data, source), tails, strict=False):
        if (array := da.asarray(given)).shape[-len(tail) :] != tail:
            raise ValueError(wrong_shape(name, array.shape, tail))
        arrays.append(array.reshape(*array.shape[: -len(tail)], math.prod(tail)))
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    dtype = np.result_type(checked_map.conditions.problem.dtype, *arrays)
    width = spec.width
    row = dtype.itemsize * max(spec.count * width, sum(array.shape[-1] for array in arrays))
    most = max(dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // row, 1)
    arrays = [da.broadcast_to(array, batch + array.shape[-1:]) for array in arrays]
    chunks = []
    for sizes in arrays[0].chunks[-2::-1]:
        chunks.append(
            tuple(min(most, size - lo) for size in sizes for lo in range(0, size, most)) or (0,)
        )
        most = max(most // max(*chunks[-1], 1), 1)

    axes = tuple(range(len(batch)))
    shared = dask.delayed(plan, name=f"plan-{uuid.uuid4().hex}", traverse=False)
    inputs = [
        item
        for i, array in enumerate(arrays)
        for item in (array.rechunk((*chunks[::-1], -1)), (*axes, -1 - i))
    ]
    both = da.blockwise(
        _block,
        (*axes, -3, -4),
        shared,
        None,
        *inputs,
        new_axes={-3: spec.count, -4: width},
        concatenate=True,
        meta=np.empty((0,) * (len(batch) + 2), type_of_results(plan, dtype)),
        name=f"apply-{uuid.uuid4().hex}",
    )
    u = both[..., 0].reshape(batch + spec.shape)
    return (u, both[..., 1:].reshape((*batch, *spec.shape, spec.dim))) if spec.gradient else u


def sweep(
    executor: Executor,
    equations: Equation | Iterable[Equation],
    domains: Domain | Iterable[Domain],
    *,
    return_exceptions: bool = False,
    **options: Any,
) -> list[Any]:
    """Learn an operator for each equation and domain in turn; either may be one for all.

    Parameters
    ----------
    executor
        Any of `concurrent.futures`, or Dask's ``client.get_executor()``, which also survives the
        death of a worker.
    return_exceptions
        Put the error of a problem that is refused, as at a resonance, in the place of its operator,
        and keep the others. By default the first such error is raised.
    options
        For `learn`.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import madbno as mb
    >>> with ThreadPoolExecutor(2) as pool:
    ...     operators = mb.distributed.sweep(pool, map(mb.Yukawa, [1, 2]), mb.disk((0, 0), 1))
    >>> [op.equation for op in operators]
    [Yukawa(kappa=1.0), Yukawa(kappa=2.0)]
    """
    first = [
        as_equation(e) for e in (equations if isinstance(equations, Iterable) else [equations])
    ]
    second = list(domains) if isinstance(domains, Iterable) else [domains]
    for domain in second:
        region_of(domain)  # For its error, if this is no domain.
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise ValueError(f"there are {len(first)} equations for {len(second)} domains")
    count = len(second) if len(first) == 1 else len(first)
    problems = [(first[i % len(first)], second[i % len(second)]) for i in range(count)]
    futures = [
        executor.submit(_learned, i, *problem, {"progress": False} | options)
        for i, problem in enumerate(problems)
    ]
    results = []
    try:
        for future in futures:
            results.append(future.result())
            if isinstance(results[-1][0], Exception) and not return_exceptions:
                raise results[-1][0]
    finally:
        for future in futures:
            future.cancel()
    for _, shortfalls in results:
        for shortfall in shortfalls:
            report(shortfall)
    return [op for op, _ in results]


def _learned(
    index: int, equation: Equation, domain: Domain, options: dict[str, Any]
) -> tuple[Operator | Exception, list[Shortfall]]:
    which = f"problem {index} of the sweep, {equation}"
    try:
        with collected_shortfalls() as shortfalls:
            op = learn(equation, domain, **options)
    except (MemoryError, ValueError) as error:
        return type(error)(f"{which}: {error}"), []
    return op, [replace(shortfall, label=which) for shortfall in shortfalls]


def _block(plan: Plan, data: Array, source: Array | None = None) -> Array:
    with collected_shortfalls() as shortfalls:
        found = plan(data.reshape(data.shape[:-1] + map_of(plan).conditions.shape), source)
    for shortfall in shortfalls:
        _forward(shortfall)
    spec = map_of(plan).spec
    shape = (*data.shape[:-1], spec.count)
    if isinstance(found, tuple):
        return np.concatenate(
            [found[0].reshape(*shape, 1), found[1].reshape(*shape, spec.dim)], axis=-1
        )
    return found.reshape(*shape, 1)


def _forward(shortfall: Shortfall) -> None:
    """Report a shortfall: to the cluster's clients, if this is its worker."""
    try:
        import distributed

        distributed.get_worker()
    except (ImportError, ValueError):
        report(shortfall)
    else:
        distributed.warn(in_words(shortfall), AccuracyWarning)
