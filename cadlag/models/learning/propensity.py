"""The chance of a treatment given the covariates, out of fold."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from cadlag.data.columns import Array, column_name
from cadlag.errors import ConvergenceWarning, DataError
from cadlag.models.learning.folding import Folds
from cadlag.models.learning.pasts import covariates_of
from cadlag.models.learning.scikit import Scikit
from cadlag.models.means import Mean
from cadlag.models.regression.base import as_formula
from cadlag.models.regression.terms import Terms


def require_propensity(model: Any) -> Any:
    if isinstance(model, str):
        return as_formula(model)
    if not isinstance(model, Scikit) or not hasattr(model.estimator, "predict_proba"):
        raise TypeError(
            f'The propensity is a formula such as "age + sex", or a Scikit with a classifier. Got {model!r}.'
        )
    return model


def propensities(folds: Folds, model: Any, treatment: Hashable, is_treated: Array) -> Array:
    history = folds.history
    terms, columns = Terms.learnt(getattr(model, "formula", model), history, absorbed=True)
    known = covariates_of(history).keys() - {treatment}
    for name in (x for x in terms.variables if column_name(history._columns, x) not in known):
        raise DataError(f"Column {name!r} is not known before the treatment, so it cannot predict it. Take it out.")
    design, found = np.column_stack([np.zeros((len(history), 0)), *columns.values()]), np.empty(len(history))
    for k, chances in enumerate(folds.run(partial(_one_fold, folds, model, design, is_treated))):
        found[folds.rows(k)] = chances
    return found


def _one_fold(folds: Folds, model: Any, design: Array, is_treated: Array, k: int) -> Array:
    held = folds.rows(k)
    rows, target = np.delete(design, held, axis=0), np.delete(is_treated, held)
    if target.all() or not target.any():
        raise DataError("The training folds have only one treatment. Each needs subjects in several folds.")
    if isinstance(model, Scikit):
        return np.asarray(model._seeded(folds.seed(k))._clone().fit(rows, target).predict_proba(design[held])[:, 1])
    rows, new = (np.column_stack([np.ones(len(x)), x - rows.mean(axis=0)]) for x in (rows, design[held]))
    mean = Mean.of(1.0 * target, rows, np.ones(len(rows)), "logistic")
    if not mean.is_finite:
        warnings.warn("The covariates tell some subjects' treatment for certain.", ConvergenceWarning, stacklevel=2)
    return mean(new)
