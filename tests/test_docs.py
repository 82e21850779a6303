"""The README's example runs, the API reference is current, and links lead somewhere."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem

ROOT = Path(__file__).parents[1]


def test_the_readme_example_gives_dolfinx_s_solution():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    names = {}
    exec(example, names)

    names["p"].x.array[:] = names["fields"][0]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    stock = LinearProblem(
        names["a"],
        names["L"],
        bcs=[names["bc"]],
        petsc_options_prefix="readme_",
        petsc_options=options,
    )
    exact = stock.solve().x.array
    assert np.linalg.norm(names["solutions"][0] - exact) < 0.02 * np.linalg.norm(exact)
    assert np.linalg.norm(names["uh"].x.array - exact) < 1e-6 * np.linalg.norm(exact)


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
    assert script["page"]() == script["PAGE"].read_text(), "run python scripts/api_reference.py"


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+)(?:#[\w-]+)?\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
