"""Imports point one way."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import torchopt_ls as tls

PACKAGE = Path(tls.__file__).parent
# Each may import only from those before it.
LAYERS = [
    "launch",
    "search",
    "core",
    "stochastic",
    "optim",
    "monitor",
    "design",
    "inputs",
    "losses",
    "objectives",
    "fitting",
    "batched",
    "functions",
    "theory",
    "equations",
    "__init__",
    "sklearn",
    "cli",
    "__main__",
]


def imports_of(path):
    """The top-level package, or for our own the layer, of everything that a file imports."""
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [
                *folders[: len(folders) - node.level + 1],
                *(node.module.split(".") if node.module else []),
            ]
            yield from ([base[0]] if base else (alias.name for alias in node.names))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            )
            yield from (name.split(".")[0].replace("torchopt_ls", "__init__") for name in names)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer, imported = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), set(imports_of(path))
        assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :]), path
        assert not imported & {"scipy", "pandas", "polars", "statsmodels"}, path
        assert path.parent.name == "files" or "pyarrow" not in imported, path
        assert layer == "sklearn" or "sklearn" not in imported, path
        on_floats = layer == "search" or (
            layer == "stochastic" and path.stem in ("rule", "start", "first_search")
        )
        assert not on_floats or not imported & {"torch", "numpy", "core"}, path


def modules_named_by(path):
    """Each name that a file imports from the package, for types too, and the module that it comes from."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
            if node.module:
                yield module


def test_no_files_of_the_linear_models_import_each_other_in_a_circle():
    graph = {}
    for layer in ("design", "losses", "objectives", "fitting"):
        for path in (PACKAGE / layer).rglob("*.py"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
            graph[name] = set(modules_named_by(path))
    order = list(graphlib.TopologicalSorter(graph).static_order())  # a circle raises CycleError
    assert order.index("torchopt_ls.losses.data") < order.index("torchopt_ls.fitting.fit")
