"""The kind of system that a layout needs."""

from collections.abc import Callable

from madbno.engines.elements._cell_equations import CellEquations
from madbno.engines.elements._cell_system import CellSystem
from madbno.engines.elements._layout import AnyEquations, Layout
from madbno.engines.elements._screen_system import ScreenSystem
from madbno.engines.elements._screens import DenseInverse
from madbno.engines.elements._system import System
from madbno.linalg._maps import LinearMap
from madbno.problem._3d import Problem3D
from madbno.problem._conditions import Conditions


def system_of(
    conditions: Conditions,
    layout: Layout,
    inverse: Callable[[AnyEquations], LinearMap],
    of_screens: DenseInverse | None = None,
) -> System:
    """Given how to invert the equations of any panels."""
    assert isinstance(conditions.problem, Problem3D)
    equations = layout.equations(conditions.problem) if len(layout.mesh) else None
    if isinstance(equations, CellEquations):
        return CellSystem(conditions, layout, equations, inverse(equations))
    of_panels = None if equations is None else inverse(equations)
    if layout.screens is None:
        return System(conditions, layout, equations, of_panels)
    return ScreenSystem(conditions, layout, equations, of_panels, of_screens)
