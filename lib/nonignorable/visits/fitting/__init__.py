"""From a frame to a result. The data pass through the files in this order.

1. `model` has ``fit``. `options` checks the arguments, and `history_formula` reads ``intensity`` and ``leaving``.
2. `frame`, or `entry` under ``entry=``, checks the rows. They become a `timeline` of who was seen when, and a `sample`
   of the visits with an outcome. `history` evaluates the terms h, with `booking`. `analysis` holds all of that.
3. `estimation` gets the `weights`, from `visit_model` (with `tilt` and `count_strata`) and `leaving_model`, which both
   use `cox`. It then solves for the quantiles or the mean, in `targets`. `uncertainty` adds the standard errors.
4. `checks` runs the four files named ``*_checks``. They use the tests in `omissions`, and try remedies with `moves`.
5. `result` reports, by way of `report`, `plots`, `balance`, `process` and `sensitivity`.

These words recur.

row
    A row of the timeline: a subject's entry or a later visit, in order of subject and time. "By row" describes an array
    with a value for each. "By row of the sample" is for only the visits that have an outcome.
follow-up visit
    Any row but a subject's first. These are the visits that are modelled and weighted.
wait, interval
    A wait runs from a row to the subject's next visit, or to the end of follow-up. An interval is a wait or a piece
    of one, over which the terms h are constant.
model of the history
    The visit model, or the model of leaving. Both are Cox models, whose event is a visit or dropping out.
level
    One of the fitted quantiles tau. A fit of the mean has a single level.
whitened, the solver's scale, ``back``
    Terms are recombined to be orthogonal and of equal size. The matrix ``back`` takes their coefficients to the user's.
``v``, ``b``, ``counts``
    The weights; the outcome's coefficients on the solver's scale, as levels by terms; and how often the bootstrap drew
    each subject, as resamples by subjects. "A by B" is the shape of an array.
remedy, move
    The arguments of ``fit`` that would repair a failed check, and how many standard errors they shift an estimate.
"""
