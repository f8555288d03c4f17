"""The words for a shortfall. No other module says why a result misses its tolerance."""

from typing import Any

from madbno._errors import place
from madbno.shortfalls._shortfall import Kind, Result, Shortfall

_AMPLIFIED = (
    " of this domain: solutions are {amplification:.0e} or more times as large as their data"
)
_TIGHTER = "With tol={cure.tol:.0e} the error will be about {tol:g} or less"
_UNRESOLVED = "The nodes do not resolve the data near {where}, on part {part!r}"
_TOO_CLOSE = (
    " only {distance:.2g} from {wall}, where the nodes do not resolve its field. Learn with "
    "resolution={cure.resolution:.2g}, or with a looser tol"
)

_RESULTS = {
    None: "{causes}",
    Result.OPERATOR: "the operator reached a relative error of {error:.1e} on test data, not tol = "
    "{tol:g}. {causes}. Each solution's `error` tells how it is affected.",
    Result.SOLUTIONS: "{solutions} an estimated relative error of {up_to}{error:.1e}, above tol = "
    "{tol:g}. {causes}.",
    Result.VOLUME_POTENTIAL: "the volume potential has an estimated relative error of {error:.1e}, "
    "above tol = {tol:g}. {causes}.",
}

# Clauses, which follow another cause after "Also,".
_RESONANCES = {
    Kind.EIGENFREQUENCY: "k = {k!r} is at or near a resonance (an eigenfrequency)" + _AMPLIFIED,
    Kind.STEKLOV_EIGENVALUE: "a negative α is at or near a resonance (a Steklov eigenvalue)"
    + _AMPLIFIED,
    Kind.PLASMON: "coefficients of opposite signs are at or near a resonance (a surface plasmon)",
}

# Clauses, which follow the place of a misfit after a semicolon.
_LIMITS = {
    Kind.SIZE_LIMIT: "a finer {what} would have over {most:,.0f} unknowns",
    Kind.MEMORY_LIMIT: "a finer {what} would need at least {gigabytes:.1f} GB of memory",
    Kind.CROWDED_SPHERES: "the spheres are too many or too close; loosen tol",
    Kind.HIGH_CONTRAST_JUNCTION: "materials of so high a contrast meet there in a point that the "
    "flux through it is beyond float64; part them, or let them overlap",
    Kind.NO_ROOM_FOR_CHARGES: "a notch, a cusp or a thin hole leaves too little room for the basis "
    "functions",
    Kind.FINER_IS_WORSE: "a finer fit did worse",
}

# Sentences on the error of a `Result`.
_CAUSES = {
    Kind.SPREAD_MISFIT: "The misfit is spread over the boundary, as it is when k is near a "
    "resonance",
    Kind.WEAK_HOLD: "The problem amplifies errors {amplification:.0f} times, as it does where "
    "little of the boundary is held, or α, k or κ is small. " + _TIGHTER,
    Kind.BEYOND_FLOAT64: "float64 does not reach that tolerance on this problem",
    Kind.ROUNDED_COORDINATES: "The rounding of the coordinates leaves no more digits",
    Kind.ROUGH_SURFACE: "The curved triangles follow the true surface no more closely",
    Kind.CANCELLATION: "The solution is {ratio:.0f} times smaller than the source's potential, as "
    "in a thin domain, and loses that factor to cancellation",
    Kind.LOCAL_MISFIT: "The largest misfit is near {where}",
    Kind.COARSE_OPERATOR: "The operator itself reached only {reached:.1e}",
    Kind.THIN_BODY: "Give a thin body as a {thin_body}()",
    Kind.SINGLE_PRECISION_DATA: "The data on part {part!r} have only the digits of float32, and "
    "their rounding is noise. Compute them in float64, or learn with tol={cure.tol:g}",
    Kind.NOISE: "The data on part {part!r} are noisy. Smooth them, or learn with tol={cure.tol:g}"
    "{or_faint_waves}",
    Kind.JUMP: _UNRESOLVED + ": they have a jump there, which resolution= does not cure. Start a "
    "new part there, by with_parts(); or smooth the data",
    Kind.KINK: _UNRESOLVED + ": they have a kink there, which resolution= does not cure. "
    "{at_a_kink} a new part there, by with_parts(); or smooth the data",
    Kind.SHORT_WAVES: _UNRESOLVED + ": they are smooth, but vary quickly. Learn with resolution="
    "{cure.resolution:.2g} (it is now {resolution:.2g}); no new part is needed",
    Kind.UNEQUAL_FACES: "u differs between the two faces of a thin body, as at {where}, which is "
    "not resolved at its rim. Give the body a thickness, and each face a part",
    Kind.UNRESOLVED_DATA: _UNRESOLVED + ". If they are smooth, learn with resolution= their "
    "shortest wavelength or feature (it is now {resolution:.2g}). That does not cure a jump or a "
    "kink, as in a table that is interpolated linearly: start a new part there, by with_parts()",
    Kind.UNRESOLVED_INTERFACE: "The nodes do not resolve the field on the interface near {where}. "
    "Learn with resolution= its shortest wavelength or feature there (it is now {resolution:.2g})",
    Kind.PERHAPS_AN_EDGE: "If that is at an edge or a corner, learn with a smaller tol",
    Kind.ROUGH_SOURCE: "The finest mesh does not resolve the source near {where}: it may jump "
    "there, or be singular or noisy. Loosen tol{or_own_mesh}",
    Kind.UNRESOLVED_SOURCE: "The nodes do not resolve the source near {where}. Give it as a "
    "function, which refines the mesh, or pass resolution= its shortest wavelength or feature (it "
    "is now {resolution:.2g})",
    Kind.CLOSE_POINT_SOURCE: "The point source at {where} is" + _TOO_CLOSE,
    Kind.CLOSE_SINK: "The charge that sets u far away, within the body at {where}, is" + _TOO_CLOSE,
    Kind.PERHAPS_A_NARROW_SOURCE: "A narrow source close to the boundary needs resolution= its "
    "distance from it",
    Kind.BETWEEN_NODES: "That is at points on the boundary or close to it, which see what the "
    "nodes miss of the data. Learn with a smaller resolution=",
    Kind.IN_A_ZONE: "That is at points near {where}, beside a jump in the data or a singular "
    "corner. The tolerance holds from a hundredth of the body's size away, or nearer",
    Kind.ON_A_JUMP: "That is at points so near a jump in the data that rounding decides their side",
    Kind.FITTED_TO_PAIRS: "A map that is fitted to pairs is good only for data like its samples",
    Kind.UNIFORM_NODES: "The matrix on uniform nodes and the trapezoidal rule reach no further",
}

# Whole messages, for the kinds that affect one result only.
_MESSAGES = {
    Kind.UNRESOLVED_DENSITY: "the boundary's nodes do not resolve {name} to its tol = {tol:g}. If "
    "it is smooth, learn with resolution= its shortest wavelength; if it has a jump or a kink, "
    "start a new part there",
    Kind.GRADIENT_AT_A_JUMP: "u jumps at the corner {where}, and its gradient is not accurate at "
    "points within {radius:.0e} of it",
    Kind.DERIVATIVE: "the derivatives have an estimated relative error of {error:.1e} near "
    "{where}, above 10 tol = {tol:g}, although u meets tol. No finer fit does better: the data or "
    "float64 hold no more digits of a slope there",
    Kind.FORCE: "the force on {part!r} has an estimated relative error of {error:.1e}, above tol = "
    "{tol:g}, although u meets that. No finer fit does better",
    Kind.SENSITIVE_FLUX: "the flux through {part!r} has an estimated relative error of "
    "{error:.1e}, above tol = {tol:g}, although u meets that. A small part, or one that ends on a "
    "Dirichlet part, is more sensitive than u. " + _TIGHTER,
    Kind.PERIODIC: "The periodic conditions are met least near {where}. The data may not fit the "
    "jump of u at a corner, or a resonance may be near; or else a source is so close to a side "
    "that it needs a smaller resolution=",
    Kind.MESH_FLUX: "the fluxes of the vertices or the cells have an estimated error of "
    "{error:.1e} of the largest, above the {tol:g} that is allowed, although u meets tol",
    Kind.DIVERGENT_MESH_FLUX: "the given u may jump from one cell to the next, so the fluxes of "
    "the vertices and the cells diverge; the values returned depend on the discretisation",
    Kind.BY_SHAPE: "the derivative by the vertices has an estimated error of {error:.1e} of its "
    "size, above the {tol:g} that is allowed, mostly from near {where}. It may be infinite there, "
    "as where u jumps; or else a smaller tol helps",
    Kind.DIVERGENT_FLUX: "u jumps at {where}, so the flux through {part!r} diverges there as a "
    "logarithm; the value returned depends on the discretisation",
    Kind.DIVERGENT_FORCE: "the stress on {part!r} has no integral at {where}, where u jumps or "
    "goes as √r or worse; the force returned depends on the discretisation",
    Kind.WEAK_FAR_FIELD: "the far field may be off by {error:.1g} of its largest value, since it "
    "is weak beside u, as for a body much smaller than a wavelength: learn with a smaller tol",
    Kind.TRAPEZOIDAL_RULE: "the trapezoidal rule has a relative error of {error:.1e} at points "
    "within {spacing:.2g} of the boundary, which is the spacing of its nodes",
    Kind.PAPERS_QUADRATURE: "the paper's scheme has a relative error of {error:.1e}, above tol = "
    "{tol:g}",
    Kind.SINGLE_PRECISION: "float32 reaches about {error:.0e} here, not tol = {tol:g}",
    Kind.TREE_ROUNDING: "the tree reaches about {error:g}, not tol = {tol:g}; use the direct sum",
}

_KINDS = _RESONANCES | _LIMITS | _CAUSES | _MESSAGES


def in_words(shortfall: Shortfall) -> str:
    """The message for a shortfall: what misses its tolerance, why, and what would cure that."""
    causes = _filled(_KINDS[shortfall.kind], shortfall)
    for other in shortfall.also:
        joint = ". Also, " if other.kind in _RESONANCES else "; " if other.kind in _LIMITS else ". "
        causes += joint + in_words(other)
    message = _filled(_RESULTS[shortfall.result], shortfall, causes=causes)
    return message if shortfall.label is None else f"{shortfall.label}: {message}"


def _filled(template: str, shortfall: Shortfall, **more: str) -> str:
    return template.format_map(
        {**vars(shortfall), **shortfall.facts, **_phrases(shortfall), **more}
    )


def _phrases(shortfall: Shortfall) -> dict[str, Any]:
    """The words that depend on the facts."""
    facts = shortfall.facts
    is_plane = facts.get("dim") == 2
    missed, unknown, total = shortfall.count
    some = f"between {missed} and {missed + unknown}" if unknown else missed
    return {
        "where": None if shortfall.where is None else place(shortfall.where),
        "solutions": "the solution has" if total == 1 else f"{some} of {total} solutions have",
        "up_to": "up to " * (missed + unknown > 1),
        "wall": "the boundary" + " or an interface" * facts.get("has_materials", False),
        "thin_body": "slit" if is_plane else "sheet",
        "at_a_kink": "Put a vertex of the polygon at each kink, or start" if is_plane else "Start",
        "or_own_mesh": is_plane
        * ", or put the jump on the sides of a mesh of your own (triangulated)",
        "or_faint_waves": facts.get("is_array", False)
        * ". In an array, faint waves that are shorter than the nodes' spacing look the same; "
        "those need resolution= their wavelength, and no new part",
    }
