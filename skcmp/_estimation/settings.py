"""The numbers that steer the search, each with its reason.

Tolerances are Newton decrements: the squared distance to a maximum, in standard errors. A *margin*
is an eigenvalue of a correlation matrix, which for two variables is 1 - |rho|.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    # The boundary.

    #: The least margin. Below it a correlation reads as 1 in four digits.
    floor: float = 1e-4
    #: The same where boxes are simulated: nearer to 0, a gradient rests on very few draws.
    simulated_floor: float = 1e-3
    #: The least unique variance under an integral over factors, whose nodes grow as the inverse
    #: of its root. It is that of R's factanal.
    unique_variance_floor: float = 5e-3
    #: From this margin on, a simulated likelihood is smooth. The pilot, with its few draws or
    #: points, goes no nearer; and the Hessian for standard errors is taken no nearer.
    smooth_floor: float = 1e-2
    #: A point is *at* the boundary within this multiple of the floor.
    at_boundary: float = 1.5
    #: A point is *near* the boundary below this margin, where |rho| would be above 0.9.
    near_boundary: float = 0.1
    #: The default start has this margin, which is also where simulation is planned.
    start_margin: float = 0.05
    #: A search that begins on the boundary could not leave it, so it is first moved in this far.
    restart_margin: float = 5e-3
    #: The least sigma, as a share of its outcome's sd: half the digits of a float.
    sigma_floor: float = 1e-7

    # Tolerances.

    #: Separate fits only give a start, for which 0.7 standard errors is near enough.
    separate_tol: float = 0.5
    #: A search that the next one will move by a standard error anyway.
    loose_tol: float = 1.0
    #: A search that prepares another: Newton's method finishes from here in about two steps.
    rough_tol: float = 1e-2
    #: Maxima are compared once their heights are known to four decimals.
    comparison_tol: float = 1e-4

    # Steps that do not count against max_iter, several times what each stage usually takes.

    separate_steps: int = 25
    settling_steps: int = 30
    pilot_steps: int = 150

    # The pilot, a cheap likeness of the objective for all work far from the maximum.

    #: It has at least so many rows, so many for each parameter, and this share of all rows. Its
    #: maximum is then within the reach of Newton's method on the whole sample.
    pilot_rows: int = 4000
    pilot_rows_per_parameter: int = 30
    pilot_share: float = 1 / 40
    #: It is not worth making unless the sample is this many times as large.
    pilot_saving: float = 2.5
    #: It keeps at least so many top-level groups, and so many rows of each class of each outcome.
    pilot_groups: int = 100
    pilot_class_rows: int = 20
    #: A pull toward the start, worth a tenth of a row, keeps finite what few rows would separate.
    proximal_weight: float = 0.1

    # Other maxima.

    #: Two maxima are the same if no correlation differs by more than this.
    same_correlation: float = 0.05
    #: A correlation near the boundary with a standard error above this, in atanh, is on a plateau.
    plateau_std_err: float = 5.0
    #: I - G is singular at a real root of 1 of G. A search that ends above the first of these, or
    #: ends badly above the second, is tried again from the third.
    root_near_singularity: float = 0.9
    root_toward_singularity: float = 0.3
    root_past_singularity: float = 1.5
    #: A profile's stops in atanh rho, at rho = 0.24, 0.66, 0.89, 0.97 and 0.993, and the least
    #: distance of the first from the maximum.
    profile_stops: tuple[float, ...] = (0.25, 0.8, 1.4, 2.1, 2.8)
    profile_first_step: float = 0.3
    #: A profile that has fallen by this much, plus so much for each row, does not come back.
    profile_depth: float = 12.0
    profile_depth_per_row: float = 0.02

    # The end.

    #: A last Newton step shorter than this is taken on trust: its error is its square.
    trusted_step: float = 1e-3
    #: The same for a simulated pilot's last step, whose end the real objective evaluates anyway.
    trusted_pilot_step: float = 0.03


SETTINGS = SearchSettings()
