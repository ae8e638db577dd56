"""From a frame to a result.

1. `model.fit` checks the call and builds an `Analysis`, with `states` for the tree of states.
2. `estimation` turns that into `units`, with their `inspections` and any `covariate`, and returns a `Fitted`. It holds
   weights and bandwidths. A curve is computed from them when it is asked for.
3. `checks` and `product_checks` hold the curves against the data, such as the raw shares in `bands` of time. `moves`
   measures how much a repair would change.
4. `result` is what the user gets. Its methods call `reporting` for tables, `sensitivity` for lost units, and `plots`.
   `cautions` gathers the warnings of one call.
5. Intervals come from `resampling` and then `uncertainty`. The tests are in `distance_test` and `hypotheses`.

`regression.regress` shares step 1. It goes on to `regression_estimation`, `regression_checks` and `regression_result`,
which predicts with `regression_prediction`.

These words recur.

row, unit, subject
    A row of the frame stands for one unit, or for as many as its count. What the shared code calls a subject is a
    cluster.
by unit, clusters by states
    Shapes: an array with an entry for each unit, and one with a row for each cluster and a column for each state.
point, grid point
    A distinct time of inspection, and one of the equally spaced times at which the curves are computed.
v, u, b, h, g
    As in the chapter: a unit's weight; that weight times the covariate's kernel; and the bandwidths of time, of the
    covariate and of the bootstrap.
``at``, group
    A value of the covariate, and the units selected or reweighted to stand for it. None means the marginal curves.
product, direct
    The two estimators of the chapter's step 4.
pilot
    The direct curves at the wider bandwidth g, from which the wild bootstrap and the score tests take residuals.
heap or wave, gap
    A bunch of inspection times, as in one round of a survey, and a stretch in which next to nobody was inspected.
effective number of clusters
    How many equally weighted clusters an average is worth: one over the sum of their squared shares of its weight.
remedy, move
    A change to the call that repairs a failed check, and how far it shifts the estimates, in standard errors. (The
    chapter's move, from one state to the next, is a *transition* in `states`.)
"""
