"""Run the manual's Python snippets, and write what they print and draw into its pages.

    python docs/renew.py [PAGE ...]

A `text` block straight after a snippet receives what the snippet prints, with each warning once. Each figure that a
snippet leaves open is saved under the next picture that the page shows. By default every page with either is run.
Chains with no seed of their own get one.
"""

import argparse
import contextlib
import functools
import io
import logging
import re
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_dpglm as dp

DOCS = Path(__file__).resolve().parent
SNIPPET = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?P<output>\n```text\n.*?^```\n)?(?P<prose>.*?)(?=^```python\n|\Z)",
    re.MULTILINE | re.DOTALL,
)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+\.png)\)")


def printed_by(code: str, names: dict[str, Any]) -> str:
    shown: set[str] = set()

    def show(message: Warning, category: type[Warning], *_: Any) -> None:
        text = f"{category.__name__}: {message}"
        if text not in shown:
            shown.add(text)
            print(*(textwrap.fill(line, 110) for line in text.splitlines()), sep="\n")

    with contextlib.redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings():
        warnings.showwarning = show
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in stream.getvalue().strip("\n").splitlines())


def renew(page: Path) -> None:
    names: dict[str, Any] = {"__name__": "__main__"}

    def renewed(snippet: re.Match[str]) -> str:
        printed = printed_by(snippet["code"], names)
        for picture, number in zip(PICTURE.findall(snippet["prose"]), plt.get_fignums(), strict=False):
            plt.figure(number).savefig(page.parent / picture, dpi=100)
        plt.close("all")
        if printed and not snippet["output"]:
            print(f"A snippet has no text block for this:\n{printed}")
        output = f"\n```text\n{printed}```\n" if snippet["output"] else ""
        return f"```python\n{snippet['code']}```\n{output}{snippet['prose']}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(SNIPPET.sub(renewed, page.read_text("utf-8")), "utf-8")


def shows_results(page: Path) -> bool:
    return any(each["output"] or PICTURE.search(each["prose"]) for each in SNIPPET.finditer(page.read_text("utf-8")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path)
    everything = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
    plt.switch_backend("agg")
    logging.disable(logging.INFO)
    pd.set_option("display.width", 120, "display.max_columns", None, "display.precision", 3)
    for module, name in [(dp, "fit"), (pm, "sample"), (pm, "sample_posterior_predictive")]:
        setattr(module, name, functools.partial(getattr(module, name), random_seed=0, progressbar=False))
    pm.compute_log_likelihood = functools.partial(pm.compute_log_likelihood, progressbar=False)
    for page in parser.parse_args().pages or filter(shows_results, everything):
        print(page, flush=True)
        renew(page.resolve())


if __name__ == "__main__":
    main()
