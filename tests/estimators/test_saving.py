"""A saved fit comes back whole, in any later release; a bad file is refused and runs nothing."""

import json
import os
import pickle
import random
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skcmp
from skcmp import GeneralCMP, MultivariateProbit
from skcmp import equations as eq
from skcmp._data.vetting import undocumented_part
from skcmp._estimators.saving.file import FORMAT_VERSION, checksum
from skcmp.equations import Linear
from support.assertions import naming
from support.saved_fits import KINDS, differences, fitted, outputs, sample

FIXTURES = sorted((Path(__file__).parent / "saved").glob("version_*/*.json"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def rewrite(path, change):
    """Edit the content as someone would who knows the format, checksum and all."""
    content = json.loads(path.read_text())
    change(content["fit"])
    path.write_text(json.dumps(content | {"sha256": checksum(content["fit"])}))


@pytest.mark.parametrize("kind", KINDS)
def test_all_that_a_fit_holds_comes_back(kind, path):
    """This fails for a field that was added to a fit and not to the file."""
    model = fitted(kind)
    model.save(path)
    loaded = skcmp.load(path)
    state, restored = (dict(sorted(vars(x).items()), random_state=0) for x in (model, loaded))
    assert type(loaded) is type(model)
    assert differences(state, restored) == []
    assert "skcmp_" not in path.read_text()


@pytest.mark.filterwarnings("ignore")
def test_the_same_results_in_a_new_process(tmp_path):
    kinds = ["heckman_two_step", "terms", "multilevel", "choice"]
    for kind in kinds:
        fitted(kind).save(tmp_path / f"{kind}.json")
    script = (
        "import pathlib, pickle, sys, skcmp; from support.saved_fits import outputs;"
        "found = [outputs(skcmp.load(f'{kind}.json')) for kind in sys.argv[1:]];"
        "pathlib.Path('found').write_bytes(pickle.dumps(found))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-W", "ignore", "-c", script, *kinds]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    for kind, found in zip(kinds, pickle.loads((tmp_path / "found").read_bytes()), strict=True):
        predictions, margins, summary = outputs(fitted(kind))
        np.testing.assert_array_equal(found[0], predictions)
        pd.testing.assert_frame_equal(found[1], margins, check_frame_type=False, rtol=1e-8)
        assert found[2] == summary


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", FIXTURES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_file_of_any_version_agrees_with_a_fit_of_today(file):
    loaded, today, rows = skcmp.load(file), fitted(file.stem), sample().head(12)
    assert repr(loaded).startswith(type(today).__name__)
    assert list(loaded.params_.index) == list(today.params_.index)
    np.testing.assert_allclose(loaded.bse_, today.bse_, rtol=0.02)
    old, new = (model.margins(rows, effect="level") for model in (loaded, today))
    np.testing.assert_allclose(old.estimate, new.estimate, atol=2e-3)
    assert "Intercept" in str(loaded.summary())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "equation",
    [
        *(eq.Cloglog("treated ~ z"), eq.OrderedLogit("health ~ x"), eq.Poisson("visits ~ x")),
        *(eq.Gamma("spell ~ x"), eq.StudentT("y ~ x"), eq.MultinomialProbit("wave ~ 1", iia=True)),
        *(eq.Probit("band ~ x"), eq.Linear("hours ~ x", where="hours > 0", truncation=(0, None))),
    ],
    ids=repr,
)
def test_other_types_of_outcome(equation, path):
    model = GeneralCMP([equation]).fit(sample())
    model.save(path)
    assert differences(model._results, skcmp.load(path)._results) == []


def test_there_are_files_of_every_version():
    versions = {json.loads(file.read_text())["format_version"] for file in FIXTURES}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_a_loaded_fit_can_be_tested_against_another_and_fitted_again(path):
    small, large = (MultivariateProbit(f).fit(sample(), "treated") for f in (["z"], ["z", "x"]))
    large.save(path)
    loaded = skcmp.load(path)
    assert loaded.lr_test(small) == large.lr_test(small)
    pd.testing.assert_series_equal(clone(loaded).fit(sample(), "treated").params_, large.params_)


def test_the_file_holds_no_rows(path):
    sizes = []
    for copies in (1, 20):
        model = GeneralCMP([Linear("y ~ bs(x, df=4) + region", where="z > z.min()")])
        model.fit(pd.concat([sample()] * copies, ignore_index=True)).save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


class TestSaving:
    def test_an_estimator_that_is_not_fitted(self, path):
        with pytest.raises(NotFittedError):
            MultivariateProbit().save(path)

    def test_a_type_of_ones_own(self, path):
        class Homemade(Linear):
            pass

        with pytest.raises(ValueError, match=naming("Homemade", "pickle")):
            GeneralCMP([Homemade("y ~ x")]).fit(sample()).save(path)
        assert not path.exists()

    @pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
    def test_a_failure_leaves_the_old_file_whole(self, path, monkeypatch, failure):
        def fail(descriptor):
            raise failure

        path.write_text("old")
        monkeypatch.setattr(os, "fsync", fail)
        with pytest.raises(failure):
            fitted("choice").save(path)
        assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


class TestBadFiles:
    @pytest.mark.parametrize(
        ("change", "words"),
        [
            (lambda text: text[: len(text) // 2], ["cut short"]),
            (lambda text: "", ["JSON"]),
            (lambda text: "[1, 2]", ["not a fit"]),
            (lambda text: text.replace('"format_version": 1', '"format_version": 99'), ["newer"]),
            (lambda text: text.replace("200.0", "201.0"), ["damaged", "checksum"]),
        ],
    )
    def test_the_error_says_what_is_wrong(self, path, change, words):
        fitted("choice").save(path)
        path.write_text(change(path.read_text()))
        with pytest.raises(ValueError, match=naming("fit.json", *words)):
            skcmp.load(path)

    def test_other_spacing_and_line_endings_are_no_damage(self, path):
        fitted("terms").save(path)
        text = json.dumps(json.loads(path.read_text()), indent=2, ensure_ascii=False)
        path.write_text(text, encoding="utf-8-sig", newline="\r\n")
        assert skcmp.load(path).params_.equals(fitted("terms").params_)

    def test_nonsense_under_a_right_checksum_fails_only_with_a_value_error(self, path):
        generator, refused = random.Random(0), 0

        def spoil(part):
            key = generator.choice(list(part) if isinstance(part, dict) else range(len(part)))
            if isinstance(part[key], dict | list) and part[key] and generator.random() < 0.8:
                return spoil(part[key])
            part[key] = generator.choice([None, -1, 1e300, "x", [], {}, [[0]], {"type": "exit"}])

        for _ in range(25):
            fitted("regimes").save(path)
            rewrite(path, spoil)
            try:
                with warnings.catch_warnings(action="ignore"):
                    skcmp.load(path)
            except ValueError as error:
                refused += "fit.json" in str(error)
        assert refused > 12


class TestStrangersFormulas:
    @pytest.mark.parametrize("place", ["formula", "where", "scale", "features"])
    def test_code_is_refused_and_even_when_trusted_is_not_run_by_loading(self, path, place):
        mark = path.with_name("mark")
        term = f"I(x + open({str(mark)!r}, 'w').write(''))"
        if place == "features":
            model = MultivariateProbit(term).fit(sample(), "treated")
        else:
            texts = {"formula": f"y ~ {term}", "where": f"{term} > -1", "scale": term}
            model = GeneralCMP([Linear(**{"formula": "y ~ z", place: texts[place]})]).fit(sample())
        model.save(path)
        mark.unlink()
        with pytest.raises(ValueError, match=naming("open", "trusted=True")):
            skcmp.load(path)
        loaded = skcmp.load(path, trusted=True)
        np.testing.assert_array_equal(loaded.predict(sample()), model.predict(sample()))
        assert not mark.exists()

    def test_an_option_that_was_set_after_the_fit_is_checked_too(self, path):
        model = MultivariateProbit(["z"]).fit(sample(), "treated")
        model.set_params(features={"treated": "I(z + eval('1'))"}).save(path)
        with pytest.raises(ValueError, match="trusted"):
            skcmp.load(path)

    @pytest.mark.parametrize(
        "text",
        [
            *("__import__('os')", "np.load('a')", "x.to_pickle('a')", "x.__class__()"),
            *("(lambda: 1)()", "f'{print(1)}'", "(np.f2py.os).replace('a', 'b')", "x.apply(print)"),
            *("[print(x) for x in x]", "(x := print(1))", "x.mean().tofile('a')", "'' + print('"),
            "x == 'skcmp_0_'",
        ],
    )
    def test_what_is_not_documented(self, text):
        columns = ["x", "np.f2py.os", "x.__class__"]
        assert undocumented_part(f"I({text})", False, columns) is not None
        assert undocumented_part(f"{text} > 0", True, columns) is not None

    def test_a_file_cannot_name_a_function_to_apply(self, path):
        def change(fit):
            factor = fit["model"]["equations"][0]["latent_variables"][0]["design"]["factors"][0]
            factor["computation"]["call"]["function"] = "eval"

        fitted("terms").save(path)
        rewrite(path, change)
        with pytest.raises(ValueError, match=naming("eval", "not known")):
            skcmp.load(path, trusted=True)
