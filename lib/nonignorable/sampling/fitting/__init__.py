"""From a frame to a result.

1. `model.fit` builds an `Analysis`: the outcome model from `terms` and `families`, and the sampling from `design`,
   `strata`, `summaries` and `selection_model`.
2. `estimation` maximises one of the `likelihoods`, as `corrected` for the sampling, or calls `marginal_fit`. That gives
   a `Solution`, which `fitted` carries to the user's scale.
3. `checks` tests the assumptions, with the help of `remedies`, and `result` and `reporting` present it all.

Apart from these, `planning` compares designs on the samples that `cohorts` draws. These words recur.

row, starts
    A row is one visit. A subject's rows are together, in time order: subject i has those from ``starts[i]`` up to
    ``starts[i + 1]``. "By row and term" gives an array's axes, in order.
selection
    The chapter's referral. It *reads* the outcomes that z depends on, which in the chapter is the first alone.
summary, pattern
    A summary is one number that selection reads, such as ``first(y)`` or ``mean(y)``. A pattern is one set of values
    that the summaries could take: the chapter's "heap" of records.
level, group, stratum
    A level is a value of z (but a *subject's* level is their random intercept). A group is a value of the design's
    ``by``. A stratum is one level within one group, and has one sampling rate.
cuts
    In place of z and its model, a design may cut one summary into intervals, which then serve as the levels.
cell
    Subjects who share the distribution of their pattern, which is then computed only once.
theta, gamma
    The outcome model's parameters (beta, the entries of L, and any noise parameter), and the selection model's.
whitened, ``to_user``
    A search uses terms that are orthogonal, with a mean square of 1. ``to_user`` carries their coefficients back.
lattice, step
    The chapter's grid, on which an integral is a sum, and its spacing.
size, remedy, move
    A test's size is the p-value below which it fails. A remedy is the arguments of ``update`` that repair the fault,
    and a move is how far that shifts a coefficient, in standard errors.
"""
