"""From a frame to a result.

1. `model.fit` checks the call and builds an `Analysis`, with `tables`, `formulas` and `origin`.
2. `estimation` maximises its likelihood, which is a `kernel` made from `terms`, and returns a `Fitted`. `em` is the
   paper's algorithm. `identification` and `separation` find what the data do not determine.
3. `reporting` gives the parameters on the user's scale, and `resampling` is the bootstrap.
4. `checks` holds the fit against the data, with `data_checks`, `marker_checks`, `survival_checks` and `score_tests`.
   `remedies` proposes a repair for a failure, and `moves` measures how much it would change.
5. `result` is what the user gets. Its methods call `prediction` and `forecasts` for risks and paths, `landmarks` and
   `accuracy` to judge those, `predictors` for contrasts, `residuals`, `sensitivity`, and `plots` with `observed`.

These words recur.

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
association
    A marker's coefficient in the survival model: the chapter's beta_x, or that of a path's slope or area.
remedy, move
    A change to the call that repairs a failed check, and how far it shifts the estimates, in standard errors.
state
    An axis of a forecast: first being free of events, and then having had each cause.
who
    By row or by node, the subject's number from 0.
"""
