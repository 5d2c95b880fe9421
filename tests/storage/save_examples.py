"""Add files in the current format to those that every later version must open. A file that exists is kept.

python -m tests.storage.save_examples groups counts
"""

import json
import sys

import pymc as pm
import pytensor

from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.storage.files import FORMAT
from tests.frames import short_fit
from tests.storage.test_files import DATA, KINDS, SAVED, SAVED_ONLY, answers

if __name__ == "__main__":
    pytensor.config.mode, record = UNCOMPILED, SAVED / "answers.json"
    known = json.loads(record.read_text()) if record.exists() else {}
    for kind in sys.argv[1:]:
        if (name := f"format{FORMAT}_{kind}_pymc{pm.__version__[0]}") not in known:
            formula, options = (KINDS | SAVED_ONLY)[kind]
            fit = short_fit(formula, DATA, 5, **options)
            fit.save(SAVED / f"{name}.nc")
            known[name] = answers(fit).tolist()
    record.write_text(json.dumps(known, indent=1) + "\n")
