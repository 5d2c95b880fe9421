import subprocess
import sys

WITHOUT_PRIVATE_NAMES = """
import importlib, numpy, pymc
names = {"distributions.truncated": "_truncated", "logprob.censoring": "MeasurableClip", "logprob.abstract": "_icdf"}
for module, name in names.items():
    delattr(importlib.import_module("pymc." + module), name)
import pymc_dpglm as dp
y = numpy.linspace(-1, 1, 9)
with pymc.Model() as model:
    dp.DPGLM("y", 0.0, dispersion=1, observed=y)
    print(numpy.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point())))
    try:
        dp.DPGLM("z", 0.0, dispersion=1, censoring=(None, 1), observed=y)
    except ImportError as error:
        print(error)
"""


def test_a_private_name_that_pymc_drops_fails_only_the_feature_that_needs_it():
    printed = subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], capture_output=True, text=True, check=True)
    assert printed.stdout.startswith("True\nThis needs pymc.logprob.censoring.MeasurableClip, which")
