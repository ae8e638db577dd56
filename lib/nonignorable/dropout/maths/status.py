"""Observed, gap or dropout: the status of each scheduled visit, and the indicators that its likelihood needs.

Section 2.3 of Yuan and Yin (2010), Biometrics 66:105. A *gap* is a visit that was missed by a subject who had not left.
The *dropout* is the first visit after they left. At any later visit they are *gone*, which is written as a dash and is
not in the likelihood.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

>>> status = classify(np.array([[1, 1, 1, 1], [1, 0, 1, 1], [1, 1, 0, 0]], dtype=bool))
>>> ["".join(LETTERS[code] for code in row) for row in status]
['OOOO', 'OIOO', 'OOD-']
>>> events, at_risk = tally(status)
>>> at_risk.sum(axis=2).tolist()  # visits after the first, and those at which dropout was possible
[[3, 3, 2], [3, 2, 2]]
"""

import numpy as np

OBSERVED, GAP, DROPOUT, GONE = range(4)
LETTERS = "OID-"  # the paper's I is for "intermittent"


def classify(seen: np.ndarray, dropout: np.ndarray | None = None) -> np.ndarray:
    """The statuses, from a table of subjects by visits that says which were attended.

    ``dropout`` numbers the visit at which each subject left, from 0, and is past the last for one who stayed.
    By default it is the visit after the last one attended. If it is given, ``seen`` is not read from that visit on.
    """
    visit = np.arange(seen.shape[1])
    if dropout is None:
        next_visit = np.where(seen, visit + 1, 0)
        dropout = next_visit.max(axis=1)
    visits_since_leaving = visit - dropout[:, None]
    conditions = [visits_since_leaving > 0, visits_since_leaving == 0, seen]
    return np.select(conditions, [GONE, DROPOUT, OBSERVED], default=GAP)


def tally(status: np.ndarray, renormalise: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Whether each kind of missed visit happened, and whether it could have.

    Both arrays are true or false, with the shape (2, subjects, visits after the first). Gaps come first, and then
    dropouts.

    With ``renormalise`` nobody can drop out straight after a gap. That is the chapter's exception, and the default
    ``after_gap`` of ``fit``. Such a visit is at risk of a gap only, so its chances have two terms in their denominator
    and not three. The caller must refuse any dropout that breaks this rule, since it would be an event that was not at
    risk.
    """
    previous = status[:, :-1]
    now = status[:, 1:]
    could_miss = now != GONE
    could_leave = could_miss & (previous != GAP) if renormalise else could_miss
    return np.array([now == GAP, now == DROPOUT]), np.array([could_miss, could_leave])
