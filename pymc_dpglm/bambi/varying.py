"""The columns of `varying` in a Bambi model, from a formula in Bambi's own language."""

import sys
import traceback
from typing import Any

import bambi as bmb
import formulae
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.posterior.from_bambi import VARYING, VaryingColumns, fitted_rows


def _model_being_built() -> Any:
    """Bambi shows a family the outcomes alone, but `varying` needs the data frame, which the calling model has."""
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe()))
    return next(caller for caller in callers if isinstance(caller, bmb.Model))


def varying_columns(varying: str | bool) -> TensorVariable:
    """As data of the model that Bambi is building. True stands for the mean's common terms."""
    model = _model_being_built()
    rows, design = fitted_rows(model), model.parameters["mu"].design
    if isinstance(varying, str):
        design = formulae.design_matrices(varying, rows, "error", env=design.env)
        if design.group is not None or design.response is not None:
            raise ValueError("In Bambi, varying takes the common terms of a right side. For random effects use dp.fit.")
    special = [name for name in getattr(design.common, "terms", ()) if name.startswith(("offset(", "hsgp("))]
    if design.common is None or special:
        raise ValueError('varying needs an intercept, and no offset or hsgp. Name its terms, as in varying="x + g".')
    columns = VaryingColumns(design.common, np.ptp(design.common.design_matrix, axis=0) > 0)
    data = pm.Data(VARYING, columns.at(None))
    data.tag.columns = columns
    return data
