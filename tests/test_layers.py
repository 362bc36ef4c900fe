import ast
from pathlib import Path

import ais_jax

ROOT = Path(ais_jax.__file__).parent
LAYERS = [
    "__main__",
    "__init__",
    "diagnostics",
    "estimators",
    "mis",
    "paths",
    "resampling",
    "weightings",
    "what_if",
    "plot",
    "saving",
    "studies",
    "interop",
    "solvers",
    "tuning",
    "methods",
    "toolkit",
    "engine",
    "adaptation",
    "estimation",
    "proposals",
    "kernels",
    "_precision",
    "_data",
    "_inputs",
    "_layout",
    "_tables",
    "_pytree",
    "_opaque",
    "_slices",
    "_device",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *rest in (name.split(".") for name in names):
            if package == "ais_jax":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


def test_imports_point_down():
    paths = list(ROOT.rglob("*.py"))
    assert paths
    for path in paths:
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for layer in imported_layers(path):
            assert LAYERS.index(layer) >= own, f"{path} imports {layer}"
