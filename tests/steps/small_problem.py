"""A problem small enough to solve by importance sampling from the prior.

Twelve rows share one mean, so the marginal likelihood m(theta) that the printed ratio leaves out is an integral
over one u. Two quantities are followed. The `spread` is the baseline's standard deviation at that mean, which a user
would see. The `distance` is from that mean to the untilted baseline's. It rises with the size of the tilt theta, and
so it shows a missing m(theta) most clearly.

    python -m tests.steps.small_problem
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.numerics import levy, tilting
from pymc_dpglm.steps import labels, paper
from pymc_dpglm.steps.truncated import base_table
from pymc_dpglm.steps.truncated.paper import draw_posterior_crm
from tests import plain

MEAN, ALPHA, N_ATOMS, SCALE = 0.4, 2.0, 25, 0.12
Y = np.array([0.12, 0.18, 0.22, 0.25, 0.3, 0.33, 0.38, 0.45, 0.52, 0.6, 0.68, 0.77])


def model():
    with pm.Model() as built:
        baseline = dp.TiltedGammaCRM("baseline", ALPHA, base=pm.Uniform.dist(0, 1), n_atoms=N_ATOMS)
        dp.DPGLM("y", MEAN, baseline=baseline, kernel=dp.kernels.Normal(SCALE), observed=Y)
    return built


def distances(atoms, log_jumps):
    return np.abs((special.softmax(log_jumps, axis=1) * atoms).sum(axis=1) - MEAN)


def quantities(baselines):
    """The spread and the distance of each baseline, as two rows."""
    variances = [tilting.tilts(*tilting.ascending(each), np.array([MEAN])).variance[0] for each in baselines]
    return np.array([np.sqrt(variances), distances(baselines[:, 0], baselines[:, 1])])


def means_and_errors(chain):
    """The posterior means of the two quantities, and their Monte Carlo errors."""
    sizes = [float(az.ess(values[None], method="mean")) for values in chain]
    return chain.mean(axis=1), chain.std(axis=1) / np.sqrt(sizes)


def by_importance_sampling(size):
    rng = np.random.default_rng(0)
    atoms, arrivals = rng.random((size, N_ATOMS)), rng.standard_exponential((size, N_ATOMS)).cumsum(axis=1)
    log_jumps = levy.inverse_tails(arrivals.ravel() / ALPHA).reshape(size, -1)
    z, log_probs = plain.latent(atoms, log_jumps, MEAN)
    kernel = dp.kernels.Normal(SCALE)
    weights = special.softmax(sum(special.logsumexp(log_probs + plain.log_kernel(kernel, y, z), axis=1) for y in Y))
    values = np.array([np.sqrt((np.exp(log_probs) * (z - MEAN) ** 2).sum(axis=1)), distances(atoms, log_jumps)])
    means = values @ weights
    return means, np.linalg.norm(weights * (values - means[:, None]), axis=1)


def by_sampler(algorithm, draws):
    with model():
        options = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(draws, tune=300, chains=1, step=dp.CRMStep(algorithm=algorithm), random_seed=0, **options)
    return means_and_errors(quantities(idata.posterior["baseline"].values[0]))


def by_printed_proposal(draws, *, with_constant):
    """The paper's proposal with u drawn exactly, accepted by r alone or by r m(theta) / m(theta*)."""
    rng, built = np.random.default_rng(0), model()
    with built:
        baseline, target = dp.CRMStep()._sweeps[0].read(built.initial_point())
    cells, log_u, trace = base_table.midpoints(target.base.edges), np.linspace(-12, 18, 200), []

    def joint(tilted, z):
        """theta, and log p(log u, z | theta) on the grid, with u taken about the mean."""
        theta = tilting.tilts(*target.ascending(tilted)[1:], np.array([MEAN])).theta
        rates = np.logaddexp(0, log_u[:, None] + theta * (np.append(cells, z) - MEAN))
        return theta, len(z) * log_u + theta * (z - MEAN).sum() - rates @ np.append(
            ALPHA * target.base.masses, 0 * z + 1
        )

    for _ in range(draws + 300):
        labelling = labels.draw_labels(baseline, target, rng)
        z = baseline.atoms[labelling.labels[0].atoms]
        theta, log_joint = joint(baseline, z)
        drawn = rng.choice(log_u, p=special.softmax(log_joint))
        proposal = draw_posterior_crm(
            paper.Exposure(drawn - theta * MEAN, theta, target.weighting.offset),
            target,
            baseline,
            labelling.counts,
            rng,
        )
        log_ratio = paper.printed_log_ratio(baseline, proposal, paper.tied_groups(baseline.atoms, labelling), target)
        if with_constant:
            log_ratio += special.logsumexp(log_joint) - special.logsumexp(joint(proposal, z)[1])
        baseline = proposal if -rng.standard_exponential() < log_ratio else baseline
        trace.append(np.stack([baseline.atoms, baseline.log_jumps]))
    return means_and_errors(quantities(np.array(trace[300:])))


if __name__ == "__main__":
    for name, run in {
        "importance sampling": lambda: by_importance_sampling(200_000),
        'algorithm="exact"': lambda: by_sampler("exact", 10_000),
        'algorithm="paper"': lambda: by_sampler("paper", 30_000),
        "r, with u drawn exactly": lambda: by_printed_proposal(30_000, with_constant=False),
        "r m(theta) / m(theta*), with u drawn exactly": lambda: by_printed_proposal(30_000, with_constant=True),
    }.items():
        (spread, distance), errors = run()
        print(f"{name}: spread {spread:.4f} ({errors[0]:.4f}), distance {distance:.4f} ({errors[1]:.4f})", flush=True)
