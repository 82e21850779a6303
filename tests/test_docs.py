"""Each page's code runs, the API reference is current, and links lead somewhere."""

import re
import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)


def run(*code):
    names = {"__name__": "__main__"}
    exec("\n".join(code), names)
    return names


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("page", "route", "limit"), [("README.md", "sketched", 0.1), ("docs/plate.md", "direct", 1e-8)]
)
def test_an_example_takes_its_route_and_gives_dolfinx_s_solution(page, route, limit):
    names, options = run(*blocks(page)), {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-12}
    stock = LinearProblem(
        names["a"], names["L"], bcs=names["bcs"], petsc_options_prefix="r_", petsc_options=options
    )
    exact = stock.solve().x.array
    assert names["problem"].counts[route] >= len(names["fields"])
    assert np.linalg.norm(names["solutions"][0] - exact) < limit * np.linalg.norm(exact)
    assert np.linalg.norm(names["uh"].x.array - exact) < 1e-6 * np.linalg.norm(exact)


def test_the_tutorial_draws_its_picture_and_finds_the_flow():
    names = run(*blocks("docs/tutorial.md"))
    assert Path("tutorial.png").stat().st_size > 10_000
    assert names["problem"].solve().x.array == pytest.approx(names["exact"].x.array, abs=1e-7)
    # A lognormal medium conducts between its harmonic and its arithmetic mean.
    assert np.exp(-0.5) < names["low"][0] < names["high"][0] < np.exp(0.5)


@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(
    "page",
    [
        p
        for p in PAGES
        if blocks(p) and p.stem not in ("README", "plate", "recipes", "tutorial", "umbridge")
    ],
    ids=lambda page: page.name,
)
def test_a_page_continues_the_plate_and_its_problem_still_solves(page):
    names = run(*blocks("docs/plate.md"), *blocks(page))
    problem = names["problem"]
    before = sum(problem.counts.values())
    found = problem.solve()
    assert sum(problem.counts.values()) > before
    for each in found if isinstance(found, list) else [found]:
        assert np.isfinite(each.x.array).all() and each.x.array.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rfem_dolfinx.AccuracyWarning")
def test_each_recipe_does_what_it_says():
    names = SimpleNamespace(**run(*blocks("docs/plate.md"), *blocks("docs/recipes.md")))
    start = names.misfit(np.random.default_rng(1).standard_normal((16, names.prior.size)))
    assert np.median(names.misfits) < np.median(start) / 10
    spreads = np.linalg.eigvalsh(names.covariance)
    assert names.misfit(names.best) < 3 and 0 < spreads[0] < 0.01 and spreads[-1] > 0.9
    assert names.losses[-1] < names.losses[0] / 2
    assert (Path("wells.zarr") / "outputs").is_dir()
    assert names.estimate == pytest.approx(names.fine.output(xi=names.many).mean(), rel=0.01)
    exact = names.problem.output(names.fields[:32])
    assert names.by_threads == pytest.approx(exact, rel=1e-8)
    assert names.by_processes == pytest.approx(exact, rel=0.05)


def test_the_umbridge_page_serves_its_client():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    server, client, local = (each.replace("4242", port) for each in blocks("docs/umbridge.md"))
    script = "\n".join([*blocks("docs/plate.md"), local, server, ""])
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.DEVNULL) as process:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if process.poll() is not None or not probe.connect_ex(("127.0.0.1", int(port))):
                        break
                time.sleep(0.5)
            # With p = 1 the solution is x - x**2 / 2.
            assert run(client)["values"] == pytest.approx([1 / 3], rel=1e-3)
        finally:
            process.kill()


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    assert script["page"]() == script["PAGE"].read_text(), "run python scripts/api_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
