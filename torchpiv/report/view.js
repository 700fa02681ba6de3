// Draws the data elements that view.py writes.
const TAIL = 12; // frames of a track that are drawn behind its particle
const UNSUPPORTED = 255;
const element = (id) => document.getElementById(id);
const data = (kind) => [...document.querySelectorAll(`script.${kind}`)].map((own) => JSON.parse(own.textContent));
const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

const packed = new Blob([bytes(element("plotly").textContent)]).stream();
const library = document.createElement("script");
library.textContent = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).text();
document.head.append(library);

const [film] = data("tracks");
const [low, high] = film.box;
const size = low.map((own, k) => high[k] - own);
const track = new Uint32Array(bytes(film.track).buffer);
const step = bytes(film.step);
const place = new Uint16Array(bytes(film.place).buffer);
const speed = new Float32Array(bytes(film.speed).buffer);
const fields = data("field").map((own) => ({ ...own, speed: bytes(own.speed) }));
const fastest = speed.slice().sort()[Math.floor(0.99 * speed.length)] || 1;
const unit = film.unit || "units";

function tracksAt(now) {
  const [tails, heads] = [0, 1].map(() => ({ x: [], y: [], z: [], color: [] }));
  const add = (to, row, shown = true) => {
    [..."xyz"].forEach((name, k) => to[name].push(shown ? low[k] + (size[k] * place[3 * row + k]) / 65535 : null));
    to.color.push(speed[row]);
  };
  for (let row = 0; row < track.length; row++) {
    if (step[row] > now || step[row] < now - TAIL) continue;
    add(tails, row);
    if (step[row] === now) add(heads, row);
    if (step[row] === now || track[row + 1] !== track[row] || step[row + 1] !== step[row] + 1) add(tails, row, false);
  }
  const style = (own, more) => ({ color: own.color, coloraxis: "coloraxis", ...more });
  return [
    { type: "scatter3d", mode: "lines", ...tails, line: style(tails, { width: 3 }), hoverinfo: "skip" },
    { type: "scatter3d", mode: "markers", ...heads, marker: style(heads, { size: 2 }), hoverinfo: "x+y+z" },
  ];
}

function sliceAt(frame) {
  const axis = Number(element("axis").value);
  const field = fields.find((own) => own.frame === frame) ?? fields.findLast((own) => own.frame < frame);
  element("place").value = "";
  if (!field || axis < 0) return [];
  const counts = field.axes.map((own) => own.length);
  const level = Math.round((element("level").value / 100) * (counts[axis] - 1));
  const [across, up] = [0, 1, 2].filter((k) => k !== axis);
  const node = (i, j) => [0, 1, 2].map((k) => (k === axis ? level : k === across ? i : j));
  const grid = (value) => field.axes[across].map((_, i) => field.axes[up].map((_, j) => value(node(i, j))));
  const byte = ([i, j, k]) => field.speed[(i * counts[1] + j) * counts[2] + k];
  const along = (k) => grid((at) => (k === 2 && byte(at) === UNSUPPORTED ? null : field.axes[k][at[k]]));
  const surfacecolor = grid((at) => (byte(at) * field.top) / (UNSUPPORTED - 1));
  element("place").value = `${field.axes[axis][level].toPrecision(4)} ${film.unit}, from frame ${field.frame}`;
  const flat = { ambient: 1, diffuse: 0, specular: 0, fresnel: 0 };
  const looks = { coloraxis: "coloraxis", lighting: flat, hoverinfo: "skip" };
  return [{ type: "surface", x: along(0), y: along(1), z: along(2), surfacecolor, ...looks }];
}

const axisOf = (k) => ({ title: { text: `${"xyz"[k]}, ${unit}` }, range: [low[k], high[k]] });
const [x, y, z] = size.map((own) => (1.7 * own) / Math.hypot(...size));
const layout = {
  height: 620,
  margin: { l: 0, r: 0, t: 0, b: 0 },
  showlegend: false,
  uirevision: "kept",
  coloraxis: { colorscale: "Viridis", cmin: 0, cmax: fastest, colorbar: { title: { text: `${unit}/s` }, len: 0.7 } },
  scene: {
    xaxis: axisOf(0),
    yaxis: axisOf(1),
    zaxis: axisOf(2),
    aspectmode: "manual",
    aspectratio: { x, y, z },
    dragmode: "orbit",
    camera: { up: { x: 0, y: 1, z: 0 }, eye: { x: 0.9, y: 0.7, z: 1.7 } },
  },
};
const config = { displaylogo: false, responsive: true };

async function draw() {
  const now = Number(element("time").value);
  element("frame").value = film.frames[now] ?? "none";
  await Plotly.react("scene", [...tracksAt(now), ...sliceAt(film.frames[now])], layout, config);
  element("scene").dataset.frame = film.frames[now];
}

let playing = null;
element("play").onclick = () => {
  const advance = () => {
    element("time").value = (Number(element("time").value) + 1) % film.frames.length;
    draw();
  };
  playing = playing ? clearInterval(playing) : setInterval(advance, 250);
  element("play").textContent = playing ? "Pause" : "Play";
};
for (const id of ["time", "axis", "level"]) element(id).oninput = draw;
element("time").max = Math.max(film.frames.length - 1, 0);
element("time").value = Math.min(TAIL, Math.max(film.frames.length - 2, 0));
element("axis").value = size.lastIndexOf(Math.min(...size));
element("slicing").hidden = !fields.length;
element("about").textContent = film.frames.length
  ? `${film.stride > 1 ? `One in ${film.stride} of the` : "The"} tracks in frames ${film.frames[0]} to ` +
    `${film.frames.at(-1)}, coloured by speed. Drag to turn the view, and scroll to zoom.`
  : "There are no tracks in the first frames.";

const [lengths] = data("lengths");
if (Object.keys(lengths).length) {
  const bars = { x: Object.keys(lengths).map(Number), y: Object.values(lengths), marker: { color: "#2c5aa0" } };
  const longest = Math.max(...bars.x);
  const xbins = { start: 0.5, size: Math.ceil(longest / 60) };
  const axes = { xaxis: { title: { text: "Frames in a track, over the whole film" } }, yaxis: { title: { text: "Tracks" } } };
  const look = { height: 260, margin: { l: 60, r: 10, t: 10, b: 50 }, bargap: 0.05, ...axes };
  await Plotly.newPlot("histogram", [{ type: "histogram", histfunc: "sum", xbins, ...bars }], look, config);
}
await draw();
