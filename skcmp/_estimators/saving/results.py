"""Estimates by name, and the facts of the sample and the search, in a file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from skcmp import exceptions
from skcmp._estimation.estimates import Centred, Estimates
from skcmp._estimation.results import Results
from skcmp._estimation.sample_facts import Fingerprint, SampleFacts
from skcmp._estimators.saving.codec import (
    FLAG,
    FLOATS,
    INTEGER,
    INTEGERS,
    NUMBER,
    TEXT,
    Codec,
    by_name,
    listed,
    one_of,
    optional,
    record,
    together,
)
from skcmp._estimators.saving.values import FRAME, VALUE
from skcmp._likelihood.block import Accuracy
from skcmp._model.survey_designs import SurveyFacts
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._parameters.layout import Layout
from skcmp._parameters.shifts import OriginShift, ScaleShift, Shifts, SlopeShift
from skcmp._reporting.findings import Finding
from skcmp.normal._rule import Rule, resolve_engine

_WARNINGS = {name: getattr(exceptions, name) for name in exceptions.__all__}
_WARNINGS |= {"ConvergenceWarning": ConvergenceWarning, "UserWarning": UserWarning}

_FINDING = record(
    Finding,
    warning=("category", optional(Codec(lambda warning: warning.__name__, _WARNINGS.__getitem__))),
    message=TEXT,
    parameters=("flagged", listed(TEXT, tuple)),
    mark=("flag", TEXT),
)
_OUTCOME_SUMS = record(
    Fingerprint,
    rows=("n_rows", INTEGER),
    values=together(NUMBER, NUMBER),
    order=NUMBER,
    weights=together(NUMBER, NUMBER, NUMBER),
    uncensored=("n_exact", INTEGER),
    truncation=together(INTEGER, NUMBER),
)
_SAMPLE = record(
    SampleFacts,
    observations=("n_observations", NUMBER),
    dropped=("n_dropped", NUMBER),
    by_equation=("counts", listed(by_name(NUMBER))),
    groups=("n_groups", by_name(INTEGER)),
    weighted=FLAG,
    outcome_sums=("fingerprints", by_name(_OUTCOME_SUMS)),
)
_SURVEY = record(
    SurveyFacts,
    clusters=("n_clusters", listed(INTEGER, tuple)),
    strata=("n_strata", INTEGER),
    replicates=("n_replicates", INTEGER),
    finite_population=FLAG,
)
_RULE = record(
    Rule,
    draws=("n_draws", INTEGER),
    simulated_from=("simulate_from", INTEGER),
    sequence=TEXT,
    antithetic=FLAG,
    seed=INTEGER,
)
_INTEGRATION = record(
    Accuracy,
    simulation=("rule", _RULE),
    planned_at=("anchor", optional(FLOATS)),
    quadrature_points=("points", INTEGER),
    re_draws=("effect_draws", optional(INTEGER)),
)
_FACTS = record(
    dict,
    method=TEXT,
    log_likelihood=NUMBER,
    free_parameters=("n_free", INTEGER),
    iterations=("n_iter", INTEGER),
    converged=FLAG,
    cov_type=optional(TEXT),
    sample=("facts", _SAMPLE),
    survey=optional(_SURVEY),
    integration=("accuracy", _INTEGRATION),
    draws=("n_draws", INTEGER),
    quadrature_points=optional(INTEGER),
    simulation_se=optional(FLOATS),
    optimization=Codec(by_name(VALUE).write, lambda stored: Bunch(**by_name(VALUE).read(stored))),
    notes=("findings", listed(_FINDING)),
    random_effects=by_name(FRAME),
)


def write_results(results: Results) -> dict[str, Any]:
    """The system's parameters are `estimates`; a two-step or pairwise fit may report others.

    Reported parameters are listed only if they are not the system's.
    """
    codec, reported = _estimates(results.system), None
    if results.reported is not results.predictive:
        layout = results.reported.layout
        reported = {
            "parameters": None if layout is results.system.layout else _write_layout(layout)
        }
        reported |= codec.write(results.reported)
    estimates = {"parameters": results.system.layout.names, **codec.write(results.predictive)}
    return {"estimates": estimates, "reported": reported, **_FACTS.write(results)}


def read_results(stored: dict[str, Any], system: System, options: Options) -> Results:
    if stored["estimates"]["parameters"] != system.layout.names:
        raise ValueError("its parameters are not those of its equations")
    reported = predictive = _read_estimates(stored["estimates"], system.layout, system)
    if stored["reported"] is not None:
        others = stored["reported"]["parameters"]
        layout = system.layout if others is None else _read_layout(others)
        reported = _read_estimates(stored["reported"], layout, system)
    facts = _FACTS.read(stored)
    rule = replace(facts["accuracy"].rule, engine=resolve_engine(options.engine))
    facts["accuracy"] = replace(facts["accuracy"], rule=rule)
    return Results(
        system=system, options=options, reported=reported, predictive=predictive, **facts
    )


def _write_layout(layout: Layout) -> list[dict[str, str]]:
    aliases = {k: name for name, k in layout.spellings.items() if name != layout.names[k]}
    return [
        {"name": name, "kind": kind, "equation": owner, "alias": aliases.get(k, "")}
        for k, (name, kind, owner) in enumerate(
            zip(layout.names, layout.kinds, layout.owners, strict=True)
        )
    ]


def _read_layout(stored: Any) -> Layout:
    layout = Layout()
    for item in listed(by_name(TEXT)).read(stored):
        layout.add([item["name"]], item["kind"], item["equation"], item["alias"])
    return layout


def _read_estimates(stored: dict[str, Any], layout: Layout, system: System) -> Estimates:
    estimates = Estimates(layout, **_estimates(system).read(stored))
    matrices = (estimates.root, estimates.flat, estimates.aliased)
    shapes = [estimates.values.shape, *(m.shape[:-1] for m in matrices if m is not None)]
    if set(shapes) != {(len(layout),)}:
        raise ValueError("it does not have one estimate for each parameter")
    return estimates


def _estimates(system: System) -> Codec:
    """Vectors, and the rows of matrices, follow the list of parameters beside them."""
    centred = record(
        Centred,
        values=FLOATS,
        covariance_root=("root", FLOATS),
        shifts=record(Shifts, steps=("items", listed(_shift(system)))),
    )
    return record(
        dict,
        values=FLOATS,
        covariance_root=("root", optional(FLOATS)),
        marks=("flags", by_name(TEXT)),
        flat_directions=("flat", optional(FLOATS)),
        collinear_directions=("aliased", optional(FLOATS)),
        degrees_of_freedom=("df", NUMBER),
        with_centred_columns=("centred", optional(centred)),
    )


def _shift(system: System) -> Codec:
    """How the parameters of a model with a centred column become those of the model as written."""
    covariances = {level.column: level.covariance for level in system.levels}
    groups = {id(covariance): column for column, covariance in covariances.items()}
    triples = listed(together(INTEGER, INTEGER, INTEGER))
    scale = record(
        ScaleShift,
        equation=INTEGER,
        parameters=("positions", INTEGERS),
        means=FLOATS,
        powers=FLOATS,
    )
    random_slope = record(
        SlopeShift,
        group=("covariance", Codec(lambda found: groups[id(found)], covariances.__getitem__)),
        intercept=INTEGER,
        slope=INTEGER,
        effect=("column", INTEGER),
        mean=NUMBER,
    )
    origin = record(
        OriginShift,
        latent_variable=("dimension", INTEGER),
        slopes=INTEGERS,
        means=FLOATS,
        feedback=("among", triples),
        moving_with_each=("followers", listed(INTEGERS)),
        intercepts=triples,
    )
    return one_of(
        {
            "scale": (ScaleShift, scale),
            "random_slope": (SlopeShift, random_slope),
            "origin": (OriginShift, origin),
        }
    )
