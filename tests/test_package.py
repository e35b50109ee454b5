"""The shape of the package: its public names, layers and optional dependencies."""

import ast
import re
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import astropy_shapelets

ROOT = Path(astropy_shapelets.__file__).parent
LAYERS = [
    "_version",
    "_typing",
    "errors",
    "validation",
    "core",
    "imaging",
    "models",
    "fitting",
    "psf",
    "shear",
    "lensing",
    "checks",
    "io",
    "simulate",
    "plot",
    "pipeline",
    "cli",
    "__main__",
]
EXTRAS = [
    "galsim",
    "matplotlib",
    "specutils",
    "skimage",
    "dask",
    "distributed",
    "treecorr",
    "pyarrow",
    "astropy_healpix",
]


def test_public_names_are_kept():
    """A released name is never removed; add new ones to the list on purpose."""
    released = Path(__file__).with_name("public_names.txt").read_text().split()
    from astropy_shapelets import plot

    found = [*astropy_shapelets.__all__, *(f"plot.{name}" for name in plot.__all__)]
    assert sorted(found) == sorted(released)
    assert all(
        getattr(astropy_shapelets, name).__doc__ for name in astropy_shapelets.__all__
    )


def test_the_api_page_lists_every_name():
    page = Path(__file__).parents[1] / "docs" / "api.rst"
    if not page.exists():
        pytest.skip("the docs are not beside the tests")
    listed = re.findall(r"auto(?:class|function):: (\w+)", page.read_text())
    assert sorted(listed) == sorted(astropy_shapelets.__all__)


def test_imports_point_one_way():
    checked = 0
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts in (("__init__",), ("_typing",)):
            continue
        package = ".".join([ROOT.name, *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name(
                    "." * node.level + (node.module or node.names[0].name), package
                )
                assert LAYERS.index(target.split(".")[1]) <= LAYERS.index(parts[0]), (
                    path,
                    target,
                )
                checked += 1
    assert checked > 100


def list_imports(node, package):
    """Yield every name that running the code could import, in functions too."""
    if isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from list_imports(child, package)


def find_circle(root):
    """Return modules of a package that import each other in a ring, if there are."""
    imports = {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        name = ".".join(parts).removesuffix(".__init__")
        imports[name] = list(list_imports(tree, ".".join(parts[:-1])))
    graph = {
        module: {n if n in imports else n.rpartition(".")[0] for n in names} - {module}
        for module, names in imports.items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_there_is_no_import_circle():
    assert find_circle(ROOT) == []


def test_a_circle_through_a_function_would_be_found(tmp_path):
    (root := tmp_path / "ring").mkdir()
    (root / "a.py").write_text("def f():\n    from . import b\n")
    (root / "b.py").write_text("from .a import f\n")
    assert set(find_circle(root)) == {"ring.a", "ring.b"}


def run_without_extras(code):
    block = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"
    return subprocess.run(
        [sys.executable, "-c", block + code],
        capture_output=True,
        text=True,
        check=False,
    )


def test_every_name_imports_and_measures_without_the_extras():
    result = run_without_extras(
        "from astropy_shapelets import *\n"
        "import astropy_shapelets.plot, numpy as np\n"
        "y, x = np.indices((200, 200))\n"
        "image = Shapelet2D(0, x_0=90, y_0=80, beta=3, c0_0=200)(x, y)\n"
        "image += np.random.default_rng(0).normal(size=x.shape)\n"
        "result = measure_image(image, psf=Shapelet2D(0, beta=1.5, c0_0=1))\n"
        "print(result.catalog['x'][0])"
    )
    assert float(result.stdout) == pytest.approx(90, abs=0.3), result.stderr


def test_a_missing_extra_is_named():
    result = run_without_extras(
        "from astropy_shapelets.cli.main import main; sys.exit(main(['demo']))"
    )
    assert result.returncode == 1
    assert "extra" in result.stderr
    assert "Traceback" not in result.stderr
