const detail = byId("detail");

// The inverse of `_packed` in batch.py.
function unpack(text, count) {
  const values = new Float32Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  const length = values.length / count;
  return Array.from({length: count}, (_, index) => Array.from(values.subarray(index * length, (index + 1) * length)));
}

function smallLayout(title, x, y) {
  return {title: {text: title}, margin: {l: 48, r: 8, t: 34, b: 42}, xaxis: {title: {text: x}}, yaxis: {title: {text: y}}};
}

function dischargeFigure(points) {
  const [x, y] = unpack(points, 2);
  const data = [{x, y, mode: "lines", hovertemplate: "%{x:.4~r} Ah, %{y:.3f} V<extra></extra>"}];
  return {data, layout: smallLayout("Discharge curve", "Charge removed (Ah)", "Voltage (V)")};
}

// The leads' inductive tail can be many times the size of the arcs. Then the first view is of the arcs.
function arcsView({x, y}) {
  const real = x.filter((_, index) => y[index] > 0);
  if (real.length < 5) return null;
  const [left, right, top] = [Math.min(...real), Math.max(...real), Math.max(...y)];
  const size = Math.max(right - left, top);
  return Math.min(...y) < -size ? [[left - 0.2 * size, right + 0.1 * size], [-0.4 * size, top + 0.1 * size]] : null;
}

function nyquistFigure(points) {
  const [hertz, real, imaginary, fitReal, fitImaginary] = unpack(points, 5);
  const order = hertz.map((_, index) => index).sort((a, b) => hertz[a] - hertz[b]);
  const scaled = (values, factor) => order.map((index) => values[index] * factor);
  const hover = {customdata: scaled(hertz, 1), hovertemplate: "%{customdata:.3~r} Hz<br>%{x:.4~r}, %{y:.4~r} mΩ"};
  const data = [
    {name: "Measured", x: scaled(real, 1e3), y: scaled(imaginary, -1e3), mode: "markers", marker: {size: 5}, ...hover},
    {name: "Fit", x: scaled(fitReal, 1e3), y: scaled(fitImaginary, -1e3), mode: "lines", line: {width: 1.5}, ...hover},
  ];
  const layout = smallLayout("Nyquist plot", "Re Z (mΩ)", "−Im Z (mΩ)");
  layout.yaxis.scaleanchor = "x";
  const view = arcsView(data[0]);
  if (view) {
    [layout.xaxis.range, layout.yaxis.range] = view;
    layout.title.subtitle = {text: "Double-click for the whole inductive tail"};
    layout.margin.t = 48;
  }
  layout.legend = {orientation: "h", x: 1, xanchor: "right", y: 0, yanchor: "bottom", bgcolor: "#fff0"};
  return {data, layout};
}

// The inverse of `_cells` in batch.py. A weak cell has no bar, so a cell at fault is marked as well.
function cellsPlot([text, stepAh, leastAh, fault]) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const column = (offset) => (cell) => bytes[3 * (cell - 1) + offset];
  const [room, left, state] = [0, 1, 2].map(column);
  const x = Array.from({length: bytes.length / 3}, (_, index) => index + 1).filter(state);
  const faulty = x.filter((cell) => state(cell) === 2);
  const bars = (steps, sign, colour, what) => ({
    type: "bar", x, y: x.map((cell) => sign * stepAh * steps(cell)), customdata: x.map((cell) => stepAh * steps(cell)),
    width: Math.min(0.7, x.length / 16), marker: {color: x.map((cell) => state(cell) === 2 ? "#b8323f" : colour)},
    hovertemplate: `Cell %{x}: %{customdata:.2~r} Ah ${what}<extra></extra>`,
  });
  const marks = {x: faulty, y: faulty.map(() => 0), mode: "markers", marker: {color: "#b8323f", size: 8}, hoverinfo: "skip"};
  const data = [bars(room, 1, "#d9a520", "of room"), bars(left, -1, "#17618f", "left"), marks];
  const layout = {...smallLayout("Capacity that each cell could not use", "Cell", "Ah"), barmode: "overlay", showlegend: false};
  layout.yaxis.range = [1.1 * Math.min(-leastAh, ...data[1].y), 1.1 * Math.max(leastAh, ...data[0].y)];
  Object.assign(layout.xaxis, {showgrid: false, range: [0.5, bytes.length / 3 + 0.5], dtick: x.length > 25 ? 5 : 1});
  const verdict = faulty.length ? `In red: ${fault}.` : "No cell stands out.";
  const caption = `Up: room left when the charge ended. Down: charge left when the discharge ended. ${verdict}`;
  return {figure: {data, layout}, caption, across: true};
}

function showPlots({discharge, spectra, more_spectra, cells}) {
  const plots = [discharge ? {figure: dischargeFigure(discharge)} : {caption: "No discharge curve."}];
  for (const {name, caption, valid, points} of spectra) {
    const named = spectra.length + more_spectra > 1 ? `${name}: ${caption}` : caption;
    plots.push({figure: points && nyquistFigure(points), caption: named, flagged: !valid});
  }
  if (!spectra.length) plots.push({caption: "No impedance spectrum."});
  if (more_spectra) plots.push({caption: `The tables fits and fitted have ${more_spectra} more of its spectra.`});
  if (cells) plots.push(cellsPlot(cells));
  detail.querySelectorAll(".figure").forEach((old) => Plotly.purge(old));
  const frames = plots.map(({figure}) => figure ? element("div", "figure") : null);
  byId("detail-plots").replaceChildren(...plots.map(({caption, flagged, across}, index) =>
    element("figure", across ? "across" : "", frames[index], element("figcaption", flagged ? "muted flagged" : "muted", caption ?? null))));
  plots.forEach(({figure}, index) => figure && draw(frames[index], figure));
}

function showModule(row) {
  const stored = JSON.parse(byId(`detail-${row}`).textContent);
  const entries = lot.manifest.filter(({values}) => values[row] !== null).map(({name, values}) => [name, values[row], ""]);
  byId("detail-grade").replaceChildren(badge(row));
  byId("detail-name").textContent = lot.module_id[row];
  byId("detail-reason").textContent = lot.reason[row];
  byId("detail-notes").textContent = lot.notes[row];
  byId("detail-headline").replaceChildren(...stored.headline.map(([name, value, remark]) =>
    element("div", "", element("span", "muted", name), element("b", "", value || "–"), element("span", "muted remark", remark))));
  byId("detail-facts").replaceChildren(...[...stored.facts, ...entries].map(([name, value, remark]) =>
    element("div", "", element("dt", "", name), element("dd", "", value, " ", element("span", "muted", remark)))));
  byId("certificate").href = `certificates/${stored.file}.html`;
  byId("record").href = `records/${stored.file}.json`;
  const among = view.rows.includes(row) ? view.rows : everyRow;
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    const neighbour = among[among.indexOf(row) + step];
    byId(id).disabled = neighbour === undefined;
    byId(id).onclick = () => showModule(neighbour);
  }
  if (!detail.open) detail.showModal();
  showPlots(stored);
}

function openModuleOf(target) {
  const row = target.closest("[data-row]")?.dataset.row;
  if (row) showModule(Number(row));
}

byId("close").onclick = () => detail.close();
detail.addEventListener("click", (event) => event.target === detail && event.clientX < detail.offsetLeft && detail.close());

function startPlots() {
  document.head.append(element("script", "", byId("plotly").textContent));
  const {scatter, histogram} = JSON.parse(byId("figures").textContent);
  if (histogram) draw(byId("histogram"), histogram);
  if (scatter) draw(byId("scatter"), scatter).then((plot) => plot.on("plotly_click", ({points}) => showModule(points[0].customdata)));
  document.addEventListener("click", (event) => openModuleOf(event.target));
  body.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    openModuleOf(event.target);
  });
}

// Starting Plotly takes longer than all the rest, so the first screen and the table come before it.
addEventListener("load", () => setTimeout(startPlots));
