// On any screen: formulas shrink and wide tables wrap to fit, whatever still scrolls says so, and a figure opens on a tap.
document.addEventListener("DOMContentLoaded", async () => {
  const article = document.querySelector(".bd-article");
  if (!article) return;

  article.addEventListener("click", (event) => {
    if (!event.target.matches("img")) return;
    event.preventDefault();
    const dialog = Object.assign(document.createElement("dialog"), { className: "enlarged" });
    const image = Object.assign(new Image(), { src: event.target.src, alt: event.target.alt });
    dialog.append(Object.assign(document.createElement("button"), { textContent: "Close" }), image);
    dialog.addEventListener("click", () => dialog.close());
    dialog.addEventListener("close", () => dialog.remove());
    document.body.append(dialog);
    dialog.showModal();
  });

  // The theme closes a phone's menu only by leaving the page, and a link to a section does not leave it.
  document.addEventListener("click", (event) => event.target.closest("a[href*='#']")?.closest("dialog")?.close());

  let closed = [];
  addEventListener("beforeprint", () => {
    closed = [...article.querySelectorAll(".fold > details:not([open])")];
    closed.forEach((fold) => (fold.open = true));
  });
  addEventListener("afterprint", () => closed.forEach((fold) => (fold.open = false)));

  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  const smallest = 0.75;  // of the text's size: a subscript's subscript is unreadable below it
  const sentence = 25;  // characters in the average cell, which numbers and names do not reach
  const punctuation = 8;  // px, for the comma that may follow a formula
  const shrink = (formula) => {
    const math = formula.firstElementChild;
    math.style.fontSize = "";
    const share = formula.clientWidth / formula.scrollWidth;
    if (share < 1) math.style.fontSize = `${100 * Math.max(smallest, share - 0.02)}%`;
  };
  // A table of sentences that is too wide becomes a card for each row, with each cell under its column's name.
  const stack = (box) => {
    const names = [...box.querySelectorAll("thead th")];
    const cells = [...box.querySelectorAll("td")];
    const isSentences = cells.reduce((sum, cell) => sum + cell.innerText.length, 0) > sentence * cells.length;
    box.classList.remove("stacked");
    if (!isSentences || box.scrollWidth <= box.clientWidth + 2 || box.querySelector("thead .math")) return;
    cells.forEach((cell) => (cell.dataset.column = names[cell.cellIndex]?.textContent ?? ""));
    box.classList.add("stacked");
  };
  const fade = (box) => box.classList.toggle("more-right", box.scrollWidth - box.clientWidth - box.scrollLeft > 2);
  const mark = (box) => {
    if (box.matches("mjx-container")) shrink(box);
    if (box.matches(".pst-scrollable-table-container")) stack(box);
    if (box.matches(".text_html")) {
      box.classList.remove("wrapped");
      box.classList.toggle("wrapped", box.clientWidth > 500 && box.scrollWidth > box.clientWidth);
    }
    const scrolls = box.scrollWidth - box.clientWidth > 2;
    const holder = box.closest(".math") ?? box;
    const cue = holder.nextElementSibling?.matches(".scroll-cue") ? holder.nextElementSibling : null;
    if (scrolls && !cue) holder.insertAdjacentHTML("afterend", '<span class="scroll-cue">Scroll sideways for the rest →</span>');
    if (!scrolls) cue?.remove();
    if (scrolls) box.tabIndex = 0;
    fade(box);
  };
  // MathJax cannot break a formula in a sentence, so one that is wider than its paragraph takes a line and scrolls.
  const placeFormulas = (paragraph) => {
    const formulas = [...paragraph.querySelectorAll("span.math:has(mjx-math)")];
    const style = getComputedStyle(paragraph);
    const room = paragraph.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
    for (const formula of formulas) {
      const math = formula.querySelector("mjx-math");
      const wasLong = formula.classList.contains("own-line");
      math.style.fontSize = "";
      const isLong = math.getBoundingClientRect().width > room - punctuation;
      formula.classList.toggle("own-line", isLong);
      if (isLong && /^[,.;:]/.test(formula.nextSibling?.data ?? "")) {  // or the next line would start with it
        math.after(formula.nextSibling.splitText(1).previousSibling);
      }
      if (isLong || wasLong) mark(math.parentElement);
    }
  };
  const whenResized = (boxes, act) => {
    const widths = new WeakMap();
    const observer = new ResizeObserver((changes) => requestAnimationFrame(() => changes.forEach(({ target }) => {
      if (target.clientWidth && widths.get(target) !== target.clientWidth) act(target);
      widths.set(target, target.clientWidth);
    })));
    boxes.forEach((box) => observer.observe(box));
  };
  whenResized(article.querySelectorAll("div.math mjx-container, pre, .output.text_html, .pst-scrollable-table-container"), mark);
  // A table's cell grows to hold its formula, and the table scrolls instead.
  whenResized(article.querySelectorAll(":is(p, summary, dt, h1, h2, h3, h4):has(span.math):not(table *)"), placeFormulas);
  article.addEventListener("scroll", (event) => fade(event.target), { capture: true, passive: true });
  requestAnimationFrame(() => requestAnimationFrame(() => article.classList.add("measured")));
});
