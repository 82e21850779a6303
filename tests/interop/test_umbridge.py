import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from cases import Case
from differentiated import cubic

import rfem_dolfinx as rfem

umbridge = pytest.importorskip("umbridge")
POINTS = np.array([[0.25, 0.5, 0], [0.5, 0.25, 0], [0.75, 0.75, 0]])


def models():
    """A model of xi and one of whole fields, with the case and the prior that they come from."""
    case = Case(comm=MPI.COMM_SELF)
    prior = rfem.RandomField(case.Q, length=0.4, std=0.5, modes=5, log=True)
    make = partial(case.sketched, outputs=[rfem.PointValues(POINTS)])
    served = [
        rfem.interop.umbridge_model(make(prior=prior)),
        rfem.interop.umbridge_model(make(), name="whole"),
    ]
    return case, prior, served


def exact(case, field):
    x = case.V.tabulate_dof_coordinates()
    return case.exact(field)[[np.abs(x - point).sum(axis=1).argmin() for point in POINTS]]


@pytest.fixture(scope="module")
def local():
    return models()


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = tmp_path_factory.mktemp("server") / "log"
    script = "import sys; sys.path[:0] = sys.argv[2:]; from test_umbridge import serve; serve()"
    folder = Path(__file__).parent
    command = [sys.executable, "-c", script, str(port), folder, *folder.parents[:2]]
    with (
        pytest.MonkeyPatch.context() as patch,
        log.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file) as server,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        try:
            deadline = time.monotonic() + 400
            while not _is_listening(port):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serve():
    from aiohttp import web

    web.run_app = partial(web.run_app, host="127.0.0.1")  # Else it listens on every address.
    served = models()[2]
    signal.raise_signal(signal.SIGPIPE)  # As when a client leaves in the middle of a reply.
    umbridge.serve_models(served, port=int(sys.argv[1]), max_workers=2)


@pytest.mark.parametrize("name", ["forward", "whole"])
def test_a_client_gets_outputs_gradients_and_jacobian_actions(local, url, name):
    case, prior, _ = local
    field_of = prior.expand if name == "forward" else partial(rfem.from_input_order, case.Q)
    client = umbridge.HTTPModel(url, name)
    size = 5 if name == "forward" else 128
    assert (client.get_input_sizes(), client.get_output_sizes()) == ([size], [3])
    x, direction = np.random.default_rng(0).uniform(0.5, 1.5, (2, size))
    np.testing.assert_allclose(client([x.tolist()]), [exact(case, field_of(x))], rtol=1e-5)

    up, down = (exact(case, field_of(x + step * direction)) for step in (1e-5, -1e-5))
    slope = (up - down) / 2e-5
    found = client.apply_jacobian(0, 0, [x.tolist()], direction.tolist(), {"rtol": 1e-9})
    np.testing.assert_allclose(found, slope, rtol=1e-6)
    gradient = client.gradient(0, 0, [x.tolist()], [1, -2, 3], {"rtol": 1e-9})
    assert gradient @ direction == pytest.approx(slope @ [1, -2, 3], rel=1e-6)


def test_bad_input_gets_an_error_reply_and_the_server_goes_on(url):
    import requests

    client = umbridge.HTTPModel(url, "forward")
    before = client([[0.0] * 5])
    for arguments, message in [
        (([[0.0] * 4],), "invalid length"),
        (([["a"] * 5],), "xi has values of type"),
        (([[None] * 5],), "xi must be finite"),
        (([[1e6] * 5],), "finite"),
        (([[10**400] * 5],), "not an array of real numbers"),
        (([[{}] * 5],), "not an array of real numbers"),
        (([[0.0] * 5], {"rtol": "tight"}), "rtol"),
        (([[0.0] * 5], {"rtol": 10**400}), "rtol"),
    ]:
        with pytest.raises(Exception, match=f"InvalidInput: .*{message}"):
            client(*arguments)
    # The client refuses to write NaN, but other clients do not.
    reply = requests.post(
        f"{url}/Evaluate", data='{"name": "forward", "input": [[0, NaN, 0, 0, 0]]}'
    )
    assert reply.status_code == 400
    assert reply.json()["error"]["message"] == "xi must be finite, but has nan at entry 1"
    with pytest.raises(Exception, match=r"InvalidInput: .*positive"):
        umbridge.HTTPModel(url, "whole")([[-1.0] * 128])
    assert client([[0.0] * 5]) == before


def test_without_a_server_bad_input_is_a_value_error(local):
    case, _, (model, _) = local
    with pytest.raises(ValueError, match=r"xi has shape \(2,\), but needs 5"):
        model([[0, 0]])
    for request in ({"a": [0.0] * 5}, "a", 3, None):
        with pytest.raises(ValueError, match="a list of one list"):
            model(request)
    with pytest.raises(ValueError, match="no outputs"):
        rfem.interop.umbridge_model(case.sketched())


def test_the_outputs_of_several_loads_follow_one_another():
    case = Case(comm=MPI.COMM_SELF)
    problem = case.sketched(outputs=[rfem.PointValues(POINTS)], loads=[case.L, 2 * case.L])
    model = rfem.interop.umbridge_model(problem)
    single = exact(case, np.ones(128))
    np.testing.assert_allclose(model([[1.0] * 128]), [np.r_[2 * single, 3 * single]], rtol=1e-5)
    # The solution is inversely proportional to a uniform coefficient.
    gradient = model.gradient(0, 0, [[1.0] * 128], [0, 0, 0, 1, 0, 0])
    assert sum(gradient) == pytest.approx(-3 * single[0], rel=1e-5)


def test_a_nonlinear_problem_has_the_slopes_of_its_closed_form():
    model = rfem.interop.umbridge_model(cubic())
    assert model([[10.0]])[0] == pytest.approx([2, 4])
    assert model.apply_jacobian(0, 0, [[10.0]], [13.0]) == pytest.approx([1, 4])
    assert model.gradient(0, 0, [[10.0]], [1, 3]) == pytest.approx([1])


@pytest.mark.ranks
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs a distributed mesh")
def test_a_distributed_mesh_is_refused():
    case = Case()
    with pytest.raises(ValueError, match="this mesh is distributed"):
        rfem.interop.umbridge_model(case.sketched(outputs=[case.L]))
