"""Write docs/api.md from the docstrings: ``python scripts/api_reference.py``."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import rfem_dolfinx
from rfem_dolfinx.analysis.distributions import Distance
from rfem_dolfinx.uq.moments import Statistics
from rfem_dolfinx.uq.monte_carlo import MonteCarloResult

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_PACKAGES = ("analysis", "interop", "tomography")
_MEMBERS = (property, cached_property, classmethod)
_INTRODUCTION = """# API reference

`python scripts/api_reference.py` builds this page from the docstrings. The names here are the whole
public interface: a program that uses only these keeps working in later releases."""


def page() -> str:
    """Return the page."""
    parts = [_INTRODUCTION]
    names = sorted(
        set(rfem_dolfinx.__all__) - set(_PACKAGES), key=lambda n: (n != "SketchedProblem", n)
    )
    for name in names:
        parts += _entry(name, getattr(rfem_dolfinx, name), 2)
    for title in _PACKAGES:
        package = getattr(rfem_dolfinx, title)
        parts += [f"## {title}", _text(package)]
        for name in sorted(set(package.__all__) - set(names)):
            parts += _entry(f"{title}.{name}", getattr(package, name), 3)
    parts += [
        "## Results",
        "Functions return these. Their attributes are public; their names are not.",
    ]
    for result in (MonteCarloResult, Statistics, Distance):
        parts += [f"### {result.__name__}", _text(result)]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, thing: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} {name}"
    is_class = inspect.isclass(thing)
    # Results and the reduced model are made by the package, not by their constructors.
    made_for_you = is_class and (
        issubclass(thing, Exception) or name.endswith(("ReducedModel", "Report"))
    )
    if callable(thing) and not made_for_you:
        yield f"`{name.rpartition('.')[2]}{_parameters(thing)}`"
    yield _text(thing)
    own = (
        [each for each in thing.__mro__ if each.__module__.startswith("rfem_")] if is_class else []
    )
    members = {name: value for each in own[::-1] for name, value in vars(each).items()}
    for member, value in members.items():
        is_method = inspect.isfunction(value) or isinstance(value, _MEMBERS)
        if is_method and not member.startswith("_"):
            yield from _entry(f"{name}.{member}", getattr(thing, member), level + 1)


def _parameters(function: Any) -> str:
    """Return the signature without ``self`` and annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def _text(thing: Any) -> str:
    """Turn a Google docstring into Markdown."""
    text = (inspect.getdoc(thing) or "").replace("``", "`")
    text = re.sub(r"^(Args|Attributes|Returns|Raises|Yields):\n", r"**\1**\n\n", text, flags=re.M)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(
        r"^    (?=\S)", "", re.sub(r"^        (?=\S)", "  ", text, flags=re.M), flags=re.M
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
