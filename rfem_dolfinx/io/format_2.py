"""Format 2 holds oriented values as its writer's ranks had them, and does not say how that was."""

import re

from rfem_dolfinx.errors import warn_caller
from rfem_dolfinx.io.weights_file import Arrays, Facts

# How it names a component of a Function or of its derivatives: ``grad(parameters[0])[1, 0]``.
_COMPONENT = re.compile(r"((?:grad\()*)(?:p|parameters\[(\d+)\])\)*\[([\d, ]+)\]")


def warn_if_oriented(facts: Facts, arrays: Arrays) -> None:
    """Warn of a vector or tensor that has no blocks, and whose shapes vary from cell to cell."""
    weights = {"weights": facts}
    for name in ("loads", "outputs"):
        weights |= {f"{name}/{index}": said for index, said in enumerate(facts.get(name, ()))}
    for prefix, said in weights.items():
        for j in range(said["interpolants"]):
            if not (match := _COMPONENT.fullmatch(said["names"][f"at {j}"])):
                continue
            variable = facts["variables"][int(match[2] or -1) + 1]
            is_scalar = len(match[3].split(",")) == match[1].count("(")
            if not is_scalar and variable["components"] == 1 < len(arrays[f"{prefix}/table_{j}"]):
                warn_caller(
                    f"this model is from release 0.2, and {variable['name']} may have oriented "
                    "dofs, as in H(div) and H(curl). If so, it misreads values from to_input_order "
                    "unless it was made on one rank, and not on a refined mesh or a submesh. Load "
                    "the SketchedProblem on the ranks that made it, and save it again",
                    UserWarning,
                )
                return
