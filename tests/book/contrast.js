// The visible text of the page whose contrast with what lies behind it is under `least`, by WCAG's formula.
(least) => {
  const channels = (colour) => colour.match(/[\d.]+/g).map(Number);
  const behind = (element) => {
    if (!element) return [255, 255, 255];
    const [r, g, b, alpha = 1] = channels(getComputedStyle(element).backgroundColor);
    if (alpha === 1) return [r, g, b];
    return behind(element.parentElement).map((under, k) => alpha * [r, g, b][k] + (1 - alpha) * under);
  };
  const linear = (value) => (value <= 10 ? value / 255 / 12.92 : ((value / 255 + 0.055) / 1.055) ** 2.4);
  const light = ([r, g, b]) => 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05;
  const hasText = (element) => [...element.childNodes].some((node) => node.nodeType === 3 && node.data.trim());
  return [...document.querySelectorAll("body *:not(.sr-only, .visually-hidden, mjx-assistive-mml *)")]
    .filter((element) => hasText(element) && element.checkVisibility({ visibilityProperty: true }))
    .filter((element) => {
      const ratio = light(channels(getComputedStyle(element).color)) / light(behind(element));
      return Math.max(ratio, 1 / ratio) < least;
    })
    .map((element) => element.outerHTML.slice(0, 120));
}
