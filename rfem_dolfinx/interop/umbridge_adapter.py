"""A problem's outputs as a UM-Bridge model."""

import json
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import umbridge
from aiohttp import web

from rfem_dolfinx.discrete.fields import real_array
from rfem_dolfinx.errors import ConvergenceError, StaleProblemError
from rfem_dolfinx.forms.input_order import Numbering, numbering
from rfem_dolfinx.problem import NonlinearProblem, SketchedProblem


class _Reply(web.HTTPException):
    """An error that the server sends as the protocol's reply. It would send any other as text."""

    kind = ""

    def __init__(self, message: str) -> None:
        body = json.dumps({"error": {"type": self.kind, "message": message}})
        super().__init__(text=body, content_type="application/json")
        self._message = message

    def __str__(self) -> str:
        return self._message


class InvalidInput(_Reply, ValueError):
    """The request was at fault."""

    kind = "InvalidInput"
    status_code = 400


class InvalidOutput(_Reply, RuntimeError):
    """The model could not answer."""

    kind = "InvalidOutput"
    status_code = 500


class ProblemModel(umbridge.Model):
    """See `umbridge_model`. The methods are those of ``umbridge.Model``."""

    def __init__(self, problem: SketchedProblem | NonlinearProblem, name: str) -> None:
        if not isinstance(problem, SketchedProblem | NonlinearProblem):
            kind = type(problem).__name__
            raise TypeError(f"problem must be a SketchedProblem or NonlinearProblem, not {kind}")
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        sampler = problem._sampler()
        if sampler.ranks.size > 1:
            raise ValueError(
                "a UM-Bridge server is one process, but this mesh is distributed: create it on "
                "MPI.COMM_SELF, and start a server on each rank"
            )
        if not sampler.outputs:
            raise ValueError("this problem has no outputs: pass outputs= to SketchedProblem")
        if not sampler.reader.owned:
            raise ValueError("this problem has no coefficient, which would be the model's input")
        super().__init__(name)
        self._problem = problem
        self._in_xi = sampler.modes > 0
        self._input_size = sampler.modes or sampler.reader.owned
        self._output_shape = (*([sampler.loads] if sampler.loads else []), sampler.outputs)
        self._output_size = int(np.prod(self._output_shape))
        self._order = Numbering(np.arange(self._input_size), self._input_size, None, 0, None)
        if not self._in_xi and sampler.reader.space is not None:
            self._order = numbering(sampler.reader.space)
        self._lock = threading.Lock()
        _survive_broken_pipes()

    def get_input_sizes(self, config: Any = None) -> list[int]:
        """Return the length of the one input."""
        return [int(self._input_size)]

    def get_output_sizes(self, config: Any = None) -> list[int]:
        """Return the length of the one output."""
        return [self._output_size]

    def __call__(self, parameters: Any, config: Any = None) -> list[list[float]]:
        """Return the outputs."""
        with self._answering():
            return [_listed(self._problem.output(**self._query(parameters, config)))]

    def gradient(
        self, out_wrt: int, in_wrt: int, parameters: Any, sens: Any, config: Any = None
    ) -> list[float]:
        """Return the derivative of ``sens @ outputs``."""
        with self._answering(out_wrt, in_wrt):
            weights = _vector(sens, self._output_size, "sens").reshape(self._output_shape)
            query = self._query(parameters, config)
            return _listed(self._order.pull_back(self._problem.gradient(weights=weights, **query)))

    def apply_jacobian(
        self, out_wrt: int, in_wrt: int, parameters: Any, vec: Any, config: Any = None
    ) -> list[float]:
        """Return the full model's derivative in the direction ``vec``."""
        with self._answering(out_wrt, in_wrt):
            direction = self._order.local(_vector(vec, self._input_size, "vec"))
            return _listed(self._problem.linearise(**self._query(parameters, config)) @ direction)

    def supports_evaluate(self) -> bool:
        """Return True."""
        return True

    def supports_gradient(self) -> bool:
        """Return True."""
        return True

    def supports_apply_jacobian(self) -> bool:
        """Return True."""
        return True

    @contextmanager
    def _answering(self, out_wrt: int = 0, in_wrt: int = 0) -> Iterator[None]:
        """Take one request at a time, however many workers there are, and reply to any fault."""
        if (out_wrt, in_wrt) != (0, 0):
            raise InvalidInput(f"out_wrt and in_wrt must be 0, not {out_wrt} and {in_wrt}")
        try:
            with self._lock:
                yield
        except (ValueError, TypeError) as error:
            raise InvalidInput(str(error)) from error
        except (ArithmeticError, ConvergenceError, StaleProblemError) as error:
            raise InvalidOutput(str(error)) from error

    def _query(self, parameters: Any, config: Any) -> dict[str, Any]:
        """Return the problem's arguments. Other keys of a config may be for other models."""
        if not (config is None or isinstance(config, Mapping)):
            raise ValueError(f"config must be a dict, not {type(config).__name__}")
        if not isinstance(parameters, list | tuple | np.ndarray):
            raise ValueError(
                f"the input must be a list of one list, not {type(parameters).__name__}"
            )
        if len(parameters) != 1:
            raise ValueError(f"the model has one input, but got a list of {len(parameters)}")
        values = _vector(parameters[0], self._input_size, "xi" if self._in_xi else "the field")
        rtol = (config or {}).get("rtol")
        if not isinstance(rtol, float | np.floating | None):
            raise ValueError(f"rtol must be a number between 0 and 1, not {rtol!r:.40}")
        return {"xi" if self._in_xi else "p": self._order.local(values), "rtol": rtol}


def _survive_broken_pipes() -> None:
    """Ignore SIGPIPE, as Python does. PETSc makes it fatal, so a client that left would end us."""
    if hasattr(signal, "SIGPIPE") and threading.current_thread() is threading.main_thread():
        # Python does not know of PETSc's handler: this is its own, or one that the user has set.
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_IGN)


def _vector(values: Any, size: int, name: str) -> np.ndarray:
    vector = real_array(values, name).astype(np.float64)
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}, but needs {size} values")
    if not np.isfinite(vector).all():
        entry = np.flatnonzero(~np.isfinite(vector))[0]
        raise ValueError(f"{name} must be finite, but has {vector[entry]} at entry {entry}")
    return vector


def _listed(values: np.ndarray) -> list[float]:
    if not np.isfinite(values).all():
        raise OverflowError("the answer is not finite, so JSON cannot carry it")
    return list(values.ravel().tolist())
