"""Turns a page's MyST into Markdown that JupyterLab renders."""

import ast
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import glossary
from myst_parser.parsers.options import options_to_items
from sphinx.application import Sphinx
from sphinx.directives.code import LiteralIncludeReader
from sphinx.util import docname_join

_DIRECTIVE = re.compile(r"^(`{3,}|:{3,})\{([\w-]+)\} *(.*)\n((?::[\w-]+:.*\n)*)((?s:.*?))^\1 *$", re.MULTILINE)
_ROLE = re.compile(r"\{([a-z:]+)\}`([^`]+)`")
_EQUATION = re.compile(r"\s*\$\$ *\(([\w:-]+)\) *$", re.MULTILINE)


class UnknownMarkupError(ValueError):
    """The page uses MyST that has no plain form here."""


@dataclass
class Converter:
    """Converts the Markdown cells of one page, in order."""

    app: Sphinx
    page: str
    glued: Mapping[str, str]  #: the repr of each quoted value
    address: str  #: of this version of the book, or empty if it is not known
    exercises: int = 0  #: how many have been converted

    def convert(self, text: str) -> str:
        """One cell."""
        text = re.sub(r"^\([\w-]+\)=\n", "", text, flags=re.MULTILINE)
        text = _EQUATION.sub(lambda match: f" \\tag{{{self._equation(match[1])[1]}}}\n$$", text)
        text = _ROLE.sub(lambda match: self._role(match[1], " ".join(match[2].split())), text)
        return _DIRECTIVE.sub(self._directive, text).strip()

    def _equation(self, label: str) -> tuple[str, int]:
        """Its page, and its number there. A page that is built alone does not know the other pages' equations."""
        return self.app.env.domaindata["math"]["objects"][label]

    def _directive(self, match: re.Match[str]) -> str:
        name, argument = match[2], match[3].strip()
        options = dict(options_to_items(re.sub(r"^:", "", match[4], flags=re.MULTILINE))[0])
        body = _DIRECTIVE.sub(self._directive, match[5]).strip()
        if name == "literalinclude":
            path = self.app.env.relfn2path(argument, self.page)[1]
            options.pop("dedent", None)
            return f"```python\n{textwrap.dedent(LiteralIncludeReader(path, options, self.app.config).read()[0])}```"
        if name in ("exercise", "exercise-start"):
            self.exercises += 1
            heading = f"Exercise {self.exercises}. {argument}".strip()
            return f"**{heading}**\n\n{body}"
        if name == "solution":
            return _folded("Solution", body)
        if name == "solution-start":
            return f"**Solution.** {body}"
        if name in ("exercise-end", "solution-end"):
            return ""
        if name == "admonition" and "dropdown" in options.get("class", ""):
            return _folded(argument, body)
        if name == "admonition":
            return _quoted(argument, body)
        if name in ("note", "tip", "important", "warning"):
            return _quoted(name.title(), f"{argument} {body}".strip())
        raise UnknownMarkupError(f"the directive {name!r}")

    def _role(self, name: str, content: str) -> str:
        titled = re.fullmatch(r"(.*?) *<(.+)>", content)
        title, target = titled.groups() if titled else ("", content)
        if name == "glue:text":
            key, _, spec = content.partition(":")
            return format(ast.literal_eval(self.glued[key]), spec)
        if name in ("cite:t", "cite:p"):
            works = [self._work(key.strip()) for key in content.split(",")]
            if name == "cite:t":
                return ", ".join(f"{authors} ({year})" for authors, year in works)
            return "(" + "; ".join(f"{authors}, {year}" for authors, year in works) + ")"
        if name == "eq":
            page, number = self._equation(target)
            return f"({number})" if page == self.page else f"({number}) of {self._role('doc', '/' + page)}"
        if name == "term":
            term = glossary.find(self.app.env, target)
            return self._link(title or target, glossary.PAGE, term.anchor) if term and self.address else title or target
        if name == "doc":
            page = docname_join(self.page, target)
            return self._link(
                title or (self.app.env.titles[page].astext() if page in self.app.env.titles else target), page
            )
        if name in ("ref", "numref"):
            page, anchor, heading = self.app.env.domaindata["std"]["labels"].get(target, ("", "", target))
            return self._link(title or self._numbered(page, anchor, name) or heading, page, anchor)
        if name == "download":
            name = f"`{target.removeprefix('../lib/')}`"
            _pages, copy = self.app.env.dlfiles[self.app.env.relfn2path(target, self.page)[0]]
            return f"[{name}]({self.address}/_downloads/{copy})" if self.address else name
        if name.startswith("py:"):
            return f"`{title or (target.rpartition('.')[2] if target.startswith('~') else target)}`"
        raise UnknownMarkupError(f"the role {name!r}")

    def _numbered(self, page: str, anchor: str, role: str) -> str:
        """What the page calls an exercise or, with ``numref``, a figure. Anything else has no number."""
        numbers = self.app.env.toc_fignumbers.get(page, {})
        if anchor in numbers.get("exercise", {}):
            return f"Exercise {numbers['exercise'][anchor][0]}"
        if role == "numref" and anchor in numbers.get("figure", {}):
            return f"Fig. {numbers['figure'][anchor][0]}"
        return ""

    def caption(self, text: str, label: str) -> str:
        """A figure's caption, under the number that it has on the page."""
        return f"**{self._numbered(self.page, label, 'numref') or 'Figure'}.** {self.convert(text)}"

    def _link(self, text: str, page: str, anchor: str = "") -> str:
        return f"[{text}]({self.address}/{page}.html#{anchor})" if self.address else f"*{text}*"

    def _work(self, key: str) -> tuple[str, str]:
        entry = self.app.env.domaindata["cite"]["bibdata"].data.entries[key]
        names = [
            re.sub(r"\\.|[{}]", "", " ".join(person.prelast_names + person.last_names))
            for person in entry.persons["author"]
        ]
        return f"{names[0]} et al." if len(names) > 2 else " and ".join(names), entry.fields["year"]


def _folded(title: str, body: str) -> str:
    title = re.sub(r"`([^`]+)`", r"<code>\1</code>", title)  # Markdown is not read inside a tag
    return f"<details><summary>{title}</summary>\n\n{body}\n\n</details>"


def _quoted(title: str, body: str) -> str:
    return textwrap.indent(f"**{title}**\n\n{body}", "> ", lambda _line: True)
