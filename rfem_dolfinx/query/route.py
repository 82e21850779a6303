"""The choice of route. It follows from the arguments and from counted work, never from a clock."""

from dataclasses import dataclass
from typing import Literal

from rfem_dolfinx.errors import TooLargeError, UnsupportedFormError
from rfem_dolfinx.full.model import FullModel
from rfem_dolfinx.full.tolerance import Tolerance
from rfem_dolfinx.linalg.protocol import Norm
from rfem_dolfinx.linalg.select import Method
from rfem_dolfinx.linalg.workers import MEMORY_LIMIT
from rfem_dolfinx.query.sketch import SketchModel

type Wanted = Literal["solutions", "outputs", "derivatives", "samples"]

ROUTES = ("sketch", "iterative", "direct")
# The largest error to let through, unless the user states another.
MAX_ERROR = 0.1
# An audit is accurate to this share of max_error. So it passes a sketch only within the rest.
AUDIT_SHARE = 0.25
# The tolerance of the full model, unless the user states another. It costs a factor nothing.
EXACT = 1e-8
# That of iterated derivatives, and of the outputs that a line search compares.
PRECISE = 1e-6
# Iterated solutions aim at this share of max_error, so that a time loop does not add up errors.
_ITERATIVE_SHARE = 0.01
# An offline stage takes about the work of so many iterative solves, or of so many factorisations.
SOLVES_WORTH_A_SKETCH, _FACTORS_WORTH_A_SKETCH = 32, 2000


@dataclass(frozen=True)
class Request:
    """What the user has asked of a problem.

    Attributes:
        rtol: The tolerance of every call that gives none.
        max_error: Without a tolerance, the largest error to let through. None asks for no audits.
        states_max_error: Whether the user gave that.
        route: One of `ROUTES`, or None to leave the choice open.
        norm: The norm of a solution's error.
        loaded: Whether the sketch came from a file, and so costs nothing.
    """

    rtol: float | None = None
    max_error: float | None = MAX_ERROR
    states_max_error: bool = False
    route: str | None = None
    norm: Norm = "L2"
    loaded: bool = False

    @property
    def method(self) -> Method | None:
        """The way to solve the full model, if the route names one."""
        methods: dict[str | None, Method] = {"direct": "direct", "iterative": "iterative"}
        return methods.get(self.route)


@dataclass(frozen=True)
class Route:
    """The way that some queries take.

    Attributes:
        sketch: What becomes of the sketch's answers. They are returned ``"plain"``; or
            ``"audited"`` and repaired; or returned where they can be ``"certified"``; or are a
            first ``"guess"``. None if there are none.
        method: How the full model is solved, where it is.
        tolerance: What that is held to.
        reason: Why this route, in words.
    """

    sketch: Literal["plain", "audited", "certified", "guess"] | None
    method: Method
    tolerance: Tolerance
    reason: str

    @property
    def name(self) -> str:
        """Which of `ROUTES` gives most answers."""
        if self.sketch in ("plain", "audited", "certified"):
            return "sketch"
        return "direct" if self.method == "direct" else "iterative"


def choose_route(
    request: Request,
    full: FullModel,
    sketch: SketchModel,
    wanted: Wanted,
    rtol: float | None,
    queries: int,
) -> Route:
    """Return the route of a call, or say why the one that the user named cannot serve. Collective.

    Args:
        request: The problem's arguments.
        full: The full model.
        sketch: The sketch, which need not be built.
        wanted: What the call returns.
        rtol: The call's own tolerance.
        queries: How many it has.
    """
    named, rtol, limit = request.route, rtol or request.rtol, request.max_error or MAX_ERROR
    loads, norm = full.assembler.load_count, request.norm
    _require_able(request, full, sketch)

    def method(aim: float) -> Method:
        return full.solvers.cheapest(aim, loads)

    audit = Tolerance(AUDIT_SHARE * limit, limit, "max_error", norm)
    factorised = method(audit.aim) == "direct"
    if request.method is not None:
        sketches, reason = False, f"route={named!r}"
    elif sketch.obstacle:
        sketches, reason = False, "this problem has no sketch"
    elif named or request.max_error is None or sketch.is_asked_for:
        sketches, reason = True, "a sketch is asked for"
    elif sketch.misses_the_loads:
        sketches, reason = False, "no basis spans a load that is a Function in parameters"
    elif request.states_max_error or not factorised:
        sketches, reason = True, "max_error is given" if factorised else "a solid is iterated on"
    elif wanted == "samples" and queries >= _FACTORS_WORTH_A_SKETCH and not full.solvers.is_small:
        sketches, reason = True, "the samples are many"
    else:
        sketches, reason = False, "the full model is cheap to factorise"
    if sketches and not (named or full.solvers.is_coercive):
        sketches, reason = False, "the form is not coercive"

    if sketches and wanted == "samples":  # Their corrections leave no bias.
        return Route("plain", method(audit.aim), audit, reason)
    if sketches and rtol is None and request.max_error is None:
        return Route("plain", method(audit.aim), audit, "max_error=None")
    if sketches and rtol is None and wanted != "derivatives":
        return Route("audited", method(audit.aim), audit, reason)

    if rtol is not None:
        tolerance = Tolerance(rtol, rtol, "rtol", norm)
        reason = reason if named else "rtol is given"
    else:
        aim = min(_ITERATIVE_SHARE * limit, 1.0 if wanted in ("solutions", "samples") else PRECISE)
        if (named and not sketches and not request.states_max_error) or method(aim) == "direct":
            aim = min(aim, EXACT)
        tolerance = Tolerance(aim, limit, "max_error", norm)
    by = "direct" if factorised and rtol is None else method(tolerance.aim)
    at_hand = request.loaded or sketch.plan.named or (sketches and request.rtol is None)
    # Without symmetry a solve's time goes to its matrix and its bound, which no guess shortens.
    many = queries * loads >= SOLVES_WORTH_A_SKETCH and full.assembler.pattern.definite
    pays = by == "iterative" and (at_hand or many)
    if sketches and rtol and wanted != "derivatives":
        constants = (
            sketch.is_exact_sum and norm == "L2" and (pays or at_hand or sketch.plan.trained)
        )
        if named or constants:
            return Route("certified", by, tolerance, reason)
    return Route("guess" if pays and not sketch.obstacle else None, by, tolerance, reason)


def _require_able(request: Request, full: FullModel, sketch: SketchModel) -> None:
    if request.route == "sketch" and sketch.obstacle:
        raise UnsupportedFormError(f"route='sketch' cannot serve: {sketch.obstacle}")
    if request.route == "direct" and not full.solvers.factor_fits:
        raise TooLargeError(
            f"route='direct' cannot serve: the factor of {full.layout.unknowns} unknowns needs "
            f"over the {MEMORY_LIMIT / 2**30:g} GiB that a rank may use. Pass route='iterative'"
        )
    if request.route == "iterative" and not full.solvers.is_coercive:
        raise UnsupportedFormError(
            "route='iterative' cannot serve: it needs one continuous Lagrange space without "
            "constraints, and a form whose symmetric part is positive definite at the reference "
            "field. Leave route out"
        )
    if request.norm == "energy" and not full.assembler.pattern.definite:
        raise UnsupportedFormError(
            "norm='energy' cannot serve: it needs a form that is symmetric and positive "
            "definite, and a is not. Leave norm out"
        )
