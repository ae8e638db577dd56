"""Connects the pages to the glossary, which is a definition list whose entries may each have several names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

PAGE = "book/glossary"
#: Names that also have an everyday sense, as in "conditional probability". Only a writer's {term} links them.
_AMBIGUOUS = {"conditional", "marginal", "weight", "bias", "score", "information", "state", "prior", "chain"}
#: Headings, code, maths, links, the API reference and the bibliography.
_NOT_PROSE = (
    nodes.Titular,
    nodes.thead,
    nodes.term,
    nodes.FixedTextElement,
    nodes.literal,
    nodes.math,
    nodes.reference,
    nodes.citation,
    nodes.Invisible,
    addnodes.desc,
)


@dataclass(frozen=True)
class Term:
    """One thing that the glossary defines, such as "Missing at random (MAR)"."""

    names: tuple[str, ...]
    entry: str  #: the whole heading, which may list other terms too
    anchor: str
    definition: str
    section: str  #: the label of the section that explains it, or empty


def collect(app: Sphinx, doctree: nodes.document) -> None:
    """Give each entry of the glossary an anchor, and keep its terms for the other pages."""
    if app.env.docname != PAGE:
        return
    found = []
    for item in doctree.findall(nodes.definition_list_item):
        heading, body = item[0], item[-1]
        anchor = nodes.make_id("term-" + re.split(r"[(,]", heading.astext())[0])
        heading["ids"].append(anchor)
        definition = " ".join(body.astext().split()).split(" See ")[0]
        labels = [link["reftarget"] for link in body.findall(addnodes.pending_xref) if link["reftype"] == "ref"]
        for term in re.split(r",(?![^(]*\))", heading.astext()):
            names = tuple(name.strip() for name in re.split(r"[(),]", term) if name.strip())
            found.append(Term(names, heading.astext(), anchor, definition, labels[0] if labels else ""))
    app.env.domaindata["std"]["book_terms"] = found


def terms(env: BuildEnvironment) -> list[Term]:
    """All the terms, or none in a build that has no glossary."""
    return env.domaindata["std"].get("book_terms", [])


def find(env: BuildEnvironment, text: str) -> Term | None:
    """The term that has this name or heading, whatever the capitals, the hyphens and the plural."""
    by_name = {_key(name): term for term in reversed(terms(env)) for name in (*term.names, term.entry)}
    return by_name.get(_key(text))


def _key(name: str) -> str:
    return re.sub(r"[\s–-]+", " ", name.lower()).removesuffix("s")


def resolve(app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, text: nodes.Element) -> nodes.Node | None:
    """Resolve a writer's ``{term}``."""
    if node["reftype"] == "term" and (term := find(env, node["reftarget"])):
        return _link(app, node["refdoc"], term, text)
    return None


def _link(app: Sphinx, page: str, term: Term, text: nodes.Node) -> nodes.reference:
    address = f"{app.builder.get_relative_uri(page, PAGE)}#{term.anchor}"
    link = nodes.reference("", "", text, internal=True, refuri=address, classes=["term"], term=term.names[0])
    if "\\" not in term.definition:  # a tooltip cannot show TeX
        link["reftitle"] = term.definition
    return link


def link_first_uses(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Link the first use of each term in a page's prose, unless the writer has linked it by then."""
    names = [name for term in terms(app.env) for name in term.names if _key(name) not in _AMBIGUOUS]
    if page == PAGE or not names:
        return
    # The longest name comes first, so that "inverse intensity weighting" is not taken for "intensity".
    any_name = "|".join(_pattern(name) for name in sorted(names, key=len, reverse=True))
    uses = re.compile(rf"(?<![\w-])(?:{any_name})(?![\w-])")
    linked = set()
    for part in list(_prose(doctree)):
        if isinstance(part, nodes.reference):
            linked.add(part["term"])
            continue
        text, done = str(part), 0
        pieces: list[nodes.Node] = []
        for use in uses.finditer(text):
            term = find(app.env, use[0])
            if term and term.names[0] not in linked:
                linked.add(term.names[0])
                pieces += [nodes.Text(text[done : use.start()]), _link(app, page, term, nodes.Text(use[0]))]
                done = use.end()
        if pieces:
            place = next(k for k, child in enumerate(part.parent.children) if child is part)  # equal texts may precede
            part.parent[place : place + 1] = [*pieces, nodes.Text(text[done:])]


def _pattern(name: str) -> str:
    """An abbreviation must have its capitals, and any other name may have any."""
    words = r"[\s–-]+".join(map(re.escape, re.split(r"[\s–-]+", name.removesuffix("s"))))
    return f"{words}s?" if name.isupper() else f"(?i:{words}s?)"


def _prose(node: nodes.Node) -> Iterator[nodes.Node]:
    """The running text and the links to the glossary, in order. A fold is left out, since a reader may not open it."""
    if isinstance(node, nodes.Text) or (isinstance(node, nodes.reference) and "term" in node):
        yield node
    elif not isinstance(node, _NOT_PROSE) and not {"fold", "toctree-wrapper"} & set(node.get("classes", [])):
        _join_lines(node)
        for child in node.children:
            yield from _prose(child)


def _join_lines(node: nodes.Element) -> None:
    """The parser gives each line of a paragraph its own node, and a name may run over a line's end."""
    for k in reversed(range(1, len(node))):
        if isinstance(node[k - 1], nodes.Text) and isinstance(node[k], nodes.Text):
            node[k - 1 : k + 1] = [nodes.Text(str(node[k - 1]) + str(node[k]))]


def index(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Make a search for a term lead to the section that explains it, by indexing it there as the main entry."""
    labels = app.env.domaindata["std"]["anonlabels"]
    for term in terms(app.env):
        there, anchor = labels.get(term.section, ("", ""))
        if there == page:
            spellings = dict.fromkeys(each for name in term.names for each in (name, name.replace("-", " ")))
            doctree += addnodes.index(entries=[("single", name, anchor, "main", None) for name in spellings])
