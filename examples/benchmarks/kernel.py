"""Time the box probabilities, and measure their errors.

Run ``python examples/benchmarks/kernel.py``, or add ``--quick`` for a shorter run. Times are the
least CPU time over several runs, on one core and with the gradient. The boxes are the rows of a
multivariate probit.
"""

from functools import partial

import numpy as np
from measuring import is_quick, least_time
from scipy import special, stats
from threadpoolctl import threadpool_limits

from skcmp.normal import box_logprob
from skcmp.normal._box import box_hessian, evaluate_box, plan_box
from skcmp.normal._rule import Rule, resolve_engine

FASTEST = resolve_engine("auto")
ENGINES = sorted({FASTEST, "numpy"})


def probit_boxes(d, n, unlikely=False):
    """Return bounds (d, n) and random correlations (d, d, 1) for outcomes drawn from the model.

    With `unlikely`, every index points away from its outcome.
    """
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(d, 2 * d))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    index = 0.8 * rng.normal(size=(d, n))
    success = index + factor @ rng.normal(size=(2 * d, n)) > 0
    if unlikely:
        index = np.where(success, -1, 1) * (1.5 + np.abs(index))
    lower, upper = np.where(success, -index, -np.inf), np.where(success, np.inf, -index)
    return lower, upper, (factor @ factor.T)[:, :, None]


def evaluation_time(d, n, rule, budget):
    boxes, keys = probit_boxes(d, n), np.arange(n, dtype=np.uint64)
    return least_time(partial(evaluate_box, *boxes, rule, keys, plan_box(*boxes, rule)), budget)


def show(*cells):
    print("".join(f"{c:>12.3g}" if isinstance(c, float) else f"{c:>12}" for c in cells))


def time_exact(budget):
    print("\nWithout simulation: ns per row")
    show("dimensions", "rows", *ENGINES)
    for d in (1, 2, 3):
        for n in (1, 400, 20_000):
            times = [evaluation_time(d, n, Rule(engine=engine), budget) for engine in ENGINES]
            show(d, n, *(round(1e9 * seconds / n) for seconds in times))


def time_simulated(budget):
    print("\nGHK: ns per row, draw and dimension; making the plan: microseconds per row")
    show("dimensions", "draws", *ENGINES, "plan")
    for d in (4, 8, 20):
        n = 2560 // d
        plan_time = least_time(partial(plan_box, *probit_boxes(d, n), Rule(engine=FASTEST)), budget)
        for n_draws in (16, 32, 256):
            times = [evaluation_time(d, n, Rule(n_draws, engine=e), budget) for e in ENGINES]
            show(d, n_draws, *(1e9 * t / (n * n_draws * d) for t in times), 1e6 * plan_time / n)


def time_hessian(budget):
    print("\nThe simulator's Hessian at 128 draws, in gradients; differences take the last column")
    show("dimensions", *ENGINES, "differences")
    for d in (4, 8, 12, 20):
        n, ratios = 1280 // d, []
        boxes, keys = probit_boxes(d, n), np.arange(n, dtype=np.uint64)
        for rule in (Rule(128, engine=engine) for engine in ENGINES):
            hessian = partial(box_hessian, *boxes, rule, keys, plan_box(*boxes, rule), np.ones(n))
            ratios.append(least_time(hessian, budget) / evaluation_time(d, n, rule, budget))
        show(d, *ratios, d * (d + 1) // 2)


def measure_exact_errors(n):
    print("\nWithout simulation: largest error in logp, against an integral over a common factor")
    show("dimensions", "bounds' sd", "least logp", *ENGINES)
    rng = np.random.default_rng(0)
    factor, step = np.linspace(-60, 60, 12001, retstep=True)
    for d in (2, 3):
        for spread in (1, 6):
            upper, loadings = spread * rng.normal(size=(n, d)), rng.uniform(-0.99, 0.99, (n, d, 1))
            cov = np.where(np.eye(d), 1.0, loadings * loadings.swapaxes(1, 2))
            inner = (upper[:, :, None] - loadings * factor) / np.sqrt(1 - loadings**2)
            terms = special.log_ndtr(inner).sum(axis=1) + stats.norm.logpdf(factor)
            truth = special.logsumexp(terms, axis=1) + np.log(step)
            errors = [box_logprob(-np.inf, upper, cov, engine=e) - truth for e in ENGINES]
            show(d, spread, round(truth.min()), *np.abs(errors).max(axis=1))


def simulation_error(boxes, n_draws, plan):
    """Return the root of the rows' mean variance of logp over seeds."""
    keys = np.arange(plan.shape[1], dtype=np.uint64)
    rules = [Rule(n_draws, seed=seed, engine=FASTEST) for seed in range(8)]
    logp = [evaluate_box(*boxes, rule, keys, plan, gradient=False).logp for rule in rules]
    return np.sqrt(np.var(logp, axis=0, ddof=1).mean())


def measure_simulation_errors(n):
    print("\nGHK with Sobol points: standard deviation of logp")
    show("rows", "dimensions", "draws", "plain", "ordered", "and tilted")
    for label, counts in (("ordinary", (16, 64, 256, 1024)), ("unlikely", (256,))):
        for d in (4, 8, 20):
            boxes = probit_boxes(d, n, unlikely=label == "unlikely")
            tilted = plan_box(*boxes, Rule())
            ordered = np.vstack([tilted[:d], np.zeros((d, n))])
            plain = np.vstack([np.sort(tilted[:d], axis=0), np.zeros((d, n))])
            for n_draws in counts:
                errors = [simulation_error(boxes, n_draws, p) for p in (plain, ordered, tilted)]
                show(label, d, n_draws, *errors)


def main():
    budget, n = (0.02, 30) if is_quick(__doc__) else (0.5, 300)
    with threadpool_limits(1):
        time_exact(budget)
        time_simulated(budget)
        time_hessian(budget)
        measure_exact_errors(n)
        measure_simulation_errors(n)


if __name__ == "__main__":
    main()
