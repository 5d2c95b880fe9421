"""The package keeps the layout that docs/contributing.md describes."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pymc_dpglm

PACKAGE = Path(pymc_dpglm.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_dpglm"):
            source = node.module.removeprefix("pymc_dpglm").removeprefix(".")
            for alias in node.names:
                whole = f"{source}.{alias.name}".removeprefix(".")
                found.add(
                    next(name for name in (whole, f"{whole}.__init__", source, f"{source}.__init__") if name in TREES)
                )
    return found


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imported_by(module) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def test_a_folder_imports_only_from_those_above_it_in_the_manuals_table():
    manual = (Path(__file__).parents[1] / "docs/contributing.md").read_text("utf-8")
    layers = re.findall(r"^\| `(\w+)/` \|", manual, re.MULTILINE)
    for module in TREES.keys() - {"__init__"}:
        for other in imported_by(module):
            assert layers.index(other.split(".")[0]) <= layers.index(module.split(".")[0]), (module, other)


def test_no_folder_has_over_15_files():
    assert not [path.parent for path in PACKAGE.rglob("__init__.py") if len(list(path.parent.glob("*.py"))) > 15]


def test_the_grid_does_not_depend_on_the_truncated_crm():
    reached = {module for module in TREES if ".grid." in module}
    while more := set().union(*map(imported_by, reached)) - reached:
        reached |= more
    assert not [module for module in reached if ".truncated." in module]


def test_only_the_place_that_chooses_imports_a_familys_class():
    users = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.alias) and node.name in ("Tilted", "Varying", "Shifted")
    }
    assert users == {"families.choice"}


def calls(name):
    """The modules that call this."""
    return {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == name
    }


def test_one_place_warns_and_only_checks_make_findings():
    assert calls("warnings.warn") == {"checks.warning"}
    assert {module.split(".")[0] for module in calls("Finding")} == {"checks"}


def test_importing_changes_nothing_in_numba_or_the_warning_filters():
    code = (
        "import warnings, pymc, numba.core.serialize as numba, h5netcdf, scipy.stats, pytensor.link.numba.dispatch\n"
        "before = list(warnings.filters), dict(vars(numba))\n"
        "import pymc_dpglm\n"
        "assert before == (warnings.filters, vars(numba))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_module_reads_a_private_member_that_it_does_not_define():
    for module, tree in TREES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        allowed = own | {"_replace", "_asdict", "_fields", "_getframe", "_exit"}  # Of the standard library.
        read = {node.attr for node in attributes if re.match("_[^_]", node.attr) and ast.unparse(node.value) != "self"}
        assert read <= allowed, module
