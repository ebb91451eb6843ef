"""How a box is integrated: the settings, and their limits."""

from dataclasses import dataclass
from importlib.util import find_spec

SEQUENCES = ("sobol", "halton", "hammersley", "random")
ENGINES = ("auto", "numba", "numpy")
MAX_DRAWS = 2**20  # the base points are held in memory: 4 MB for each dimension
MAX_DIMENSIONS = 128  # beyond it, no affordable number of draws is accurate


@dataclass(frozen=True)
class Rule:
    """Settings that, with a row's key and plan, fix the value of its box probability.

    Attributes
    ----------
    n_draws : int
        Evaluations of the GHK integrand for each row, antithetic ones included.
    simulate_from : {2, 3, 4}
        Boxes with at least this many bounded dimensions are simulated.
    sequence : {"sobol", "halton", "hammersley", "random"}
        The points behind the draws.
    antithetic : bool
        Whether each point ``u`` is followed by ``1 - u``.
    seed : int
        Seeds the randomisation of the points.
    engine : {"numpy", "numba"}
        What does the arithmetic.
    """

    n_draws: int = 256
    simulate_from: int = 4
    sequence: str = "sobol"
    antithetic: bool = False
    seed: int = 0
    engine: str = "numpy"


def resolve_engine(engine: str) -> str:
    """Return ``"numba"`` or ``"numpy"`` for a user's choice, without importing numba."""
    check_option("engine", engine, ENGINES)
    if engine == "numpy":
        return engine
    if find_spec("numba") is not None:
        return "numba"
    if engine == "numba":
        raise ValueError(
            "engine='numba' needs numba, which is not installed. Install it with "
            "`pip install numba`, or use engine='numpy'."
        )
    return "numpy"


def check_option(name: str, value: object, options: tuple[str, ...]) -> None:
    """Raise a ValueError that lists the options unless `value` is one of them."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
