"""The structure that docs/architecture.md lays out: imports run one way, and flags and `Any` keep to their places."""

import ast
import graphlib
import re

from support import ROOT

SOLVER = ROOT / "hydra" / "hydra_passage"
PACKAGES = SOLVER, ROOT / "partition" / "hydra_partition", ROOT / "launch" / "hydra_launch"
MODULES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in package.rglob("*.py")
}
TREES = {name: ast.parse(path.read_text()) for name, path in MODULES.items()}
# Each folder may import those before it.
LAYERS = re.findall(r"^\| `(\w+)/`", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)


def imports(module):
    """Our modules that one imports anywhere in its text: in functions and for type checkers too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if name in MODULES else node.module for name in names} & MODULES.keys()
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)


def layer(module):
    package, _, rest = module.partition(".")
    return rest.partition(".")[0] if package == "hydra_passage" else ""


def test_no_folder_imports_a_later_one():
    assert sorted(LAYERS) == sorted({layer(module) for module in MODULES} - {""})
    pairs = [(module, other) for module in MODULES for other in imports(module) if layer(module) and layer(other)]
    assert len(pairs) > 1000
    assert not [pair for pair in pairs if LAYERS.index(layer(pair[0])) < LAYERS.index(layer(pair[1]))]


def test_no_imports_run_in_a_circle():
    # The package itself imports nothing until a name is asked for.
    graph = {module: set(imports(module)) - {"hydra_passage"} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_closed_forms_import_no_solver():
    assert LAYERS.index("analytic") < min(map(LAYERS.index, ("sparse", "statespace", "equations", "solvers")))


def test_the_partitioner_and_the_launcher_import_nothing_from_the_solver():
    outside = [module for module in MODULES if not module.startswith("hydra_passage")]
    assert outside and not [(m, other) for m in outside for other in imports(m) if other.startswith("hydra_passage")]


def flags_in(module):
    texts = (node.value for node in ast.walk(TREES[module]) if isinstance(node, ast.Constant))
    return {
        flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w-])(--[a-z][-a-z]+|-c)\b", text)
    }


def test_flags_are_named_only_by_the_command():
    ours = set().union(*(flags_in(module) for module in MODULES if layer(module) == "cli"))
    assert {"--target", "-c"} <= ours
    below = [module for module in MODULES if layer(module) not in ("cli", "")]
    assert not {module: flags_in(module) & ours for module in below if flags_in(module) & ours}


# Where values come from code or documents that have no types.
UNTYPED = {
    "hydra_passage.analytic.partial_fractions": "mpmath",
    "hydra_passage.cli.flags": "argparse",
    "hydra_passage.engines.petsc": "petsc4py",
    "hydra_passage.languages.explicit.matrices": "pandas",
    "hydra_passage.languages.toml.table": "TOML",
    "hydra_passage.output.records": "JSON",
    "hydra_passage.store.hdf5": "JSON",
    "hydra_partition.linking": "numba",
    "hydra_partition.libraries": "Mt-KaHyPar",
}


def test_any_appears_only_at_the_edge_of_what_has_no_types():
    uses = {name for name, tree in TREES.items() for node in ast.walk(tree) if getattr(node, "id", "") == "Any"}
    assert uses == UNTYPED.keys()
