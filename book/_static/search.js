// Sphinx finds the pages. This keeps those that hold a quoted phrase, and shows each section once, with an excerpt.
(() => {
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const remember = (compute, known = new Map()) => (key) => (known.has(key) ? known : known.set(key, compute(key))).get(key);
  const words = remember((text) => splitQuery(text.toLowerCase()));
  // A book opened from a disk may not fetch its pages, and then has no excerpts.
  const read = remember((page) => fetch(`${document.documentElement.dataset.content_root}${page}.html`)
    .then((reply) => reply.text())
    .then(bookExcerpts.passages)
    .catch(() => null));

  const matcher = (plain, phrases, stems) => {
    const stemmer = new Stemmer();
    const has = (text, phrase) => ` ${words(text).join(" ")} `.includes(` ${words(phrase).join(" ")} `);
    const hasStem = (text, stem) =>
      words(text).some((word) => word.includes(stem) || (word[0] === stem[0] && stemmer.stemWord(word) === stem));
    return {
      allows: (text) => phrases.every((phrase) => has(text, phrase)),
      score: remember((text) => [...stems].filter((stem) => hasStem(text, stem)).length + has(text, plain)),
    };
  };

  // What to show for one of Sphinx's results, or null if the page has nothing that a reader would call a match.
  const describe = async ([page, title, anchor, kind], { allows, score }) => {
    if (kind) return allows(title) ? { place: page + anchor, page, anchor, title, text: kind } : null;
    const all = await read(page);
    if (!all?.length) return { place: page + anchor, page, anchor, title };
    const scope = anchor ? all[0].element.ownerDocument.getElementById(anchor.slice(1))?.closest("dl.py, section") : null;
    const inScope = all.filter(({ element }) => !scope || scope.contains(element));
    const passage = bookExcerpts.choose(inScope.filter(({ heading, text }) => allows(`${heading}. ${text}`)), score)
      ?? (scope && allows(title) ? inScope[0] : null);
    if (!passage || (!scope && !score(`${passage.heading}. ${passage.text}`))) return null;
    const pageTitle = all[0].element.ownerDocument.querySelector(".bd-article h1").textContent;
    return {
      place: `${page}#${passage.anchor}`,
      page,
      anchor: anchor && scope?.id === passage.anchor ? anchor : `#${passage.anchor}`,
      title: passage.heading === pageTitle ? pageTitle : `${pageTitle} › ${passage.heading}`,
      text: bookExcerpts.excerpt(passage, score),
      isCode: passage.isCode,
    };
  };

  const show = (hit, highlights) => {
    const item = make("li");
    item.append(make("a", { href: `${hit.page}.html${hit.anchor}`, textContent: hit.title }));
    if (hit.text) {
      const context = item.appendChild(make("p", { className: "context" }));
      context.append(hit.isCode ? make("code", { textContent: hit.text }) : hit.text);
      highlights.forEach((word) => _highlightText(context, word, "highlighted"));
    }
    return item;
  };

  const query = async (typed) => {
    const list = Search.output;
    const phrases = [...typed.matchAll(/["“”]([^"“”]+)["“”]/g)].map((match) => match[1]);
    const parsed = Search._parseQuery(typed.replace(/["“”\s]+/g, " ").trim());
    const [plain, stems, , highlights] = parsed;
    const match = matcher(plain, phrases, stems);
    const seen = new Set();
    for (const result of Search._performSearch(...parsed).reverse()) {
      const hit = await describe(result, match);
      if (list !== Search.output) return;  // the reader has typed on
      if (!hit || seen.has(hit.place)) continue;
      seen.add(hit.place);
      list.append(show(hit, highlights));
    }
    _finishSearch(seen.size);
  };

  // This file loads before Sphinx's, so its listener runs before the one that starts the search.
  document.addEventListener("DOMContentLoaded", () => {
    if (typeof Search === "undefined") return;
    Search.query = query;
    // Among equal matches, a page that teaches comes before one that lists.
    Scorer.score = ([page, , , kind, score]) => score - (!kind && /\/(api|references)$/.test(page) ? 0.5 : 0);
  });
})();
