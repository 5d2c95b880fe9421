import shutil
import subprocess
import sys
import typing
from pathlib import Path

from pymc_dpglm.numerics import compiling

CALLEE = "from compiling import inlined\n\n@inlined\ndef number():\n    return {}\n"
CALLER = "from callee import number\nfrom compiling import compiled\n\n@compiled\ndef answer():\n    return number()\n"


def test_a_change_to_a_function_in_another_file_reaches_its_cached_caller(tmp_path):
    (tmp_path := tmp_path / "numerics").mkdir()
    shutil.copy(Path(compiling.__file__), tmp_path)
    (tmp_path / "caller.py").write_text(CALLER)
    code = "from caller import answer; print(answer(), sum(answer.stats.cache_hits.values()))"
    found = []
    for number in (1, 1, 20):
        (tmp_path / "callee.py").write_text(CALLEE.format(number))
        found.append(subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout)
    assert found == ["1 0\n", "1 1\n", "20 0\n"]


def test_compiled_functions_hand_python_numbers_alone():
    """Python builds an array or a NamedTuple, and Numba crashes if an interrupt stops it from doing so."""
    modules = [module for name, module in sys.modules.items() if name.startswith("pymc_dpglm.")]
    members = [each for module in modules for each in vars(module).values()]
    functions = {getattr(each, "py_func", getattr(each, "__wrapped__", None)) for each in members}
    names = {each: getattr(each, "__qualname__", "") for each in functions}
    results = [each.__annotations__["return"] for each, name in names.items() if compiling.SOURCE_DIGEST in name]
    assert len(results) > 30
    for result in results:
        assert set(typing.get_args(result) or [result]) <= {None, int, float}, result
