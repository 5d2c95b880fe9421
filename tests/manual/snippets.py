"""Running the Python snippets of a manual, and describing what they make."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import pymc_dpglm as dp
from pymc_dpglm.regression.lack_of_fit import LABEL


def pages_under(root):
    """The snippets of each page that has any, by the page's name."""
    texts = {page.stem: page.read_text("utf-8") for page in [root / "README.md", *sorted(root.glob("docs/**/*.md"))]}
    found = {name: re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL) for name, text in texts.items()}
    return {name: snippets for name, snippets in found.items() if snippets}


class Made(NamedTuple):
    """The names that a snippet bound, and what it printed or computed in passing, by the code of each."""

    bound: dict[str, Any]
    shown: dict[str, Any]

    @property
    def values(self):
        """All but what ArviZ and PyMC return directly, which differs between their versions."""
        return self.bound | {code: value for code, value in self.shown.items() if not code.startswith(("az.", "pm."))}


class _KeepValues(ast.NodeTransformer):
    """Hands the value of each bare expression, and each printed one, to `_keep`."""

    def visit_FunctionDef(self, node):
        return node

    def visit_Expr(self, node):
        def kept(part):
            return ast.Call(ast.Name("_keep", ast.Load()), [ast.Constant(ast.unparse(part)), part], [])

        if isinstance(node.value, ast.Call) and ast.unparse(node.value.func) == "print":
            node.value.args = [part if isinstance(part, ast.Starred) else kept(part) for part in node.value.args]
            return node
        return ast.Expr(kept(node.value))


def run_snippet(code, names):
    """Run it among `names`, which it changes. Frames are copied, since later snippets add columns to them."""
    shown = {}

    def keep(text, value):
        shown[text] = value
        return value

    names["_keep"] = keep
    before = dict(names)
    exec(compile(ast.fix_missing_locations(_KeepValues().visit(ast.parse(code))), "snippet", "exec"), names)
    frames = {name: value.copy() for name, value in names.items() if isinstance(value, pd.DataFrame)}
    bound = {name: value for name, value in names.items() if name not in before or value is not before[name]}
    return Made(bound | frames, shown)


def describe(value):
    """What a program may rely on in a result, as JSON, or None. For a fit, that includes its estimates.

    The row for the lack of fit is left out. Manuals before 0.4 lack it, as the changelog says.
    """
    if isinstance(value, dp.Fit):
        rows = value.summary().drop(LABEL, errors="ignore").iterrows()
        return {"estimates": {term: [row["mean"], row["sd"]] for term, row in rows}}
    if isinstance(value, dp.Conditional):
        return {"dims": list(value.mean().dims), "rows": value.mean().sizes["obs"]}
    if isinstance(value, xr.DataArray):
        return {"dims": list(value.dims)}
    if isinstance(value, pd.DataFrame):
        is_kept = value.get("quantity", value.index) != LABEL
        return {"columns": list(map(str, value.columns)), "index": list(value.index.names), "rows": int(is_kept.sum())}
    return None


def check_sound(name, value):
    """What must hold of any result that the manual shows, however short its chains."""
    if isinstance(value, dp.Fit):
        check_sound(name, value.summary())
        check_sound(name, value.conditional())
    elif isinstance(value, dp.Conditional):
        check_sound(name, value.mean())
    elif isinstance(value, xr.DataArray):
        assert value.size and np.isfinite(value).all(), name
    elif isinstance(value, pd.DataFrame) and {"mean", "lower", "upper"} <= set(value):
        assert len(value) and np.isfinite(value[["mean", "lower", "upper"]]).all(axis=None), name
        assert (value["lower"] <= value["upper"]).all(), name
    elif isinstance(value, Axes):
        assert value.has_data(), name
        value.figure.canvas.draw()
    elif isinstance(getattr(value, "posterior", None), xr.Dataset | xr.DataTree):
        assert not any(draws.isnull().any() for draws in value.posterior.data_vars.values()), name


def without_prints(code):
    """Snippets that are equal in this make the same values."""
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and ast.unparse(node.value).startswith("print(") and len(node.value.args) == 1:
            node.value = node.value.args[0]
    return ast.dump(tree)
