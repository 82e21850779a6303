"""The user's samples. Each depends on the seed and on its own index alone."""

import numbers
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rfem_dolfinx.errors import ConvergenceError, warn_caller
from rfem_dolfinx.query.sampler import Sampler
from rfem_dolfinx.uq.random_field import RandomField

# Two ranks' fields are compared over this many values, if at least this many of those differ from
# their neighbours: ranks may well agree on a field that is piecewise constant.
_COMPARED_VALUES = 64
_NOISY_STEPS = 12

type Draw = Callable[[np.random.Generator], Any] | RandomField


class Draws:
    """Draws samples, as the arguments of a sampler's solves. Construction is local.

    Args:
        sampler: The problem's solves.
        draw: A function of a generator, or a random field.
        entropy: The seed, to which each sample adds its index.
    """

    def __init__(self, sampler: Sampler, draw: Draw, entropy: int) -> None:
        self._sampler, self._draw, self._entropy = sampler, draw, entropy
        space = sampler.reader.space
        if isinstance(draw, RandomField):
            own = draw.space
            if (
                space is None
                or own.mesh is not space.mesh
                or own.ufl_element() != space.ufl_element()
            ):
                raise ValueError(
                    "draw is a RandomField outside the coefficient's function space: "
                    "if it is on another mesh, pass draw.on(space)"
                )
        elif not callable(draw):
            kind = type(draw).__name__
            raise TypeError(f"draw must be a function of a Generator, or a RandomField, not {kind}")

    def xi(self, indices: range) -> np.ndarray:
        """Return the coordinates of a random field's samples."""
        assert isinstance(self._draw, RandomField)
        xi = np.empty((len(indices), self._draw.size))
        for row, rng in zip(xi, self._generators(indices)):
            rng.standard_normal(out=row)
        return xi

    def queries(self, indices: range) -> dict[str, Any]:
        """Return some samples' ``fields``, and their ``parameters`` if the draw may set them.

        Collective on the mesh's ranks.
        """
        if isinstance(self._draw, RandomField):
            with self._sampler.ranks.together():
                return {"fields": self._draw.expand(self.xi(indices))}
        reader, variables = self._sampler.reader, self._sampler.variables
        has_coefficient = reader.space is not None or reader.owned > 0
        with self._sampler.ranks.together():
            # Copies: `draw` may refill one array, and set parameters as it goes.
            fields = np.empty((len(indices), reader.owned))
            noted = np.empty((len(indices), variables.starts[-1] - variables.starts[0]))
            for row, present, index, rng in zip(fields, noted, indices, self._generators(indices)):
                field = self._draw(rng)
                if has_coefficient or field is not None:
                    row[:] = reader.one(field, f"sample {index} from draw")[: reader.owned]
                if reader.guard is not None:
                    reader.guard()
                present[:] = variables.present()
        if indices[0] == 0 and reader.space is not None:
            self._check_parts_differ(fields[0])
        return {
            "fields": fields if has_coefficient else None,
            "parameters": variables.rows_of(noted),
        }

    def _generators(self, indices: range) -> Iterator[np.random.Generator]:
        for index in indices:
            yield np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=(index,)))

    def _check_parts_differ(self, field: np.ndarray) -> None:
        """Warn if two ranks of a distributed mesh have drawn the same run of noise."""
        heads = self._sampler.ranks.gather(field[:_COMPARED_VALUES])
        noisy = [
            head.tobytes() for head in heads if np.count_nonzero(np.diff(head)) >= _NOISY_STEPS
        ]
        if len(set(noisy)) < len(noisy):
            warn_caller(
                "draw has returned the same values on two ranks, so the parts of each field repeat "
                "one another and the statistics will be wrong. All ranks get equal generators: "
                "draw the whole field, and pick out this rank's cells with from_input_order",
                UserWarning,
            )


@contextmanager
def named_by_sample(indices: range) -> Iterator[None]:
    """Reword a fault. A problem counts fields from the start of a block, which no user sees."""
    try:
        yield
    except (ValueError, ConvergenceError) as fault:
        text = re.sub(
            r"\b(?:field|row) (\d+)", lambda k: f"sample {indices[int(k[1])]}", str(fault)
        )
        fault.args = (text,)
        raise


def checked_count(name: str, count: Any, least: int, why: str = "") -> int:
    """Return a number of samples, or say what is wrong with it."""
    if not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {count!r}")
    if int(count) < least:
        raise ValueError(f"{name} must be at least {least}{why}, not {count}")
    return int(count)


def entropy_of(seed: int | np.random.Generator | None) -> int:
    """Return the integer that a user's seed stands for."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or a NumPy Generator, not {seed!r}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, but is {seed}")
    return int(seed)
