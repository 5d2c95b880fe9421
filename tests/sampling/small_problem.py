"""A problem small enough to solve by importance sampling from the prior.

Twelve rows share one mean, so the marginal likelihood m(theta) that the printed ratio leaves out is an integral
over one u. The quantity of interest is the baseline's standard deviation at that mean.

    python -m tests.sampling.small_problem
"""

import numpy as np
import pymc as pm
from scipy import special

import pymc_dpglm as dp
from pymc_dpglm.numerics import levy, tilting
from pymc_dpglm.sampling import base_table, paper
from pymc_dpglm.sampling.moves import labels
from tests import plain

MEAN, ALPHA, N_ATOMS, SCALE = 0.4, 2.0, 25, 0.12
Y = np.array([0.12, 0.18, 0.22, 0.25, 0.3, 0.33, 0.38, 0.45, 0.52, 0.6, 0.68, 0.77])


def model():
    with pm.Model() as built:
        baseline = dp.TiltedGammaCRM("baseline", ALPHA, base=pm.Uniform.dist(0, 1), n_atoms=N_ATOMS)
        dp.DPGLM("y", MEAN, baseline=baseline, kernel=dp.kernels.Normal(SCALE), observed=Y)
    return built


def spreads(baselines):
    return np.sqrt([tilting.tilts(*tilting.ascending(each), np.array([MEAN])).variance[0] for each in baselines])


def by_importance_sampling(size):
    """The spread's posterior mean and standard deviation, and the effective sample size behind them."""
    rng = np.random.default_rng(0)
    atoms = rng.random((size, N_ATOMS))
    log_jumps = levy.inverse_tails((rng.standard_exponential((size, N_ATOMS)).cumsum(axis=1) / ALPHA).ravel())
    z, log_probs = plain.latent(atoms, log_jumps.reshape(size, -1), MEAN)
    kernel = dp.kernels.Normal(SCALE)
    weights = special.softmax(sum(special.logsumexp(log_probs + plain.log_kernel(kernel, y, z), axis=1) for y in Y))
    spread = np.sqrt((np.exp(log_probs) * (z - MEAN) ** 2).sum(axis=1))
    return weights @ spread, np.sqrt(weights @ (spread - weights @ spread) ** 2), 1 / (weights @ weights)


def by_sampler(algorithm, draws):
    with model():
        options = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(draws, tune=300, chains=1, step=dp.CRMStep(algorithm=algorithm), random_seed=0, **options)
    return spreads(idata.posterior["baseline"].values[0])


def by_printed_proposal(draws, *, with_constant):
    """The paper's proposal with u drawn exactly, accepted by r alone or by r m(theta) / m(theta*)."""
    rng, built = np.random.default_rng(0), model()
    with built:
        baseline, target = dp.CRMStep()._readers[0].read(built.initial_point())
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
        proposal = paper.draw_posterior_crm(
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
    return spreads(trace[300:])


if __name__ == "__main__":
    import arviz as az

    print("importance sampling: mean {:.4f}, sd {:.4f}, ESS {:.0f}".format(*by_importance_sampling(200_000)))
    for name, run in {
        'algorithm="exact"': lambda: by_sampler("exact", 10_000),
        'algorithm="paper"': lambda: by_sampler("paper", 30_000),
        "r, with u drawn exactly": lambda: by_printed_proposal(30_000, with_constant=False),
        "r m(theta) / m(theta*), with u drawn exactly": lambda: by_printed_proposal(30_000, with_constant=True),
    }.items():
        values = run()
        print(f"{name}: mean {values.mean():.4f}, sd {values.std():.4f}, ESS {float(az.ess(values[None])):.0f}")
