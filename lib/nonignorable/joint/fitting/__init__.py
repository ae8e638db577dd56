"""From a frame to a result.

`model.fit` builds an `Analysis`, `estimation` turns it into a `Fitted`, and `result` reports that. These words recur.

kernel
    One sample's log-likelihood and score: see `kernel`. ``single`` has the paper's, and ``general`` every other.
rule
    The nodes and weights of the two integrals, over time and over the random effects (the chapter's step 4).
theta, the working scale, ``back``
    The search's parameters, for which the data are centred and scaled. A matrix ``back`` undoes that.
part, term, label, place
    A label (part, term) names a row of ``tidy()``, and a place is a position in theta or among those rows.
origin, elapsed
    The time at which the survival model starts, and times that are counted from it: see `origin`.
naive
    A shortcut that takes the readings as exact, and has no model of the marker.
level
    A baseline has one if it can absorb a constant factor, as an intercept does.
who
    By row or by node, the subject's number from 0.
"""
