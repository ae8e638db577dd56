"""Formulas: which columns they use, and their model matrices on fitted and on new rows.

A formula is code. Column names and values never are. On its way to a matrix a formula passes through these files:

1. `tokens` cuts the text into words.
2. `skeleton` sets each *variable*, such as ``age`` or ``log(dose)``, apart from the operators that join terms.
3. `expressions` compiles a variable's code, with the help of `rewriting`.
4. `syntax` has formulaic expand the operators into terms, once `algebra` has found no arithmetic among them.
5. `evaluation` runs each variable on the data, with the functions of `vocabulary` and the operators of `operators`.
6. `terms` has formulaic make the columns of the right side, and `outcomes` gives the left side.
"""

from nonignorable._data.formulas.outcomes import Outcome, fix_outcome, outcome_columns, response
from nonignorable._data.formulas.syntax import columns_in, split_formula
from nonignorable._data.formulas.terms import MOST_TERMS, Terms, history, model_matrix

__all__ = [
    "MOST_TERMS",
    "Outcome",
    "Terms",
    "columns_in",
    "fix_outcome",
    "history",
    "model_matrix",
    "outcome_columns",
    "response",
    "split_formula",
]
