"""Plans and operators as torch modules, which are differentiable in their data; and `of_polygon`.

By default a result is that of the plan or the operator itself, with its check. Derivatives, and
results without a check, come from linear maps whose matrices are buffers. So modules follow
``.to(device, dtype)`` and have no parameters. Inputs are brought to a module's precision, and may
be real or complex. Neither autocast nor TF32 lowers that precision.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from madbno._arrays import Array, as_finite
from madbno._errors import wrong_shape
from madbno._threads import blas_threads
from madbno._torch import load_torch
from madbno.api import _by_shape
from madbno.api._domain import Domain
from madbno.api._learn import learn
from madbno.api._operator import Operator, engine_of, shape_of
from madbno.api._plan import Plan, map_of, on_mesh
from madbno.api._shapes import polygon
from madbno.equations._continuum import Continuum
from madbno.equations._equation import Equation
from madbno.geometry._mesh_data import MeshData
from madbno.linalg._maps import LinearMap, Matrix

load_torch()  # For its message, if torch is missing.
import torch  # noqa: E402

from madbno.linalg._torch_program import StagedMap, as_buffer, as_complex  # noqa: E402

__all__ = ["BoundaryMap", "Field", "of_polygon"]


class Field(torch.nn.Module):
    """``field(data, source=None)`` is ``plan(data, source)`` for tensors, and as compressed.

    `data` is (..., n) at the boundary's nodes, and `source` (..., q) at the operator's
    `source_nodes`. The result is NaN at points outside the domain, which get no gradient. For
    `Stokes` and `Elasticity`, `data` is (..., n, d), and there is no source. Both may
    instead be `VertexData` or `CellData` of tensors.

    Parameters
    ----------
    plan
        What `Operator.plan` returned.
    check
        Whether results are checked, and refined, as the plan's are. Without that, data that the
        nodes do not resolve go unnoticed, and ∇u is smoothed very close to a corner. Turn it off
        for an optimiser's rough steps, or to capture a CUDA graph.

    Examples
    --------
    >>> import madbno as mb
    >>> op = mb.learn(mb.Laplace(), mb.disk((0, 0), 1))
    >>> data = torch.ones(len(op.boundary), dtype=torch.float64, requires_grad=True)
    >>> mb.nn.Field(op.plan([0, 0]))(data).backward()
    >>> round(data.grad.sum().item(), 8)
    1.0
    """

    _outside: torch.Tensor

    def __init__(self, plan: Plan, check: bool = True) -> None:
        super().__init__()
        self._map = map_of(plan)
        self._plan = plan
        self._check = check
        self._plain = _Linear(self._of_plan(with_source=False))
        self._with_source: _Linear | None = None
        self._others = torch.nn.ModuleDict()  # For values on a mesh.
        self.register_buffer("_outside", as_buffer(~self._map.inside), persistent=False)

    def forward(
        self, data: torch.Tensor | MeshData, source: torch.Tensor | MeshData | None = None
    ) -> torch.Tensor | tuple[torch.Tensor, torch.Tensor]:
        """u, (..., m), or for a plan with `gradient` the pair u, ∇u."""
        like = self._plain.like
        if isinstance(data, MeshData) or isinstance(source, MeshData):
            return self._on_mesh(data, source)
        linear = self._plain
        x = _as_input(data, "data", self._map.conditions.shape, like)
        if source is not None:
            if self._with_source is None:
                with torch.inference_mode(False):
                    self._with_source = _Linear(self._of_plan(with_source=True)).to(
                        like.device, like.dtype
                    )
            linear = self._with_source
            f = _as_input(source, "source", (linear.inputs - x.shape[-1],), like)
            try:
                batch = np.broadcast_shapes(x.shape[:-1], f.shape[:-1])
            except ValueError:
                raise ValueError(
                    f"the batch axes of the data {tuple(x.shape[:-1])} and the source "
                    f"{tuple(f.shape[:-1])} do not broadcast"
                ) from None
            x = torch.cat([a.expand(*batch, -1) for a in (x, f)], dim=-1)
        shape = (*x.shape[:-1], *self._map.spec.shape)
        count = len(self._outside)
        dim = self._map.spec.dim
        values = linear(x, self._checked if self._check else None)
        u = values[:, :count].masked_fill(self._outside, math.nan).reshape(shape)
        if not self._map.spec.gradient:
            return u
        gradient = values[:, count:].reshape(len(values), count, dim)
        return u, gradient.masked_fill(self._outside[:, None], math.nan).reshape(*shape, dim)

    def extra_repr(self) -> str:
        """The plan."""
        return repr(self._plan)

    def _on_mesh(self, data: Any, source: Any) -> Any:
        if not all(isinstance(each, MeshData | None) for each in (data, source)):
            raise TypeError(
                "give both the data and any source as VertexData or CellData, or neither"
            )
        plan, data, source = on_mesh(self._plan, data, source, is_for_a_module=True)
        if (name := str(id(plan))) not in self._others:
            with torch.inference_mode(False):
                like = self._plain.like
                self._others[name] = Field(plan, self._check).to(like.device, like.dtype)
        return self._others[name](data, source)

    def _checked(self, rows: torch.Tensor) -> torch.Tensor:
        data, f = rows[:, : self._plain.inputs], rows[:, self._plain.inputs :]
        source = f if rows.shape[1] > data.shape[1] else None
        found: Any = self._plan(data.unflatten(1, self._map.conditions.shape), source)
        each = found if isinstance(found, tuple) else (found,)
        flat = [own.reshape(len(rows), math.prod(own.shape[1:])) for own in each]
        return flat[0] if len(flat) == 1 else torch.cat(flat, dim=1)

    def _of_plan(self, with_source: bool) -> LinearMap:
        with blas_threads():
            return self._map.linear_map(with_source)


class BoundaryMap(torch.nn.Module):
    """``op(data)`` for tensors (..., n): ∂u/∂n on the Dirichlet parts, and u on the others.

    `check` is as in `Field`.
    """

    def __init__(self, op: Operator, check: bool = True) -> None:
        super().__init__()
        engine_of(op)  # For its error, if this is no operator.
        self._op = op
        self._check = check
        self._linear = _Linear(Matrix(op.matrix.T))

    def forward(self, data: torch.Tensor) -> torch.Tensor:
        """The unknown boundary data, in the same shape."""
        x = _as_input(data, "data", shape_of(self._op), self._linear.like)
        return self._linear(x, self._checked if self._check else None).reshape(data.shape)

    def extra_repr(self) -> str:
        """The operator."""
        return repr(self._op)

    def _checked(self, rows: torch.Tensor) -> torch.Tensor:
        found: Any = self._op(rows.unflatten(1, shape_of(self._op)))
        return found.reshape(rows.shape)


# From rows of inputs to their checked results.
_Checked: TypeAlias = Callable[[Any], Any] | None


class _Linear(StagedMap):
    """A `LinearMap` of rows, which torch can differentiate."""

    def forward(self, x: torch.Tensor, checked: _Checked = None) -> torch.Tensor:
        columns = x.reshape(math.prod(x.shape[:-1]), self.inputs).T
        return _run(as_complex(columns) if self.is_complex else columns, self, False, checked).T


class _Run(torch.autograd.Function):
    """A linear map is its own derivative, so nothing is kept for the backward pass."""

    @staticmethod
    def forward(
        columns: torch.Tensor, linear: _Linear, transposed: bool, checked: _Checked
    ) -> torch.Tensor:
        if not columns.is_cuda and not columns.is_cpu:
            return linear.run(columns, transposed)
        with torch.autocast(columns.device.type, enabled=False):
            if checked is None:
                return linear.run(columns, transposed)
            results: torch.Tensor = checked(columns.detach().T)
            return results.T.to(columns.dtype).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        _, ctx.linear, ctx.transposed, _ = inputs

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        return _run(gradient, ctx.linear, not ctx.transposed, None), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return _run(tangent, ctx.linear, ctx.transposed, None)

    @staticmethod
    def vmap(
        _: Any, dims: tuple[int, ...], columns: torch.Tensor, *others: Any
    ) -> tuple[torch.Tensor, int]:
        batched = columns.movedim(dims[0], 2)
        return _run(batched.flatten(1), *others).unflatten(1, batched.shape[1:]), 2


_run: Callable[[torch.Tensor, _Linear, bool, _Checked], torch.Tensor] = _Run.apply


def _as_input(
    values: torch.Tensor, name: str, tail: tuple[int, ...], like: torch.Tensor
) -> torch.Tensor:
    """A tensor whose last axes are checked and joined."""
    if not isinstance(values, torch.Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(values).__name__}")
    if values.shape[-len(tail) :] != tail:
        raise ValueError(wrong_shape(name, tuple(values.shape), tail))
    if values.device != like.device:
        raise ValueError(f"{name} is on {values.device}, and the module on {like.device}")
    return values.flatten(-len(tail)).to(
        torch.promote_types(like.dtype, torch.complex64) if values.is_complex() else like.dtype
    )


def of_polygon(
    vertices: torch.Tensor,
    equation: Equation,
    data: Any,
    source: Any = None,
    *,
    flux: str | None = None,
    at: ArrayLike | None = None,
    shape: Callable[[Array], Domain] = polygon,
    neumann: str | Iterable[str] = (),
    robin: Mapping[str, complex] | None = None,
    tol: float | None = None,
) -> torch.Tensor:
    """The integral of u, its `flux` through a part, or its value `at` a point, by the `vertices`.

    The derivative costs one more solve, for any number of vertices. It is checked to 100 `tol` of
    its size, or 1e-6 if that is more. The data, the source and the point stay where they are.

    Parameters
    ----------
    vertices
        (n, 2), each once.
    equation, neumann, robin, tol
        As for `learn`, with a scalar equation.
    data, source
        As for `Operator.solve`, with numbers, functions and incident fields. There is no batch.
    shape
        Makes the domain from the vertices as an array. It may name the polygon's edges, or take it
        as a hole or for an exterior. No other boundary may touch them or depend on them.

    Examples
    --------
    >>> import madbno as mb
    >>> x = torch.tensor([[0, 0], [1, 0], [0, 1]], dtype=torch.float64, requires_grad=True)
    >>> mb.nn.of_polygon(x, mb.Laplace(), 1).backward()  # The area.
    >>> x.grad[0].numpy().round(6)
    array([-0.5, -0.5])
    """
    if not (isinstance(vertices, torch.Tensor) and vertices.is_floating_point()):
        raise TypeError("vertices must be a tensor of real floating-point numbers")
    if isinstance(equation, Continuum) or not (flux is None or at is None):
        raise ValueError("of_polygon takes a scalar equation, and at most one of flux= and at=")
    _by_shape.require_fixed_in_space(data, "the data")
    _by_shape.require_fixed_in_space(source, "the source")
    x = as_finite(vertices.detach().cpu().double().numpy().copy(), "vertices")
    op = learn(equation, shape(x.copy()), neumann=neumann, robin=robin, tol=tol)
    target = _by_shape.Target(flux, None if at is None else as_finite(at, "at"))
    value = np.array(target.of(solution := op.solve(data, source)))
    if value.ndim or np.isnan(value):
        raise ValueError("of_polygon takes one right-hand side, and one point within the domain")

    def slopes() -> Array:
        return _by_shape.derivative(op, x, solution, target, data, source)

    found: torch.Tensor = _ByShape.apply(vertices, value, slopes)  # type: ignore[no-untyped-call]
    return found


class _ByShape(torch.autograd.Function):
    """A number whose derivative is found when it is asked for."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, value: Array, slopes: Callable[[], Array]) -> Any:
        ctx.slopes, ctx.dtype = slopes, x.dtype
        dtype = torch.promote_types(x.dtype, torch.complex64) if np.iscomplexobj(value) else x.dtype
        return torch.as_tensor(value).to(x.device, dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: torch.Tensor) -> Any:
        found = (np.conj(weight.item()) * ctx.slopes()).real
        return torch.as_tensor(found).to(weight.device, ctx.dtype), None, None
