"""Time skcmp beside R's mvtnorm, gretl and statsmodels, on the same data and on one thread each.

Times are the CPU seconds of a fit with standard errors, without loading or compiling; the least of
a few runs counts. It needs Linux, gretl's command line, `gretlcli`, and an `Rscript` with mvtnorm
1.2 or later (conda-forge's r-mvtnorm); a race whose peer is missing is skipped. Neither program has
a multivariate probit, so `multivariate_probit.R` and `multivariate_probit.inp` write one over each
one's compiled GHK simulator.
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

PEERS_DRAWS = 128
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


def mvtnorm(data):
    """Return R's CPU time for a multivariate probit, and its log likelihood."""
    script = Path(__file__).with_name("multivariate_probit.R").resolve()
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command_line = ["Rscript", script, "data.csv", str(PEERS_DRAWS)]
        output = subprocess.check_output(command_line, cwd=folder, env=environment, text=True)
    taken, value = output.rpartition("measured ")[2].split()
    return float(taken), float(value)


def is_installed(peer_name):
    if peer_name == "mvtnorm":
        check = ["Rscript", "-e", 'stopifnot(packageVersion("mvtnorm") >= "1.2")']
        return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    return peer_name != "gretl" or shutil.which("gretlcli")


def linear_outcomes(n_rows, n_features):
    """Return regressors, and two latent outcomes whose errors correlate 0.5."""
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.standard_normal((n_rows, n_features))).add_prefix("x").round(5)
    errors = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n_rows)
    latent = 0.2 + X @ generator.uniform(-0.5, 0.5, (n_features, 2)) + errors
    return X, latent[0].round(5), latent[1].round(5)


def probits(n_rows, n_outcomes, in_r=False, **options):
    X, y, _ = make_multivariate_probit(n_rows, n_outcomes=n_outcomes, n_features=5, random_state=0)
    if in_r:
        peer = partial(mvtnorm, X.join(y))
    elif n_outcomes == 2:
        peer = partial(gretl, X.join(y), f"biprobit {' '.join(y.columns)} X --quiet")
    else:
        command = f"bundle fit = multivariate_probit({{Y}}, {{X}}, {PEERS_DRAWS})"
        peer = partial(gretl, X.join(y), command, "list Y = y*", "fit.value")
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


LIKE_THE_PEERS = {"n_draws": PEERS_DRAWS, "cov_type": "opg"}
SIMULATED = {
    "4 probits, 128 draws": partial(probits, n_outcomes=4, **LIKE_THE_PEERS),
    "4 probits, defaults": partial(probits, n_outcomes=4),
    "8 probits, 128 draws": partial(probits, n_outcomes=8, **LIKE_THE_PEERS),
}
#: For each model and peer: the rows, and the function that makes both fits.
RACES = {
    **{(name, "mvtnorm"): (5_000, partial(make, in_r=True)) for name, make in SIMULATED.items()},
    **{(name, "gretl"): (5_000, make) for name, make in SIMULATED.items()},
    ("2 probits", "gretl"): (200_000, partial(probits, n_outcomes=2)),
    ("Heckman", "gretl"): (200_000, heckman),
    ("random-effects probit", "gretl"): (40_000, random_probit),
    ("tobit", "gretl"): (1_000_000, tobit),
    ("probit", "statsmodels"): (1_000_000, probit),
}
QUICK_RACES = [
    ("4 probits, 128 draws", "mvtnorm"),
    ("4 probits, 128 draws", "gretl"),
    ("Heckman", "gretl"),
    ("probit", "statsmodels"),
]


def race(name, peer_name, quick):
    n_rows, make_fits = RACES[name, peer_name]
    if not is_installed(peer_name):
        return f"{name}: skipped, since {peer_name} is not installed"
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
        for name, peer_name in QUICK_RACES if quick else RACES:
            print(race(name, peer_name, quick), flush=True)


if __name__ == "__main__":
    main()
