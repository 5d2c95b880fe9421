"""Keep the snippets of a release's manual, with what they made under that release. Never rewrite an old record.

In a checkout of the release: ``python -m tests.manual.record . tests/manual/release_0.1.json``.
"""

import contextlib
import functools
import json
import sys
import tempfile
from pathlib import Path

import pymc as pm

import pymc_dpglm as dp
from pymc_dpglm.engines.choice import ENGINES
from tests.manual.snippets import describe, pages_under, run_snippet


def twice(function):
    """A study with two replicates."""
    return lambda *arguments, **options: function(*arguments, **options | {"replicates": 2})


def one_chain(sample, draws, tune):
    short = {"draws": draws, "tune": tune, "chains": 1, "cores": 1, "progressbar": False}

    @functools.wraps(sample)
    def briefly(initvals=None, **options):
        first = initvals[0] if isinstance(initvals, list) else initvals
        return sample(initvals=first, **{"random_seed": 0} | options | short)

    return briefly


def one_own_chain(engine, draws, tune):
    """The same for the package's own sampler, which then does not go on by itself."""
    short = {"draws": draws, "tune": tune, "chains": 1, "progressbar": False, "nuts": {"max_treedepth": 4}}

    def briefly(problem, options):
        return engine(problem, options | short | {"random_seed": options["random_seed"] or 0})._replace(more=None)

    return briefly


if __name__ == "__main__":
    root, target = (Path(argument).resolve() for argument in sys.argv[1:])
    pm.sample = one_chain(pm.sample, 300, 300)
    ENGINES["hamiltonian"] = one_own_chain(ENGINES["hamiltonian"], 300, 300)
    dp.study.run, dp.study.assurance = twice(dp.study.run), twice(dp.study.assurance)
    record = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page, snippets in pages_under(root).items():
            names = {"__name__": "__main__"}
            for code in snippets:
                made = {name: describe(value) for name, value in run_snippet(code, names).values.items()}
                entry = {"code": code.splitlines(), "made": {name: form for name, form in made.items() if form}}
                record.setdefault(page, []).append(entry)
    target.write_text(json.dumps(record, indent=1) + "\n")
