"""Numbers each page's exercises from 1, as its notebook does, and titles them and their solutions."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx_exercise.nodes import exercise_enumerable_node, solution_node


def renumber(app: Sphinx, env: BuildEnvironment) -> list[str]:
    """Replace Sphinx's numbers, which run through the whole book. No further page needs writing for it."""
    for numbers in env.toc_fignumbers.values():
        numbers["exercise"] = {anchor: (k,) for k, anchor in enumerate(numbers.get("exercise", {}), start=1)}
    return []


def retitle(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Drop the brackets round a title, which has its grade in brackets, and the link from a solution's title."""
    numbers = app.env.toc_fignumbers.get(page, {}).get("exercise", {})
    for exercise in doctree.findall(exercise_enumerable_node):
        if title := exercise[0].children[1:-1]:
            exercise[0][:] = [nodes.inline("", "", *title, classes=["exercise-name"])]
    for solution in doctree.findall(solution_node):
        number = numbers.get(solution["target_label"])
        solution[0] = nodes.title("", f"Solution to Exercise {number[0]}" if number else "Solution")
