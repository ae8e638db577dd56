"""What a study is, and how one replicate of it is drawn."""

import dataclasses
import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._errors import AssumptionWarning, ConvergenceWarning, DataError, check_count, suggestion
from nonignorable.studies._measures import Cell, Key

#: Round limits, far above any real study, that catch a mistaken argument.
MOST_REPLICATES = 10**8
_MOST_IN_A_CHUNK = 10**6
_LARGEST_SEED = 2**64 - 1
#: Another machine rounds differently, and so its optimisers stop at slightly other points. These allowances for that
#: are judgements.
_ABSOLUTE_TOLERANCE = 1e-5
_RELATIVE_TOLERANCE = 1e-3
#: The hexadecimal digits kept of a hash. File names and random streams depend on it, so it must not change.
_DIGEST_LENGTH = 12


def numerical_error(stored: pd.Series) -> pd.Series:
    """How far a recomputed replicate may be from the stored one, when nothing in it is chaotic."""
    return _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * stored.abs()


@dataclass(frozen=True, kw_only=True)
class Study:
    """A simulation study: named configurations, what to compute on each data set, and how to summarise it."""

    name: str  #: Also the folder of its results. The library's own start with their package's name.
    title: str  #: One line on what it shows.
    seed: int  #: With a configuration's label and a replicate's number, this fixes the random stream.
    replicates: int  #: Data sets per configuration, at full scale.
    configurations: Mapping[str, Mapping[str, Any]]  #: From a label to settings that JSON can hold.
    #: ``replicate(rng, **settings)`` simulates and fits one data set, and returns numbers keyed by
    #: ``(method, target, quantity)``. A fit that failed gives NaN.
    replicate: Callable[..., Mapping[Key, float]]
    #: ``summarise(draws, **settings)`` turns the replicates, a row each, into tuples
    #: ``(method, target, measure, value, mcse, replicates used)``.
    summarise: Callable[..., Iterable[Cell]]
    chunk: int = 250  #: Replicates per stored file, and per parallel task.
    #: From a stored replicate to the differences that ``verify`` allows.
    tolerance: Callable[[pd.Series], pd.Series] = numerical_error

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w.-]*", self.name):
            raise ValueError(f"A study's name is a folder name of letters, digits and hyphens, not {self.name!r}.")
        if not self.configurations:
            raise ValueError(f"The study {self.name!r} has no configurations.")
        check_count("seed", self.seed, 0, _LARGEST_SEED)
        check_count("replicates", self.replicates, 1, MOST_REPLICATES)
        check_count("chunk", self.chunk, 1, _MOST_IN_A_CHUNK)

    def vary(self, name: str, base: str, configurations: Mapping[str, Mapping[str, Any]]) -> "Study":
        """A study of your own: each new configuration is the one labelled ``base`` with some settings changed.

        >>> from nonignorable import studies
        >>> mine = studies.get("visits-main").vary("mine", "case 1, n = 200", {"small": {"n": 50}})
        >>> mine.configurations["small"]["n"]
        50
        """
        if base not in self.configurations:
            raise ValueError(f"{self.name} has no configuration {base!r}. {suggestion(base, self.configurations)}")
        varied = {label: {**self.configurations[base], **changes} for label, changes in configurations.items()}
        return dataclasses.replace(self, name=name, title=f"A variation on {self.name}", configurations=varied)


def design_of(study: Study) -> dict[str, Any]:
    """All that a store must share with a study for their replicates to be mixed, as JSON gives it back."""
    design = {"seed": study.seed, "chunk": study.chunk, "configurations": study.configurations}
    as_json = json.dumps(design, default=lambda value: value.tolist())  # the default is for NumPy's arrays and numbers
    return json.loads(as_json)


def digest(value: Any) -> str:
    """A short hash of a JSON value, the same on every machine."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]


class Attempt(NamedTuple):
    """The outcome of one replicate."""

    record: Mapping[Key, float]  #: its numbers, of which there are none if the model refused its data
    refusal: str | None = None  #: the message of that refusal


def attempt(study: Study, label: str, number: int) -> Attempt:
    """Run one replicate, on a random stream that depends only on the seed, the label and its number."""
    label_as_number = int(digest(label), base=16)
    rng = np.random.default_rng([study.seed, label_as_number, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the replicate reads `converged` instead
        warnings.simplefilter("ignore", AssumptionWarning)  # and `check()`
        try:
            return Attempt(study.replicate(rng, **study.configurations[label]))
        except (DataError, np.linalg.LinAlgError) as error:
            return Attempt({}, refusal=str(error))


def draw(study: Study, label: str, numbers: range) -> pd.DataFrame:
    """The given replicates of one configuration, a row each. One that the model refuses is a row of NaN."""
    records = [attempt(study, label, number).record for number in numbers]
    keys = list(dict.fromkeys(itertools.chain.from_iterable(records)))  # each once, in the order first recorded
    values = np.empty((len(records), len(keys)), dtype=np.float32)
    for row, record in enumerate(records):
        values[row] = [record.get(key, np.nan) for key in keys]
    return draws_frame(values, keys, numbers.start)


def draws_frame(values: np.ndarray, keys: Iterable[Iterable[str]], first: int) -> pd.DataFrame:
    """Replicates as a frame. Stored values are single precision, and so are fresh ones, so the two are equal."""
    columns = pd.MultiIndex.from_tuples([tuple(key) for key in keys], names=["method", "target", "quantity"])
    index = pd.RangeIndex(first, first + len(values), name="replicate")
    return pd.DataFrame(values.astype(float), index=index, columns=columns)
