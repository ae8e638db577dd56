"""What a fit says of its likelihood, so that `nonignorable.compare` can tell which fits may be compared."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Likelihood:
    """What a fit's log-likelihood is the likelihood of, and what tells whether one model lies within another."""

    kind: str  #: in words, such as "the joint likelihood of the marker and survival". Only equal kinds are compared
    #: All that the likelihood gives a chance to, on a unique index of ids, or of ids and times. Any order will do.
    observed: pd.DataFrame
    size: int  #: the sample size in BIC
    #: Each linear part's model matrix, on an index that means the same in any fit. The part "random" is the one whose
    #: extra columns put a variance on its boundary.
    spans: Mapping[str, pd.DataFrame]
    form: Hashable = None  #: whatever else two models must share to be nested, such as a link
    offsets: Mapping[str, pd.Series] = field(default_factory=dict)  #: of the spans, where they have one
