"""Totals within subjects."""

import numpy as np


def sum_by_subject(values: np.ndarray, subject: np.ndarray, n_subjects: int) -> np.ndarray:
    """Add up the rows of ``values`` that belong to each subject.

    ``subject`` numbers each row's subject from 0, in any order. ``values`` may have any number of further axes. A
    subject without a row gets zeros.

    >>> sum_by_subject(np.array([1.0, 2.0, 4.0]), np.array([2, 0, 2]), 3).tolist()
    [2.0, 0.0, 5.0]
    """
    shape_of_row = values.shape[1:]
    columns = values.reshape(len(values), int(np.prod(shape_of_row)))
    totals = np.empty((n_subjects, columns.shape[1]))
    for k, column in enumerate(columns.T):
        totals[:, k] = np.bincount(subject, weights=column, minlength=n_subjects)
    return totals.reshape(n_subjects, *shape_of_row)
