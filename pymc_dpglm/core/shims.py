"""Everything that differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from scipy import special

PYMC_5 = pm.__version__.startswith("5.")


class PortableOp(Op):
    """An Op whose outputs all have the shape of its first input. Subclasses define `pullback`."""

    def infer_shape(self, *arguments: Any) -> list[Any]:
        node, shapes = arguments[-2:]  # Up to PyTensor 3.0, the graph comes before them.
        return [shapes[0]] * len(node.outputs)

    if PYMC_5:

        def L_op(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def random_variable(op: Any, *parameters: Any, rng: Any = None, **kwargs: Any) -> Any:
    """Call a `RandomVariable` Op. PyTensor 3 wants to be given a generator, and to hand back the next one."""
    if PYMC_5:
        return op(*parameters, rng=rng, **kwargs)
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    return op(*parameters, rng=rng, return_next_rng=True, **kwargs)[1]


def look_for_blas_quietly() -> None:
    """PyTensor 2 warns if it cannot link to a BLAS. For a matrix times a vector, SciPy's is then used."""
    if PYMC_5:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            _ = pytensor.config.blas__ldflags


def leave_one_out_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed weights for each row of a (rows, draws) array, and each row's Pareto k."""
    if PYMC_5:
        import arviz

        log_weights, pareto_k = arviz.psislw(-log_likelihood)
    else:
        from arviz_stats.base import array_stats

        try:
            log_weights, pareto_k = array_stats.psislw(log_likelihood)  # This one changes the sign itself.
        except ValueError:  # A tail that is too short or too flat to smooth keeps its raw weights, as in PyMC 5.
            if len(log_likelihood) == 1:
                return special.softmax(-log_likelihood, axis=1), np.full(1, np.inf)
            weights, pareto_ks = zip(*(leave_one_out_weights(row[None]) for row in log_likelihood), strict=True)
            return np.vstack(weights), np.concatenate(pareto_ks)
    return special.softmax(log_weights, axis=-1), pareto_k


def trace_group(idata: Any, name: str) -> Any:
    """A group of an InferenceData or a DataTree as a Dataset, or None if it has no such group."""
    group: Any = getattr(idata, name, None)
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def trace_groups(idata: Any) -> dict[str, xr.Dataset]:
    return {name: trace_group(idata, name) for name in (idata.groups() if PYMC_5 else idata.children)}


def trace_from(groups: dict[str, xr.Dataset]) -> Any:
    """What this version's `pm.sample` would return."""
    if PYMC_5:
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def add_group(idata: Any, name: str, group: Any) -> None:
    if PYMC_5:
        idata.add_groups({name: group})
    else:
        idata[name] = group
