"""Arguments that `fit` does not have, and what to write in their place."""

import difflib
import inspect
from typing import Any

from pymc.sampling.mcmc import sample

_OF_STEPS = ("target_accept", "nuts", "crm")
"""What `pm.sample` reads from its own ``**kwargs``."""
_OF_FIT = (
    *("link", "support", "sigma", "varying", "lack_of_fit", "priors", "baseline", "kernel", "dispersion"),
    *("weights", "censoring", "truncation", "dropna", "step", "algorithm", "approximate"),
    *("sampling_weights", "clusters", "strata"),
)

_FOR_FAMILY = {
    ("gauss", "normal"): "the defaults",
    ("student", "skew", "laplace"): 'sigma="1"',
    ("gamma", "lognorm", "inverse", "wald", "weibull", "exponential", "tweedie"): 'link="log"',
    ("pois", "negbin", "negative"): 'link="log", support="count"',
    ("binom", "bernoulli"): 'link="logit", with cbind(successes, failures) as the outcome if there are trials',
    ("beta",): 'link="logit"',
    ("cumulative", "ordinal"): "an ordered categorical outcome",
}
_INSTEAD = {
    ("offset",): 'Put it in the formula, as in "y ~ x + offset(z)".',
    ("exposure",): 'Put it in the formula, as in "y ~ x + offset(log(years))", with link="log".',
    ("trials", "n_trials", "size"): 'Write the outcome as in "cbind(successes, failures) ~ x".',
    ("event", "event_col", "status", "censored", "duration_col"): 'Write the outcome as in "Surv(time, event) ~ x".',
    ("intervals",): """Write the outcome as in 'Surv(lower, upper, type="interval2") ~ x'.""",
    ("groups", "random", "re_formula", "vc_formula"): 'Put random effects in the formula, as in "y ~ x + (1 | g)".',
    ("sigma_formula", "dispformula", "ziformula", "scale"): (
        'For a regression of the spread or the zeros pass varying=, as in varying="x + g", or for the spread alone '
        "sigma=."
    ),
    (
        "ids",
        "cluster",
        "psu",
        "design",
    ): "Name the columns of a survey's design by sampling_weights=, clusters= and strata=.",
    ("freq_weights", "sample_weight", "var_weights", "pweights"): (
        "weights= names a column of frequency weights, and sampling_weights= one of a survey's weights."
    ),
    ("repweights", "replicates"): "Pass replicate_weights=, a list of columns, and replicate_scale=.",
    ("missing", "na_action", "na_rm"): "To leave out rows with missing values pass dropna=True.",
    ("contrasts", "categorical"): "Say it in the formula, as in C(f), C(f, ref='b') or C(f, Sum).",
    ("seed", "random_state", "rng"): "Pass random_seed=.",
    ("iter", "n_iter", "samples", "num_samples"): "Pass draws=, the number kept from each chain.",
    ("warmup", "burnin", "num_warmup"): "Pass tune=.",
    ("start", "inits", "init_values"): "Pass initvals=.",
    ("laplace",): 'Pass step="laplace". That step has no settings.',
    ("n_jobs", "njobs"): "Pass cores=.",
    ("adapt_delta", "control"): "Pass target_accept=.",
    ("max_treedepth",): 'Pass nuts={"max_treedepth": 12}.',
    ("inference_method",): "Pass nuts_sampler=, which applies to a model with sigma= or varying=.",
}


def sample_arguments() -> set[str]:
    return {*inspect.signature(sample).parameters, *_OF_STEPS} - {"kwargs"}


def _in_place_of_family(family: Any) -> str:
    text = (family if isinstance(family, str) else getattr(family, "name", type(family).__name__)).lower()
    matches = [advice for words, advice in _FOR_FAMILY.items() if any(word in text for word in words)]
    general = "The distribution is learned, so say only where the outcome lies and how its mean is linked"
    return f"{general}, with support= and link=." + "".join(f" For {text}, use {advice}." for advice in matches[:1])


def unknown_argument(name: str, value: Any) -> TypeError:
    advice = [advice for names, advice in _INSTEAD.items() if name.replace(".", "_") in names]
    if name in ("family", "dist", "distribution", "likelihood"):
        advice.append(_in_place_of_family(value))
    known = [*_OF_FIT, *sorted(sample_arguments())]
    advice += [f"Did you mean {near}=?" for near in difflib.get_close_matches(name, known, 1, 0.75) if near != name]
    advice.append(f"Besides those of pm.sample, fit takes: {', '.join(_OF_FIT)}.")
    return TypeError(f"There is no argument {name}=. {advice[0]}")
