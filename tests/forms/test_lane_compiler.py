"""Each lane of a compiled form holds what DOLFINx assembles for that query's data."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, make_mesh, mesh_file
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import avg, conditional, grad, inner, jump

from rfem_dolfinx.assembly import lane_form
from rfem_dolfinx.forms.lane_compiler import LaneCompiler, derivative, integrals_of
from rfem_dolfinx.forms.spaces import lengths
from rfem_dolfinx.forms.variables import Sources

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.skipif(COMM.size > 1, reason="it compares dense matrices, on one rank"),
]

# More than a register holds, and not a multiple of it.
QUERIES = 11


class Setting:
    """A shuffled mesh with tags, a coefficient p, a parameter c and a fixed Function f."""

    def __init__(self, cell, element=("P", 1), field=("P", 1), curved=False):
        nodes, cells = mesh_file(cell, 2 if cell in ("tetrahedron", "hexahedron") else 3, curved)
        self.mesh = make_mesh(cell, nodes, cells, 1 + curved)
        self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.p = fem.Function(fem.functionspace(self.mesh, field))
        self.c = fem.Constant(self.mesh, np.ones(2))
        self.f = fem.Function(self.V)
        generator = np.random.default_rng(0)
        self.f.x.array[:] = generator.normal(size=len(self.f.x.array))
        self.sources = Sources(self.p, [self.c])
        self.data = generator.uniform(0.2, 0.9, (QUERIES, self.sources.starts[-1]))
        self.compiler = LaneCompiler(self.mesh, self.sources, None)
        self.x, top = ufl.SpatialCoordinate(self.mesh), self.mesh.topology.dim
        for name, dimension in (("dx", top), ("ds", top - 1), ("dS", top - 1)):
            self.mesh.topology.create_entities(dimension)
            every = np.arange(self.mesh.topology.index_map(dimension).size_local, dtype=np.int32)
            tags = mesh.meshtags(self.mesh, dimension, every, every % 3)
            setattr(self, name, ufl.Measure(name, self.mesh, subdomain_data=tags))

    def in_lanes(self, form):
        size, rank = lengths(self.V)[1], len(form.arguments())
        blocks = [self.compiler.dofs(self.V)]
        compiled = self.compiler.compile(
            integrals_of(form), size**rank, blocks, lambda i, j: i * size + j
        )
        return compiled.rows(self.data)

    def in_dolfinx(self, form):
        compiled, found = fem.form(form), []
        for row in self.data:
            self.p.x.array[:], self.c.value = row[:-2], row[-2:]
            if compiled.rank == 2:
                found.append(fem.assemble_matrix(compiled).to_dense().ravel())
            elif compiled.rank == 1:
                found.append(fem.assemble_vector(compiled).array.copy())
            else:
                found.append([fem.assemble_scalar(compiled)])
        return np.array(found)

    def assert_same(self, form, *parts):
        expected = sum(map(self.in_dolfinx, parts or [form]))
        assert np.abs(expected).max() > 0
        assert np.abs(self.in_lanes(form) - expected).max() < 1e-13 * np.abs(expected).max()


def element_of(kind, cell):
    dimension = len(basix.topology(basix.CellType[cell])) - 1
    if dimension == 1 and kind in ("RT", "N1curl", "mixed"):
        kind = "P3"
    if kind == "mixed":
        return basix.ufl.mixed_element([element_of("RT", cell), element_of("DG", cell)])
    family, degree, shape = {
        "P3": ("P", 3 - (dimension == 3), None),
        "vector": ("P", 1, (dimension,)),
        "DG": ("DG", 1, None),
        "DG0": ("DG", 0, None),
        "RT": ("RT", 1 + (cell != "hexahedron"), None),
        "N1curl": ("N1curl", 1 + (cell != "hexahedron"), None),
    }[kind]
    return basix.ufl.element(family, cell, degree, shape=shape)


def first(x):
    return x[(0,) * len(x.ufl_shape)]


WEIGHTS = [
    lambda s: ufl.exp(first(s.p)),
    lambda s: s.c[1] + inner(grad(s.p), grad(s.p)),
    lambda s: conditional(ufl.gt(first(s.p), s.c[0] * s.x[0]), 2.0, first(s.f)),
]
TERMS = [
    lambda s, k, u, v: k * inner(grad(u), grad(v)) * s.dx(degree=3),
    lambda s, k, u, v: k * inner(u.dx(0), v) * s.dx((0, 2), degree=2),
    lambda s, k, u, v: k * inner(u, v.dx(0)) * ufl.FacetNormal(s.mesh)[0] * s.ds(1, degree=2),
    lambda s, k, u, v: k("+") * inner(jump(u), avg(v.dx(0)) + v("-")) * s.dS(degree=2),
]
KINDS = st.sampled_from(["RT", "N1curl", "mixed", "P3", "vector", "DG"])


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["tetrahedron", "triangle", "quadrilateral", "interval", "hexahedron"]),
    KINDS,
    KINDS | st.just("DG0"),
    st.sampled_from(WEIGHTS),
    st.sampled_from(TERMS[::-1]),
    st.sampled_from([2, 1, 0]),
    st.booleans(),
)
def test_drawn_forms_are_dolfinx_s(cell, kind, field, weight, term, rank, curved):
    curved &= cell == "triangle"
    s = Setting(cell, element_of(kind, cell), element_of(field, cell), curved)
    s.assert_same(term(s, weight(s), s.u if rank == 2 else s.f, s.v if rank else s.f))


@pytest.mark.parametrize(
    ("cell", "kind", "rank"),
    [("triangle", "P3", 2), ("quadrilateral", "vector", 1), ("tetrahedron", "DG", 0)],
)
def test_one_query_with_its_cells_in_the_lanes_is_dolfinx_s(cell, kind, rank, monkeypatch):
    monkeypatch.setattr(lane_form, "MANY_CELLS", 1)
    s = Setting(cell, element_of(kind, cell), curved=cell == "triangle")
    s.data, weight = (
        s.data[:1],
        sum(each(s) for each in WEIGHTS) * ufl.CellDiameter(s.mesh) ** (rank < 2),
    )
    s.assert_same(TERMS[1](s, weight, s.u if rank == 2 else s.f, s.v if rank else s.f))


@pytest.mark.parametrize("queries", [1, QUERIES])
def test_every_function_and_condition_is_dolfinx_s(queries, monkeypatch):
    monkeypatch.setattr(lane_form, "MANY_CELLS", 1)
    s = Setting("triangle")
    s.data = s.data[:queries]
    p, c, x = s.p, s.c[0], s.x[0]
    names = "sqrt ln exp cos sin tan cosh sinh tanh acos asin atan erf sign".split()
    parts = [getattr(ufl, name)(p) for name in names]
    parts += [abs(p - c), p**3, p**-2, p**1.5, p**-0.5, p**0.3, p**c, 2**p, x**p, ufl.sin(s.f)]
    parts += [ufl.atan2(p, x), ufl.atan2(x, p), ufl.min_value(x, p), ufl.max_value(p, 0.5)]
    parts += [ufl.bessel_J(1, p), ufl.bessel_Y(0, p), ufl.exp(-2000 * p), ufl.exp(600 * (p - 1))]
    near, high = ufl.lt(x, 0.4), ufl.ge(p, c)
    tests = [near, high, ufl.And(near, high), ufl.Or(high, near), ufl.Not(high), ufl.le(0.5, p)]
    parts += [conditional(test, 1, 0) for test in (*tests, ufl.eq(p, c), ufl.ne(p, c))]
    parts += [conditional(near, p, 3), conditional(ufl.gt(p, 0.5), ufl.sqrt(p - 0.5), x)]
    weight = sum((1 + k / 7) * each for k, each in enumerate(parts))
    s.assert_same(weight * s.v * ufl.dx(degree=2))


@pytest.mark.parametrize(
    ("ours", "numpy_s", "spread", "ends"),
    [
        (ufl.exp, np.exp, lambda t: 699 * t, [-800, 705, 0]),
        (ufl.tanh, np.tanh, lambda t: 30 * t**9, [-1e300, np.nan, 1e-300]),
        (ufl.ln, np.log, lambda t: np.exp(690 * t**9), [1e-310, np.nan, 1]),
    ],
)
def test_vector_functions_are_right_to_rounding_over_their_whole_range(ours, numpy_s, spread, ends):
    s = Setting("interval", ("DG", 0), ("DG", 0))
    s.data = spread(np.random.default_rng(0).uniform(-1, 1, (4000, 5)))
    s.data[0, :3] = ends
    found = s.in_lanes(ours(s.p) * s.v / ufl.CellVolume(s.mesh) * ufl.dx)
    np.testing.assert_allclose(found, numpy_s(s.data[:, :3]), rtol=1e-15)


def test_a_one_point_rule_does_not_leak_into_another_rule():
    s = Setting("triangle")
    parts = [s.p * s.x[0] * s.u * s.v * ufl.dx(degree=degree) for degree in (1, 3)]
    s.assert_same(parts[0] + parts[1], *parts)


def test_vertices_a_real_coefficient_and_the_vertex_rule_are_dolfinx_s():
    s = Setting("triangle", field=basix.ufl.real_element("triangle", ()))
    lumped = ufl.dx(scheme="vertex", degree=1)
    s.assert_same(s.p * s.x[0] * s.u * s.v * ufl.dP + s.p * s.u * s.v * lumped)


def test_derivatives_keep_the_rule_of_their_form():
    s = Setting("triangle", ("DG", 1), ("RT", 1))
    weight = ufl.exp(s.c[0] * s.p[0]) * ufl.sin(3 * s.c[1] * s.f)
    form = weight * ufl.dx(degree=1) + avg(weight) * ufl.dS
    places = [s.compiler.space_of(each) for each in (s.p, s.c)]
    along = [ufl.Argument(space, 0, part) for part, (space, _) in enumerate(places)]
    slopes = derivative(integrals_of(form), dict(zip((s.p, s.c), along)))
    found = s.compiler.compile(slopes, s.data.shape[1], [dofs for _, dofs in places]).rows(s.data)
    step, middle, values = 1e-7 * np.random.default_rng(1).normal(size=s.data.shape), s.data, []
    for s.data in (middle + step, middle - step):
        values.append(s.in_dolfinx(form)[:, 0])
    np.testing.assert_allclose((found * step).sum(1), (values[0] - values[1]) / 2, rtol=1e-6)
