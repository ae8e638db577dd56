// Whatever the article hides sideways, found without the page's own script. tools/preview.py and the tests share it.
() => {
  const article = document.querySelector(".bd-article");
  const overflow = (box) => getComputedStyle(box).overflowX;
  const describe = (box, hasCue) => ({
    text: (box.querySelector("mjx-assistive-mml") ?? box).textContent.replace(/\s+/g, " ").trim().slice(0, 80),
    is_equation: !!box.closest(".math"),
    is_table: !!box.querySelector("table"),
    has_cue: hasCue,
  });
  const scrolling = [...article.querySelectorAll("*:not(mjx-container *)")]
    .filter((box) => /auto|scroll/.test(overflow(box)) && box.checkVisibility() && box.scrollWidth > box.clientWidth + 2)
    .map((box) => describe(box, !!(box.closest(".math") ?? box).nextElementSibling?.matches(".scroll-cue")));
  // A formula is clipped if it sticks out of a box that does not scroll, or out of the article.
  const isClipped = (math) => {
    const { left, right } = math.getBoundingClientRect();
    for (let box = math.parentElement; box !== article.parentElement; box = box.parentElement) {
      if (getComputedStyle(box).display === "inline" || (overflow(box) === "visible" && box !== article)) continue;
      const edges = box.getBoundingClientRect();
      if (left < edges.left - 2 && box.scrollLeft === 0) return true;
      if (/auto|scroll/.test(overflow(box))) return false;
      if (right > edges.right + 2) return true;
    }
    return false;
  };
  const clipped = [...article.querySelectorAll("mjx-math")].filter((math) => math.checkVisibility() && isClipped(math));
  return [...scrolling, ...clipped.map((math) => describe(math.parentElement, false))];
}
