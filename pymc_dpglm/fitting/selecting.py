"""``sigma="auto"``: fitting the tilted and the shifted model, and keeping the better by LOO."""

import logging
from typing import Any

from pymc_dpglm.answers.leave_one_out import leave_one_out
from pymc_dpglm.engines import nuts, running
from pymc_dpglm.engines.options import for_shifting, for_tilting
from pymc_dpglm.fitting.specifying import specify_again
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.regression.preparing import obstacle_to
from pymc_dpglm.regression.selection import Selection
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.regression.terms.shrunken import like_the_mean, terms_text

_log = logging.getLogger("pymc.dpglm")


def better_model(
    spec: Specification, namespace: Namespace, options: dict[str, Any], *, approximate: bool | None
) -> FormulaPosterior:
    """`spec` is that of the tilted model. The shifted one has the mean's fixed terms in sigma."""
    nuts.check_options(for_shifting(options))
    kept = running.run(spec, namespace, for_tilting(spec.choices.step, options), approximate=bool(approximate))
    mean, observations = spec.designs["mu"], spec.data.observations
    terms = like_the_mean(mean, mean.fixed.matrix(spec.data.columns, observations.n_rows, namespace))
    choices = spec.choices._replace(step=None, formulas={"sigma": terms_text(terms)})
    if obstacle := obstacle_to(choices, spec.outcome.text, observations.take(observations.informative)):
        selection = Selection("tilted", reason=obstacle.cause)
    else:
        other = specify_again(choices, spec.designs | {"sigma": terms}, spec.data, namespace)
        shifted = running.run(other, namespace, for_shifting(options), approximate=bool(approximate))
        scores = [leave_one_out(each.at_fitted_rows().draws, observations) for each in (kept, shifted)]
        selection = Selection.between(scores[0], scores[1], observations.weights)
        kept = shifted if selection.kept == "shifted" else kept
    _log.info("%s", selection)
    return kept._replace(specification=kept.specification._replace(selection=selection))
