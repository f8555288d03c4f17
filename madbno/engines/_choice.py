"""Which engine learns a problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from madbno._arrays import Array
from madbno.engines._adapt import adapt
from madbno.engines._base import Engine
from madbno.engines.elements._engine import learn_elements
from madbno.engines.mfs._2d._refinement import Refinement2D
from madbno.engines.mfs._3d._layout import Layout3D
from madbno.engines.mfs._3d._refinement import Refinement3D, default_layout
from madbno.engines.mfs._samplers import ChargePoints, GradedSources
from madbno.engines.mfs._trainers import LeastSquares, TorchLeastSquares, Trainer
from madbno.engines.mfs.kelvin._2d import learn_2d
from madbno.engines.mfs.kelvin._3d import learn_3d
from madbno.engines.paper._adam import Adam
from madbno.engines.paper._learning import learn_map
from madbno.engines.paper._pairs import RandomSources
from madbno.engines.spheres._refinement import SphereRefinement
from madbno.geometry._2d._overlay import overlay
from madbno.geometry._2d._subdivision import Subdivision
from madbno.geometry._3d._overlay import overlay as overlay_3d
from madbno.geometry._region import Region
from madbno.problem._2d import Problem2D
from madbno.problem._3d import Problem3D
from madbno.problem._problem import Problem

# A crease is regular from this exponent on. A tolerance is tight below the next.
_REGULAR = 0.999
_TIGHT = 1e-4

# The most faces for fundamental solutions at other tolerances. The most of those there, and at
# tight ones.
_FEW_FACES = 6
_MOST_CHARGES = 3500, 25_000


class Method(NamedTuple):
    """The arguments of `learn` that say how to learn, checked. None is the default."""

    sampler: ChargePoints | RandomSources | None
    trainer: Trainer | Adam
    nodes: int | None
    device: Any

    @property
    def is_the_default(self) -> bool:
        """Whether nothing but a device is asked for."""
        is_ours = type(self.trainer) is LeastSquares and self.trainer == LeastSquares()
        return is_ours and self.sampler is None and self.nodes is None

    @property
    def is_the_papers(self) -> bool:
        """Whether any part of the paper's recipe is asked for."""
        is_adam = isinstance(self.trainer, Adam)
        return is_adam or isinstance(self.sampler, RandomSources) or self.nodes is not None


def learned(
    problem: Problem,
    shapes: Sequence[Region],
    method: Method,
    clearance: float | None,
    progress: bool | None,
) -> tuple[Engine, Array]:
    """An engine for the problem, and the loss of each epoch if it was trained in epochs.

    `shapes` are those of its materials. In 3D a surface of triangles gets boundary elements, unless
    the method asks for fundamental solutions, or `_of_charges` finds them
    better.
    """
    problem = replace(problem, clearance=clearance or 0.0)
    if problem.kernel.components > 1:
        return _of_vectors(problem, progress), np.zeros(0)
    sampler = method.sampler
    trainer = method.trainer
    if isinstance(trainer, LeastSquares) and method.device is not None:
        trainer = TorchLeastSquares(trainer, method.device)

    if shapes and not method.is_the_default:
        raise ValueError("materials and the whole space take only the default method")
    if shapes and isinstance(problem, Problem3D):
        problem = problem.in_cells(*overlay_3d(problem.domain, shapes))
        if problem.domain.spheres:
            return adapt(SphereRefinement(problem), progress).accepted().engine, np.zeros(0)
        return learn_elements(problem, clearance, progress, method.device), np.zeros(0)
    if problem.is_thin.any():
        is_graded = sampler is None or isinstance(sampler, GradedSources)
        if method.is_the_papers or not (
            is_graded if problem.domain.dim == 2 else method.is_the_default
        ):
            raise ValueError("a domain with a slit or a sheet takes only the default method")
        if isinstance(problem, Problem3D) and problem.rows.stiffness[problem.is_thin].any():
            raise ValueError("a sheet takes Dirichlet or Neumann data, and no Robin condition")

    if method.is_the_papers:
        if not isinstance(problem, Problem2D):
            raise ValueError("the paper's trainer, sampler and nodes are for domains in 2D")
        if problem.rows.stiffness.any() or problem.domain.is_exterior:
            raise ValueError(
                "the paper's trainer, sampler and nodes take no Robin condition and no exterior"
            )
        if problem.kernel.is_lossy:
            raise ValueError("the paper's trainer, sampler and nodes take no complex k")
        if problem.floating:
            raise ValueError("the paper's trainer, sampler and nodes take no floating part")
        return learn_map(
            problem.in_one_cell(),
            sampler or RandomSources(),
            trainer,
            method.nodes,
            method.device,
            progress,
        )

    assert not isinstance(sampler, RandomSources)
    assert not isinstance(trainer, Adam)
    sampler = sampler or GradedSources()
    if isinstance(problem, Problem3D):
        problem, layout = problem.in_one_cell(), None
        if problem.domain.facets.bulges and not method.is_the_default:
            raise ValueError("a domain with curved faces takes only the default method")
        is_open = method.is_the_default and len(problem.domain.facets) > 0
        if is_open and (layout := _of_charges(problem)) is None:
            return learn_elements(
                problem.without_spheres(), clearance, progress, method.device
            ), np.zeros(0)
        solid = Refinement3D(problem, sampler, trainer, layout)
        return adapt(solid, progress).accepted().engine, np.zeros(0)
    assert isinstance(problem, Problem2D)
    if shapes:
        problem = problem.in_cells(*overlay(problem.domain, shapes))
    elif problem.is_thin.any():
        problem = problem.in_cells(Subdivision.of(problem.domain))
    else:
        problem = problem.in_one_cell()
    return adapt(Refinement2D(problem, sampler, trainer), progress).accepted().engine, np.zeros(0)


def _of_vectors(problem: Problem, progress: bool | None) -> Engine:
    if isinstance(problem, Problem3D):
        return learn_3d(problem, progress)
    assert isinstance(problem, Problem2D)
    return learn_2d(problem, progress)


def _of_charges(problem: Problem3D) -> Layout3D | None:
    """The layout of fundamental solutions behind flat faces, if they are the better there.

    They converge fast up to the surface where no crease is singular, as in a box. That pays on a
    few faces, and at tight tolerances.
    """
    is_tight = problem.tol < _TIGHT
    if problem.domain.facets.bulges:
        return None
    if problem.is_thin.any() or problem.crease_exponents.min(initial=1.0) < _REGULAR:
        return None
    if not is_tight and (problem.clearance or len(problem.domain.faces) > _FEW_FACES):
        return None
    layout = default_layout(problem, _MOST_CHARGES[is_tight])
    return layout if layout and len(layout) <= _MOST_CHARGES[is_tight] else None
