"""The columns of `varying` in a Bambi model, from a formula in Bambi's own language."""

import functools
from contextvars import ContextVar
from typing import Any

import bambi as bmb
import formulae
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.posterior.from_bambi import VARYING, VaryingColumns, fitted_rows

_BUILDING: ContextVar[Any] = ContextVar("bambi_model")


def _remembering(build: Any) -> Any:
    """Bambi shows a family the outcomes alone, but `varying` needs the data frame. Other families see no change."""

    @functools.wraps(build)
    def remembered(self: Any, *args: Any, **kwargs: Any) -> Any:
        token = _BUILDING.set(self)
        try:
            return build(self, *args, **kwargs)
        finally:
            _BUILDING.reset(token)

    return remembered


bmb.Model.build = _remembering(bmb.Model.build)


def varying_columns(varying: str | bool) -> TensorVariable:
    """As data of the model that Bambi is building. True stands for the mean's common terms."""
    model = _BUILDING.get()
    rows, design = fitted_rows(model), model.parameters["mu"].design
    if isinstance(varying, str):
        namespace = bmb.transformations.transformations_namespace | dict(getattr(model, "extra_namespace", None) or {})
        design = formulae.design_matrices(varying, rows, "error", extra_namespace=namespace)
        if design.group is not None or design.response is not None:
            raise ValueError("In Bambi, varying takes the common terms of a right side. For random effects use dp.fit.")
    special = [name for name in getattr(design.common, "terms", ()) if name.startswith(("offset(", "hsgp("))]
    if design.common is None or special:
        raise ValueError('varying needs an intercept, and no offset or hsgp. Name its terms, as in varying="x + g".')
    columns = VaryingColumns(design.common, np.ptp(design.common.design_matrix, axis=0) > 0)
    data = pm.Data(VARYING, columns.at(None))
    data.tag.columns = columns
    return data
