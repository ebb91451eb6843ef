"""How long work tells of its progress."""

from collections.abc import Callable

from skcmp._common import Floats


class Progress:
    """Prints when `verbose`. The estimators extend it to call scikit-learn's callbacks."""

    def __init__(self, verbose: int = 0) -> None:
        self.verbose = verbose

    def stage(self, text: str) -> None:
        if self.verbose:
            print(text)

    def iteration(
        self, count: int, log_likelihood: float, decrement: float, natural: Callable[[], Floats]
    ) -> bool:
        """Hear of a step of the search, and say whether to stop it."""
        self.stage(
            f"Iteration {count:3}: log likelihood {log_likelihood:.6f}, decrement {decrement:.2g}"
        )
        return False

    def replicate(self, count: int, total: int) -> None:
        if count == total or count % max(1, total // 10) == 0:
            self.stage(f"Replicate {count} of {total}")


class Relay(Progress):
    """Passes a search's iterations on, with its parameters turned into those that are reported."""

    def __init__(self, outer: Progress, reported: Callable[[Floats], Floats]) -> None:
        super().__init__(outer.verbose)
        self.outer, self.reported = outer, reported

    def iteration(
        self, count: int, log_likelihood: float, decrement: float, natural: Callable[[], Floats]
    ) -> bool:
        return self.outer.iteration(
            count, log_likelihood, decrement, lambda: self.reported(natural())
        )
