"""The library's own studies: the ``STUDIES`` of each paper's package."""

from collections.abc import Iterable

from nonignorable._errors import suggestion
from nonignorable._paths import paper_module, papers
from nonignorable.studies._study import Study


def names() -> list[str]:
    """The names of the library's studies.

    >>> from nonignorable import studies
    >>> "visits-main" in studies.names()
    True
    """
    all_names = []
    for paper in papers():
        all_names += [study.name for study in _studies_of(paper)]
    return all_names


def get(name: str | Study) -> Study:
    """The study of that name. A `Study` is returned as it is.

    >>> from nonignorable import studies
    >>> studies.get("visits-main").replicates
    1000
    """
    if isinstance(name, Study):
        return name
    paper = paper_of(name)
    if paper in papers():  # only that paper's package need be imported
        for study in _studies_of(paper):
            if study.name == name:
                return study
    raise ValueError(f"There is no study {name!r}. {suggestion(name, names())}")


def paper_of(name: str) -> str:
    """The package that one of the library's studies belongs to. A study's name starts with it."""
    paper, _, _ = name.partition("-")
    return paper


def _studies_of(paper: str) -> Iterable[Study]:
    return paper_module(paper, "studies").STUDIES
