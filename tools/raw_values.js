// The lines of the cells' output that show NaN, or a p-value of zero. tools/preview.py and the tests share it.
() => {
  const isP = (name) => /^p([ _-]?values?)?$/i.test(name.trim());
  const isZero = (value) => /^0(\.0+)?(e\+00)?$/.test(value.trim());
  const found = [];
  for (const table of document.querySelectorAll(".cell_output table")) {
    const names = [...table.querySelectorAll("thead tr")].map((row) =>
      [...row.cells].flatMap((cell) => Array(cell.colSpan).fill(cell.textContent)).reverse());
    for (const row of table.querySelectorAll("tbody tr")) {
      const labels = [...row.querySelectorAll("th")].map((cell) => cell.textContent);
      const values = [...row.querySelectorAll("td")].map((cell) => cell.textContent).reverse();
      const hasZeroP = values.some((value, k) => isZero(value) && [...labels, ...names.map((each) => each[k] ?? "")].some(isP));
      const line = [...labels, ...values.reverse()].join(" ");
      if (hasZeroP || /\bnan\b/i.test(line)) found.push(line);
    }
  }
  const printed = [...document.querySelectorAll(".cell_output pre")].flatMap((block) => block.textContent.split("\n"));
  return [...found, ...printed.filter((line) => /\bnan\b|\bp([ _-]?value)?'?[\s=:]+0\.0+(?![\de])/i.test(line))];
}
