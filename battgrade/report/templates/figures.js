const AXIS = {gridcolor: "#e8ecf1", zerolinecolor: "#c5ced8", automargin: true, title: {standoff: 8}};
const THEME = {layout: {
  font: {family: "'Segoe UI', -apple-system, Roboto, Arial, sans-serif", size: 12, color: "#1c2530"},
  colorway: ["#17618f", "#d9730d", "#2e8b62", "#b5364b", "#7554a3", "#8a6d3b", "#3aa6b9", "#5d6b7a"],
  margin: {l: 56, r: 16, t: 40, b: 48},
  title: {font: {size: 14}, x: 0.01},
  hovermode: "closest",
  xaxis: AXIS,
  yaxis: AXIS,
}};

function draw(element, figure) {
  const layout = {template: THEME, ...figure.layout};
  return Plotly.react(element, figure.data, layout, {responsive: true, displaylogo: false, showSendToCloud: false});
}

// Figures are drawn as they come near the screen, so a long page opens at once.
const nearScreen = new IntersectionObserver((entries) => {
  for (const {target, isIntersecting} of entries) {
    if (!isIntersecting) continue;
    nearScreen.unobserve(target);
    draw(target, JSON.parse(target.querySelector("script").textContent));
  }
}, {rootMargin: "3000px"});
document.querySelectorAll(".figure:has(> script)").forEach((element) => nearScreen.observe(element));
