"""Fail unless every public name, and every member of one, has a full numpydoc."""

import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import astropy_shapelets
from astropy_shapelets import plot

# Known sections in order, a summary, and a type and a description for every parameter
# and for what is returned or yielded.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR04", "PR07", "PR10"}
CHECKS |= {"RT01", "RT03", "YD01"}
EXAMPLE, PARAMETERS = "EX01", "PR01"
# Users get these from the package and never call them, so they list no parameters.
NOT_CALLED = {
    *("DecompositionFlag", "MaskReason", "ShearFlag"),
    *("MassMap", "MeanShear", "Measurement", "NFWFit", "PSFDiagnostics", "RunSummary"),
    *("ShearDataset", "ShearMap", "ShearTable", "SimulatedExposures", "SimulatedField"),
}


def own_members(kind: type) -> Iterator[str]:
    """Yield the public methods and properties that are not inherited from outside."""
    for base in kind.__mro__:
        if base.__module__.startswith(astropy_shapelets.__name__):
            for name, member in vars(base).items():
                callable_ = inspect.isroutine(member) or isinstance(member, property)
                if callable_ and not name.startswith("_"):
                    # numpydoc checks what is returned only for a plain function.
                    bound = isinstance(member, classmethod)
                    yield f"{name}.__func__" if bound else name


def faults(path: str, checks: set[str]) -> list[str]:
    """Return what one docstring lacks."""
    errors = validate(path)["errors"]
    return [f"{path}: {message}" for code, message in errors if code in checks]


def main() -> int:
    """Print every fault, and return the exit status."""
    found = []
    for module in (astropy_shapelets, plot):
        for name in module.__all__:
            path, item = f"{module.__name__}.{name}", getattr(module, name)
            spared = {PARAMETERS} if name in NOT_CALLED else set()
            found += faults(path, CHECKS - spared | {EXAMPLE})
            for member in own_members(item) if inspect.isclass(item) else ():
                found += faults(f"{path}.{member}", CHECKS)
    print(*sorted(set(found)), sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
