"""Time skcmp beside gretl and statsmodels, on the same data and on one thread each.

Times are the CPU seconds of a fit with standard errors, without loading or compiling; the least of
a few runs counts. gretl's command line, `gretlcli`, must be installed, on Linux. It has no
multivariate probit, so `multivariate_probit.inp` writes one over its compiled GHK simulator.
"""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measuring import is_quick, least_time, seconds
from threadpoolctl import threadpool_limits

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.datasets import make_multivariate_probit
from skcmp.equations import Probit

GRETL_SCRIPT = """
set verbose off
include "{library}"
open data.csv --quiet
list X = const x*
{preparation}
strings before = strsplit(readfile("/proc/self/stat"))
{command}
strings after = strsplit(readfile("/proc/self/stat"))
ticks = atof(after[14]) + atof(after[15]) - atof(before[14]) - atof(before[15])
printf "\\nmeasured %d %.4f\\n", ticks, {log_likelihood}
"""


def gretl(data, command, preparation="", log_likelihood="$lnl"):
    """Return gretl's CPU time for a command, and its log likelihood."""
    library = Path(__file__).with_name("multivariate_probit.inp").resolve()
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "fit.inp").write_text(GRETL_SCRIPT.format(**locals()))
        environment = os.environ | {"HOME": folder, "OMP_NUM_THREADS": "1"}
        command_line = ["gretlcli", "--batch", "fit.inp"]
        output = subprocess.check_output(command_line, cwd=folder, env=environment, text=True)
    ticks, value = output.rpartition("\nmeasured ")[2].split()[:2]
    return int(ticks) / os.sysconf("SC_CLK_TCK"), float(value)


def linear_outcomes(n_rows, n_features):
    """Return regressors, and two latent outcomes whose errors correlate 0.5."""
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.standard_normal((n_rows, n_features))).add_prefix("x").round(5)
    errors = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n_rows)
    latent = 0.2 + X @ generator.uniform(-0.5, 0.5, (n_features, 2)) + errors
    return X, latent[0].round(5), latent[1].round(5)


def probits(n_rows, n_outcomes, **options):
    X, y, _ = make_multivariate_probit(n_rows, n_outcomes=n_outcomes, n_features=5, random_state=0)
    command = "bundle fit = multivariate_probit({Y}, {X}, 128)"
    peer = partial(gretl, X.join(y), command, "list Y = y*", "fit.value")
    if n_outcomes == 2:
        peer = partial(gretl, X.join(y), f"biprobit {' '.join(y.columns)} X --quiet")
    return partial(MultivariateProbit(**options).fit, X, y), peer


def heckman(n_rows):
    X, selecting, y = linear_outcomes(n_rows, 10)
    X["z"] = np.random.default_rng(1).standard_normal(n_rows).round(5)
    selected = selecting + X["z"] > 0
    data = X.assign(y=y * selected, s=1 * selected)
    ours = partial(HeckmanSelection(list(X.columns[:-1])).fit, X, y.where(selected).rename("y"))
    return ours, partial(gretl, data, "heckit y X ; s X z --quiet")


def tobit(n_rows):
    X, y, _ = linear_outcomes(n_rows, 10)
    y = y.clip(lower=0).rename("y")
    return partial(IVTobit().fit, X, y), partial(gretl, X.join(y), "tobit y X --quiet")


def probit(n_rows):
    X, latent, _ = linear_outcomes(n_rows, 10)
    y, design, fits = 1 * (latent > 0), sm.add_constant(X.to_numpy()), []

    def peer():
        taken = seconds(lambda: fits.append(sm.Probit(y.to_numpy(), design).fit(disp=False)))
        return taken, fits[-1].llf

    return partial(MultivariateProbit().fit, X, y.rename("y")), peer


def random_probit(n_rows):
    """gretl's quadrature is not adaptive, and needs its default of 32 points."""
    X, latent, _ = linear_outcomes(n_rows, 5)
    person = np.arange(n_rows) // 8
    effects = np.random.default_rng(1).standard_normal(n_rows // 8)[person]
    data = X.assign(person=person, y=1 * (latent + effects > 0))
    model = GeneralCMP([Probit(f"y ~ {' + '.join(X.columns)}", random={"person": "1"})])
    command = "probit y X --random-effects --quiet"
    return partial(model.fit, data), partial(gretl, data, command, "setobs 8 1:1 --stacked-time")


LIKE_GRETL = {"n_draws": 128, "cov_type": "opg"}
#: Each model's rows, its peer, and the function that makes both fits.
RACES = {
    "4 probits, 128 draws": (
        5_000,
        "gretl",
        partial(probits, n_outcomes=4, **LIKE_GRETL),
    ),
    "4 probits, defaults": (5_000, "gretl", partial(probits, n_outcomes=4)),
    "8 probits, 128 draws": (
        5_000,
        "gretl",
        partial(probits, n_outcomes=8, **LIKE_GRETL),
    ),
    "2 probits": (200_000, "gretl", partial(probits, n_outcomes=2)),
    "Heckman": (200_000, "gretl", heckman),
    "random-effects probit": (40_000, "gretl", random_probit),
    "tobit": (1_000_000, "gretl", tobit),
    "probit": (1_000_000, "statsmodels", probit),
}


def race(name, quick):
    n_rows, peer_name, make_fits = RACES[name]
    if peer_name == "gretl" and shutil.which("gretlcli") is None:
        return f"{name}: skipped, since gretlcli is not installed"
    ours, peer = make_fits(1200 if quick else n_rows)
    their_time, their_value = min(peer() for _ in range(1 if quick else 2))
    our_time = least_time(ours, 0.0 if quick else 3.0)
    return (
        f"{name}: {peer_name} {their_time:.2f} s, skcmp {our_time:.3f} s, "
        f"{their_time / our_time:.1f} times as fast; "
        f"log likelihoods differ by {ours().log_likelihood_ - their_value:+.3f}"
    )


def main():
    quick = is_quick(__doc__)
    with threadpool_limits(1):
        for name in ["4 probits, 128 draws", "Heckman", "probit"] if quick else RACES:
            print(race(name, quick), flush=True)


if __name__ == "__main__":
    main()
