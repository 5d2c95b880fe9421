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


def test_no_compiled_function_returns_one_named_tuple_inside_another():
    """Python builds each, and Numba crashes if an interrupt stops it from building an inner one."""
    modules = [module for name, module in sys.modules.items() if name.startswith("pymc_dpglm.")]
    functions = {each.py_func for module in modules for each in vars(module).values() if hasattr(each, "py_func")}
    results = [each.__annotations__["return"] for each in functions if compiling.SOURCE_DIGEST in each.__qualname__]
    assert len(results) > 20
    for result in results:
        parts = result.__annotations__.values() if hasattr(result, "_fields") else typing.get_args(result)
        assert not [part for part in parts if hasattr(part, "_fields")], result
