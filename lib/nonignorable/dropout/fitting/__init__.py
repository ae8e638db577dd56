"""From a frame to a result.

For ``fit``, the data pass through these files in turn.

1. `model` checks the call and builds an `Analysis`. `attendance` says who was seen at which scheduled visit.
2. `estimation` makes a rough fit (`pilot`), and builds the sampler's model with `missingness` and `priors`.
3. `posterior` runs the chains of `samplers`, and `scaling` takes their draws back to the user's units.
4. `checks` holds the fit against the data, with `trend`, `working`, `omitted`, `endings` and `moves`.
5. `result` reports it, with `report`, `plots`, `population`, `predictive` and `validation`.

``mmrm`` has `repeated`, the files named after it, and `satterthwaite`. Both results get ``impute`` and ``sweep`` from
`sensitivity`, which fills in the missed outcomes with `completion` and compares two groups with `contrast`. For
``fit``, `lines` draws those outcomes, and `spreads` tests whether the groups need their own spreads. `describe` counts
the patterns of missed visits, and needs no fit. These words recur.

row, seen, visit
    A row is one of the user's, after sorting by subject and time. Those with an outcome are ``seen``. A visit is a
    place in the schedule, whether or not the subject came. Rows, visits and subjects are all numbered from 0.
kind
    Of missed visit: a gap or a dropout.
cell
    A run of one subject's visits that have the same chances of being missed, and that the sampler counts together.
grid
    A frame with a row for every scheduled visit of each subject in turn.
pilot
    A rough fit by least squares, which sets the units of the sampler and of the default priors.
the sampler's scale, ``back``
    The sampler sees standardised terms and outcomes. A matrix ``back`` takes its values to the user's scale.
theta, part
    The sampler's theta is the chapter's beta and then its gamma. A part is one block of it, such as "gap".
central
    The posterior for the median or the mean, from which the checks and imputations read the subjects' own lines.
sweep, draw, snapshot
    A sweep updates all of a chain's unknowns, and a draw keeps the parameters after every so many. A snapshot is
    rarer, and works out each subject's scores too. (The method ``sweep`` is another thing: it tries many shifts.)
remedy, move
    A remedy is the change of options that repairs a failed check. Its move is the largest shift that it causes in a
    coefficient, in standard errors.
"""
