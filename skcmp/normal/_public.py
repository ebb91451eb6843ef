"""The public face of the kernel: rows first, and every argument checked."""

from numbers import Integral
from typing import Any, Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from ._box import evaluate_box
from ._elementwise import Array
from ._ghk import cholesky
from ._rule import MAX_DIMENSIONS, MAX_DRAWS, SEQUENCES, Rule, check_option, resolve_engine

AUTO_DRAWS = 1024  # a log probability is then good to about 1e-3 in four dimensions
SYMMETRY_TOLERANCE = 1e-8  # on the scale of correlations


class BoxGradient(NamedTuple):
    """Log probabilities of boxes, with their derivatives.

    Attributes
    ----------
    logp : ndarray of shape (n,)
    d_lower, d_upper : ndarray of shape (n, d)
        Derivatives by the bounds; zero at an infinite one.
    d_cov : ndarray of shape (n, d, d)
        Symmetric, with ``dlogp = sum_ij d_cov[i, j] dcov[i, j]`` for a symmetric change.
    """

    logp: Array
    d_lower: Array
    d_upper: Array
    d_cov: Array


@overload
def box_logprob(
    lower: ArrayLike,
    upper: ArrayLike,
    cov: ArrayLike,
    *,
    gradient: Literal[False] = False,
    **options: Any,
) -> Array: ...


@overload
def box_logprob(
    lower: ArrayLike, upper: ArrayLike, cov: ArrayLike, *, gradient: Literal[True], **options: Any
) -> BoxGradient: ...


def box_logprob(  # type: ignore[misc]
    lower: ArrayLike,
    upper: ArrayLike,
    cov: ArrayLike,
    *,
    n_draws: int | str = "auto",
    gradient: bool = False,
    integration: str = "auto",
    sequence: str = "sobol",
    antithetic: bool = False,
    random_state: int | np.random.Generator | np.random.RandomState | None = 0,
    engine: str = "auto",
) -> Array | BoxGradient:
    """Return ``log P(lower < X < upper)`` for a normal vector ``X`` of mean zero.

    Parameters
    ----------
    lower, upper : array-like of shape (n, d)
        One box in each row. Bounds may be infinite, and the two broadcast against each other;
        a vector is a single box. For a mean other than zero, subtract it from both.
    cov : array-like of shape (d, d) or (n, d, d)
        A positive definite covariance, for all rows or for each.
    n_draws : int or "auto", default="auto"
        An integer simulates by GHK, with that many draws, from three dimensions up. "auto"
        simulates only from four, with 1024 draws. Dimensions that a row leaves unbounded on
        both sides do not count.
    gradient : bool, default=False
        Whether to return derivatives too.
    integration : {"auto", "ghk"}, default="auto"
        "ghk" simulates from two dimensions up.
    sequence : {"sobol", "halton", "hammersley", "random"}, default="sobol"
        The points behind the draws. Each row gets its own randomisation of them.
    antithetic : bool, default=False
        Whether half of the draws mirror the other half.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the randomisation.
    engine : {"auto", "numba", "numpy"}, default="auto"
        "auto" is numba when it is installed. The two agree to about 1e-10.

    Returns
    -------
    logp : ndarray of shape (n,)
        The log probabilities; ``-inf`` only where a lower bound equals its upper bound. With
        `gradient`, the named tuple ``(logp, d_lower, d_upper, d_cov)``, of shapes (n,), (n, d),
        (n, d) and (n, d, d). `d_cov` is symmetric, and a symmetric change in `cov` moves `logp`
        by ``sum(d_cov * change)``.

    Notes
    -----
    Without simulation the error in `logp` is under 1e-9 in two dimensions and 1e-7 in three
    (1e-6 and 1e-4 far in a tail). The simulator orders and tilts each row's dimensions to lower
    its variance, and its derivatives are those of the estimate with these choices held fixed.

    Examples
    --------
    >>> import numpy as np
    >>> from skcmp.normal import box_logprob
    >>> cov = [[1.0, 0.5], [0.5, 1.0]]
    >>> np.exp(box_logprob(-np.inf, [[0.0, 0.0], [0.0, np.inf]], cov)).round(4)
    array([0.3333, 0.5   ])
    """
    _check_flag("gradient", gradient)
    rule = _make_rule(n_draws, integration, sequence, antithetic, random_state, engine)
    lower, upper = _check_bounds(lower, upper)
    n, d = lower.shape
    cov = np.moveaxis(_check_cov(cov, n, d), 0, 2)
    keys = np.arange(n, dtype=np.uint64)
    result = evaluate_box(lower.T, upper.T, cov, rule, keys, gradient=bool(gradient))
    if not gradient:
        return result.logp
    return BoxGradient(*(np.ascontiguousarray(field.T) for field in result))


def _make_rule(
    n_draws: Any, integration: str, sequence: str, antithetic: bool, random_state: Any, engine: str
) -> Rule:
    check_option("integration", integration, ("auto", "ghk"))
    check_option("sequence", sequence, SEQUENCES)
    _check_flag("antithetic", antithetic)
    automatic = isinstance(n_draws, str) and n_draws == "auto"
    if not automatic and not (_is_integer(n_draws) and 1 <= n_draws <= MAX_DRAWS):
        raise ValueError(
            f"n_draws must be 'auto' or an integer from 1 to {MAX_DRAWS}; got {n_draws!r}."
        )
    return Rule(
        n_draws=AUTO_DRAWS if automatic else int(n_draws),
        simulate_from=2 if integration == "ghk" else 4 if automatic else 3,
        sequence=sequence,
        antithetic=bool(antithetic),
        seed=_seed(random_state),
        engine=resolve_engine(engine),
    )


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def _seed(random_state: Any) -> int:
    if _is_integer(random_state) and random_state >= 0:
        return int(random_state)
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    raise ValueError(
        "random_state must be a non-negative integer, a NumPy Generator or RandomState, or None; "
        f"got {random_state!r}."
    )


def _as_floats(name: str, values: ArrayLike) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it has complex values")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if np.isnan(array).any():
        advice = "" if name == "cov" else " Use -inf or inf for a side without a bound."
        raise ValueError(f"{name} contains NaN.{advice}")
    return array


def _check_bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """Return the bounds with shape (n, d)."""
    lower, upper = _as_floats("lower", lower), _as_floats("upper", upper)
    message = f"lower and upper must have shape (n, d); got {lower.shape} and {upper.shape}."
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape, (1, 1))
    except ValueError:
        raise ValueError(message) from None
    if len(shape) != 2:
        raise ValueError(message)
    lower, upper = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
    if not 1 <= lower.shape[1] <= MAX_DIMENSIONS:
        raise ValueError(
            f"A box must have from 1 to {MAX_DIMENSIONS} dimensions; got {lower.shape[1]}. "
            "The bounds have one row for each box and one column for each dimension."
        )
    if (lower > upper).any():
        row, column = np.argwhere(lower > upper)[0]
        raise ValueError(
            f"lower exceeds upper in row {row}, dimension {column}: "
            f"{lower[row, column]} > {upper[row, column]}."
        )
    return lower, upper


def _check_cov(cov: ArrayLike, n: int, d: int) -> Array:
    """Return exactly symmetric matrices, with shape (1, d, d) or (n, d, d)."""
    cov = _as_floats("cov", cov)
    if cov.shape not in ((d, d), (n, d, d)):
        raise ValueError(
            f"cov must have shape {(d, d)} or {(n, d, d)} for bounds of shape {(n, d)}; "
            f"got {cov.shape}."
        )
    if np.isinf(cov).any():
        raise ValueError("cov contains infinite values.")
    name = "cov" if cov.ndim == 2 else "cov[{}]"
    cov = cov.reshape(-1, d, d)
    deviation = np.sqrt(np.abs(np.einsum("nii->ni", cov)))
    tolerance = SYMMETRY_TOLERANCE * deviation[:, :, None] * deviation[:, None, :]
    asymmetric = (np.abs(cov - cov.swapaxes(1, 2)) > tolerance).any(axis=(1, 2))
    if asymmetric.any():
        raise ValueError(f"{name.format(asymmetric.argmax())} is not symmetric.")
    cov = (cov + cov.swapaxes(1, 2)) / 2
    indefinite = ~np.isfinite(cholesky(cov)).all(axis=(1, 2))
    if indefinite.any():
        row = indefinite.argmax()
        raise ValueError(
            f"{name.format(row)} is not positive definite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(cov[row])[0]:.3g}."
        )
    return cov
