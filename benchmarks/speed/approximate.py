"""How an approximate fit's time and memory grow with the rows, and with the number of fits in one process.

    python -m benchmarks.speed.approximate [ROWS ...] [--model approximate] [--fits 200] [--rscript PATH]

The time is also given as a ratio to a gamma GLM's by statsmodels, and with --rscript to that of gamlss's gamma fit with
the same terms in sigma. Each of the repeated fits has other column names, another number of rows, and one very short
chain. The peak is that of the process so far, so give the rows in ascending order.
"""

import resource

import statsmodels.api as sm

from benchmarks import command, models
from benchmarks.rivals.in_r import in_r
from benchmarks.speed.whole_call import simulate

TERMS = ["u", "v", "w"]
GAMLSS = """
d <- read.csv(file("stdin"))
seconds <- system.time(gamlss(y ~ u + v + w, ~u + v + w, family = GA, data = d, trace = FALSE))
write.csv(data.frame(seconds = sum(seconds[1:2])), row.names = FALSE)
"""


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = command.parser(__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--model", choices=models.MODELS, default="approximate")
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--rscript", help="R with gamlss")
    arguments, peaks = parser.parse_args(), []
    command.quieten(ignored="")
    for number in range(arguments.fits + 1):
        terms = [f"{term}{number}" for term in TERMS]
        models.fit(arguments.model, terms, simulate(100 + number, terms), link="log", chains=1, tune=20, draws=20)
        peaks.append(peak_megabytes())
    half = len(peaks) // 2
    print(f"The peak grows by {(peaks[-1] - peaks[half]) / max(half, 1):.2f} MB a fit, in the later half", flush=True)
    for n_rows in arguments.rows:
        data, start = simulate(n_rows, TERMS), command.cpu_seconds()
        sm.GLM(data["y"], sm.add_constant(data[TERMS]), sm.families.Gamma(sm.families.links.Log())).fit()
        middle = command.cpu_seconds()
        models.fit(arguments.model, TERMS, data, link="log")
        ours, peer = command.cpu_seconds() - middle, max(middle - start, 0.01)
        print(
            f"{n_rows} rows: {ours:.1f} s, {ours / peer:.0f} times the GLM's, peak {peak_megabytes():.0f} MB",
            flush=True,
        )
        if arguments.rscript:
            print(f"    {ours / in_r(arguments.rscript, GAMLSS, data)['seconds'][0]:.1f} times gamlss's", flush=True)


if __name__ == "__main__":
    main()
