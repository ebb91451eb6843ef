"""Public data sets that ship with the package. `data/NOTICE` gives their origin and licence."""

from importlib.resources import files

import pandas as pd


def load_mroz() -> pd.DataFrame:
    """Load the work and wages of 753 married women in 1975.

    Wages are seen only for the 428 women who worked, and hours are 0 for the rest: the
    textbook data for selection models and tobits.

    Returns
    -------
    DataFrame of shape (753, 22)
        One row for each woman, with these columns:

        - ``inlf``: 1 if in the labour force.
        - ``hours``: hours worked in the year.
        - ``wage``, ``lwage``: hourly wage estimated from earnings, and its logarithm. Both
          are missing where ``inlf`` is 0.
        - ``repwage``: wage reported at the interview in 1976.
        - ``kidslt6``, ``kidsge6``: children under 6, and from 6 to 18.
        - ``age``, ``educ``, ``exper``, ``expersq``: years of age, schooling and work
          experience, and the square of experience.
        - ``hushrs``, ``husage``, ``huseduc``, ``huswage``: the husband's hours, age, schooling
          and hourly wage.
        - ``motheduc``, ``fatheduc``: her parents' years of schooling.
        - ``faminc``, ``nwifeinc``: family income, and that less her earnings in thousands.
        - ``mtr``: her federal marginal tax rate.
        - ``unem``, ``city``: the county's unemployment rate, and 1 in a metropolitan area.

    References
    ----------
    Mroz, T. A. (1987). The sensitivity of an empirical model of married women's hours of work
    to economic and statistical assumptions. Econometrica 55, 765-799. Distributed as ``mroz``
    with Wooldridge's *Introductory Econometrics*.

    Examples
    --------
    >>> from skcmp.datasets import load_mroz
    >>> int(load_mroz()["wage"].count())
    428
    """
    return _read("mroz")


def load_botswana() -> pd.DataFrame:
    """Load the household assets of 4,361 women in Botswana in 1988.

    Four correlated binary outcomes, for a multivariate probit. Six rows lack one or more of
    them; the other columns are complete.

    Returns
    -------
    DataFrame of shape (4361, 8)
        One row for each woman, with these columns:

        - ``electric``, ``radio``, ``tv``, ``bicycle``: 1 if she has electricity, a radio, a
          television, a bicycle.
        - ``age``, ``educ``: years of age and of education.
        - ``urban``: 1 if she lives in an urban area.
        - ``children``: number of living children.

    References
    ----------
    Botswana's 1988 Demographic and Health Survey, obtained by James Heakins. Distributed as
    ``fertil2`` with Wooldridge's *Introductory Econometrics*.

    Examples
    --------
    >>> from skcmp.datasets import load_botswana
    >>> load_botswana().shape
    (4361, 8)
    """
    return _read("botswana")


def load_catholic() -> pd.DataFrame:
    """Load the test scores and graduation of 7,430 pupils, some in Catholic high schools.

    Attending a Catholic school is an endogenous binary treatment, and having a Catholic parent
    is the instrument that the study examines.

    Returns
    -------
    DataFrame of shape (7430, 12)
        One row for each pupil, with these columns:

        - ``read12``, ``math12``: standardised reading and mathematics scores.
        - ``hsgrad``: 1 if graduated from high school by 1994. Missing on 1,460 rows.
        - ``cathhs``: 1 if attended a Catholic high school.
        - ``parcath``: 1 if a parent reports being Catholic.
        - ``female``, ``asian``, ``hispan``, ``black``: 1 if female, Asian, Hispanic, black.
        - ``motheduc``, ``fatheduc``: the parents' years of education.
        - ``lfaminc``: logarithm of family income.

    References
    ----------
    Altonji, J. G., Elder, T. E. and Taber, C. R. (2005). An evaluation of instrumental variable
    strategies for estimating the effects of Catholic schooling. Journal of Human Resources 40,
    791-821. Distributed as ``catholic`` with Wooldridge's *Introductory Econometrics*.

    Examples
    --------
    >>> from skcmp.datasets import load_catholic
    >>> int(load_catholic()["cathhs"].sum())
    452
    """
    return _read("catholic")


def _read(name: str) -> pd.DataFrame:
    with (files("skcmp.datasets") / "data" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")
