const MOST_SHOWN = 300;
const DIGITS = { capacity_ah: 2, soh_pct: 1 };
const rows = JSON.parse(document.getElementById("rows").textContent);
const texts = rows.map((row) => Object.values(row).join(" ").toLowerCase());
const columns = [...document.querySelectorAll("#modules th")].map((heading) => heading.dataset.column);
const tiles = [...document.querySelectorAll(".tiles button")];
const search = document.getElementById("search");
let chosen = null;

function show() {
  const words = search.value.toLowerCase().split(/\s+/);
  const inTile = (row) => !chosen || (row[chosen.dataset.column] ?? "").includes(chosen.dataset.value);
  const found = rows.filter((row, at) => inTile(row) && words.every((word) => texts[at].includes(word)));
  const body = document.querySelector("#modules tbody");
  body.replaceChildren();
  for (const row of found.slice(0, MOST_SHOWN)) {
    const line = body.insertRow();
    for (const name of columns) {
      const cell = line.insertCell();
      cell.textContent = (name in DIGITS ? row[name]?.toFixed(DIGITS[name]) : row[name]) ?? "";
      if (name in DIGITS) cell.className = "number";
    }
  }
  const cut = found.length > MOST_SHOWN ? `. The first ${MOST_SHOWN} are shown, and stock.csv has all.` : "";
  document.getElementById("found").textContent = `${found.length} of ${rows.length}${cut}`;
}

for (const tile of tiles) {
  tile.addEventListener("click", () => {
    chosen = chosen === tile ? null : tile;
    for (const each of tiles) each.setAttribute("aria-pressed", each === chosen);
    show();
  });
}
search.addEventListener("input", show);
show();
