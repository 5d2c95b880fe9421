"""The DPGLM as a family for Bambi, which is optional and so is imported only on use."""

import importlib.util
from typing import Any, Literal


def bambi_family(link: Literal["identity", "log", "logit", "probit", "cloglog"] = "identity", **options: Any) -> Any:
    """A `bambi.Family` whose distribution is learned. It needs the extra ``bambi``.

    Bambi's ``fit``, ``predict``, ``compute_log_likelihood`` and ``interpret`` work as for its own families. For
    quantiles, plots and checks, pass the Bambi model as `model` to `conditional` or `diagnose`. A formula or a prior
    for ``sigma`` shifts the baseline, as `DPGLM`'s `sigma` does, with a log link. Without one the baseline is tilted.

    Parameters
    ----------
    link : {"identity", "log", "logit", "probit", "cloglog"}, default "identity"
        As in `fit`, it implies the support, and the last three are scaled to one that is given.
    **options
        `support`, `kernel` and `dispersion`, as in `DPGLM`, and `censoring` as a pair of numbers or None. `varying` is
        the right side of a formula in Bambi's language, with no group effects, or True for the mean's common terms.

    Examples
    --------
    .. code-block:: python

        model = bambi.Model("cost ~ age + (1 | clinic)", data, family=dp.bambi_family("log"))
        idata = model.fit()
        dp.conditional(idata, model=model, data=new_data).table("quantile", [0.5, 0.9])
    """
    if importlib.util.find_spec("bambi") is None:
        raise ImportError('bambi_family needs Bambi, which needs PyMC 6. Install it with "pip install bambi".')
    from pymc_dpglm.bambi.family import DPGLMFamily, IdentityLinkFamily

    return (IdentityLinkFamily if link == "identity" else DPGLMFamily)(link, options)
