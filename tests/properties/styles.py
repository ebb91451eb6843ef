"""The ways to write one system and sample that must not change any result."""

from dataclasses import dataclass, field

from properties.regressors import Units

#: Each seed writes its columns in other units, and draws three of these.
CHANGES = ("row order", "level order", "equation order", "spelling", "weights", "names", "saving")
FACTORS = (1e-6, 1.0, 1.0, 1e6)


@dataclass(frozen=True)
class Style:
    """By default, the system as it was drawn: centred, in tidy units, under GeneralCMP."""

    changes: frozenset = frozenset()
    units: dict = field(default_factory=dict)
    #: By column, a number that picks among its spellings.
    spellings: dict = field(default_factory=dict)
    #: The outcomes whose labels, or alternatives, are in the opposite order.
    reversed_outcomes: frozenset = frozenset()

    def units_of(self, name):
        return self.units.get(name, Units())

    def pick(self, name, spellings):
        """The first spelling, or under a change of spelling one of the others."""
        if name not in self.spellings:
            return spellings[0]
        return spellings[1 + self.spellings[name] % (len(spellings) - 1)]


def draw_style(system, rng):
    changes = {CHANGES[k] for k in rng.choice(len(CHANGES), 3, replace=False)}
    units = draw_units(system, rng)
    changes |= {"shift"} if any(u.origin for u in units.values()) else set()
    changes |= {"factor"} if any(u.factor != 1 for u in units.values()) else set()
    changes |= {"named estimator"} if system.estimator else set()
    # Truncation integrates a modelled regressor out, which must then enter as itself.
    respelt = [
        name for name in system.regressors if not (name in system and system.target.truncated)
    ]
    spellings = {name: int(rng.integers(60)) for name in respelt}
    if system.estimator == "IVTobit":  # It takes its instruments as columns.
        del spellings["z_w"]
    reverse = "level order" in changes and can_be_reversed(system)
    return Style(
        frozenset(changes),
        units,
        spellings if "spelling" in changes else {},
        frozenset([system.target.name] if reverse else []),
    )


def draw_units(system, rng):
    origins = {name: column.origins for name, column in system.exogenous.items()}
    for equation in system.equations:
        keeps_its_zero = equation.elsewhere == 0
        origins[equation.name] = equation.outcome.origins[: 1 if keeps_its_zero else None]
        # Without a sigma, an offset is in units of the error where x is 0: another model.
        has_offset = equation.offset or equation.exposure
        if equation.scaled and has_offset and not equation.outcome.has_units:
            origins["x"] = (0.0,)
    return {
        name: Units(float(rng.choice(options)), float(rng.choice(FACTORS)))
        for name, options in origins.items()
        if options
    }


def can_be_reversed(system):
    """An offset has a fixed sign, and so has the first loading of a factor."""
    target = system.target
    has_factor = any(equation.outcome.type == "Latent" for equation in system.equations)
    has_order = bool(target.outcome.levels) and target.outcome.is_symmetric
    return has_order and not (target.offset or target.exposure or has_factor)
