// Turns a page into passages of plain text, and chooses the passage and the sentences that answer a search.
window.bookExcerpts = (() => {
  const parse = (html) => new DOMParser().parseFromString(html, "text/html");
  const tidy = (text) => text.replace(/\s+/g, " ").trim();

  // A formula with structure would be false as a row of letters, so only the simplest are spelt out.
  const spell = (tex) => {
    const greek = (command, name) => {
      const letter = parse(`&${name};`).body.textContent;
      return /^\p{Script=Greek}$/u.test(letter) ? letter : command;
    };
    const text = tex.slice(2, -2)
      .replace(/\\([A-Za-z]+)/g, greek)
      .replace(/_([0-9ijkt])/g, (_, index) => "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₜ"["0123456789ijkt".indexOf(index)]);
    return /[\\{}_^]/.test(text) ? "[formula]" : text;
  };

  const passages = (html) => {
    const article = parse(html).querySelector(".bd-article");
    article.querySelectorAll(".headerlink, .notebook-links, .toctree-wrapper, .still-only").forEach((part) => part.remove());
    article.querySelectorAll("span.math").forEach((math) => (math.textContent = spell(math.textContent)));
    return [...article.querySelectorAll("p:not(tr *), tr, pre, .fold-title, .citation")].map((element) => {
      const section = element.closest("section");
      const term = element.closest("dl.myst > dd")?.previousElementSibling;
      const text = element.cells ? [...element.cells].map((cell) => tidy(cell.textContent)).join(" | ") : element.textContent;
      return {
        element,
        text: term ? `${term.textContent}: ${text}` : text,
        isCode: !!element.closest("pre, .cell_output:not(:has(figure))"),
        heading: tidy(section?.querySelector("h1, h2, h3, h4")?.textContent ?? ""),
        anchor: term?.id || element.closest("dl.py")?.firstElementChild.id || section?.id,
      };
    });
  };

  // `score` counts what a text has of the search. The earliest of equals wins.
  const best = (items, score) => items.reduce((a, b) => (score(b) > score(a) ? b : a), items[0]);
  const choose = (candidates, score) => best(candidates, (passage) =>
    (passage.isCode ? 0.4 : 1) * (score(`${passage.heading}. ${passage.text}`) + score(passage.text)));
  const excerpt = (passage, score) => {
    const pieces = passage.element.matches("pre") ? passage.text.split("\n") : tidy(passage.text).split(/(?<=[.?!]) (?=[A-Z])/);
    const first = pieces.indexOf(best(pieces, score));
    return pieces.slice(first, first + (passage.isCode ? 1 : 2)).join(" ").trim();
  };
  return { passages, choose, excerpt };
})();
