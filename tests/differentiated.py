"""A problem with data in every place, and its values from DOLFINx's own solves."""

from itertools import count

import numpy as np
import ufl
from any_forms import MUMPS, Posed, left
from cases import COMM
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, ds, dx, grad, inner

import rfem_dolfinx as rfem

_prefixes = count()


def values_of(source):
    return source.x.array if isinstance(source, fem.Function) else source.value


def product(source, derivative, change):
    """Return the products of derivatives with one change, or with one each, over all ranks."""
    if isinstance(source, fem.Constant):
        return np.sum(derivative * change, axis=tuple(range(-len(source.ufl_shape), 0)))
    owned = source.x.index_map.size_local * source.x.block_size
    return COMM.allreduce(np.vecdot(derivative[..., :owned], change[..., :owned]))


def orders(remainders):
    """Return the rates at which remainders fall as a step is halved."""
    remainders = np.abs(remainders)
    return np.log2(remainders[:-1] / remainders[1:])


class Rich(Posed):
    """Its weights serve unless there is a wind."""

    def __init__(self, wind=False, loads=False, functionals=False, n=5):
        super().__init__(n=n, field=("P", 1))
        (u, v), m = self.space(self.element("P", 2)), self.p
        self.u, self.target = fem.Function(self.V), fem.Function(m.function_space)
        self.source = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.decay, self.level = fem.Constant(self.mesh, 0.7), fem.Constant(self.mesh, 0.4)
        self.pull = fem.Constant(self.mesh, [0.3, -0.5])
        self.source.x.array[:] = self.target.x.array[:] = 1.0
        self.a = (ufl.exp(m) * inner(grad(u), grad(v)) + self.decay**2 * u * v) * dx
        if wind:
            self.a += dot(self.pull, grad(u)) * v * dx
        self.L = m * self.source * v * dx + self.decay * v * ds
        self.inflow = self.hold(self.V, left, lambda x: 1 + x[1])
        right = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], 1))
        self.bcs.append(fem.dirichletbc(self.level, right, self.V))
        self.loads = [self.x[0] * v * dx, m**2 * self.pull[1] * v * dx] if loads else None
        self.outputs = [self.x[1] * v * dx, ufl.exp(m) * dot(self.pull, grad(v)) * dx]
        self.parameters = [self.decay, self.pull, self.source, self.level, self.inflow]
        if functionals:
            energy = ufl.exp(m) * self.decay * inner(grad(self.u), grad(self.u)) * dx
            self.outputs = [
                (self.u - self.target) ** 2 * dx,
                *self.outputs,
                energy + self.u**3 * ds,
            ]
            self.parameters.append(self.target)
        self.variables = [m, *self.parameters]
        self.shape = (2, len(self.outputs)) if loads else (len(self.outputs),)

    def problem(self, **options):
        u = [self.u, self.u.copy()] if self.loads else self.u
        given = {"outputs": self.outputs, "parameters": self.parameters, "loads": self.loads}
        return self.sketched(u=u, **(given | options))

    def draw(self, source, number, seed):
        """Return rows near 1, which are the same functions on any number of ranks."""
        generator = np.random.default_rng([seed, self.variables.index(source)])
        if isinstance(source, fem.Constant):
            return generator.uniform(0.5, 1.5, (number, *source.ufl_shape))
        points = source.function_space.tabulate_dof_coordinates()
        waves, phases = generator.normal(0, 4, (number, 3)), generator.uniform(0, 7, (number, 1))
        return 1 + 0.5 * np.cos(waves @ points.T + phases)

    def queries(self, number, seed=0):
        return {each: self.draw(each, number, seed) for each in self.variables}

    def given(self, queries):
        return {"p": queries[self.p], "parameters": {x: queries[x] for x in self.parameters}}

    def assign(self, queries, row):
        for source, rows in queries.items():
            values_of(source)[...] = rows[row]

    def stock(self, outputs=True):
        """Return DOLFINx's outputs, or its solutions, at the present values."""
        if not hasattr(self, "_stock"):
            solvers = [
                LinearProblem(
                    self.a,
                    self.L + load,
                    u=self.u,
                    bcs=self.bcs,
                    petsc_options=MUMPS,
                    petsc_options_prefix=f"rich{next(_prefixes)}_",
                )
                for load in self.loads or [0]
            ]
            self._stock = solvers, [fem.form(each) for each in self.outputs]
        rows = []
        for solver in self._stock[0]:
            solution = solver.solve().x.array.copy()
            parts = [
                fem.assemble_vector(x).array @ solution if x.rank else fem.assemble_scalar(x)
                for x in self._stock[1]
            ]
            rows.append(COMM.allreduce(np.array(parts)) if outputs else solution)
        return np.array(rows) if self.loads else rows[0]

    def moved(self, source, change, step, outputs=True):
        """Return `stock` with one variable moved."""
        before = values_of(source).copy()
        values_of(source)[...] += step * change
        found = self.stock(outputs)
        values_of(source)[...] = before
        return found

    def slope(self, source, change, outputs=True):
        ends = [self.moved(source, change, step, outputs) for step in (1e-5, -1e-5)]
        return (ends[0] - ends[1]) / 2e-5

    def prior(self, log):
        return rfem.RandomField(self.p.function_space, std=0.4, length=0.4, modes=6, log=log)


def cubic():
    """Return a nonlinear problem whose solution is the constant u for which u + u**3 = p."""
    c = Posed(n=2)
    _, v = c.space(c.element("P", 1))
    u, p = fem.Function(c.V), fem.Constant(c.mesh, 1.0)
    F = (inner(grad(u), grad(v)) + (u + u**3 - p) * v) * dx
    return rfem.NonlinearProblem(F, u, coefficient=p, outputs=[v * dx, u**2 * dx])
