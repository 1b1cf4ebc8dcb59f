// Names enter the page as text nodes, never as markup.
function addRow(table, ...cells) {
  const row = document.querySelector(`#${table} tbody`).insertRow();
  for (const content of cells) row.insertCell().append(...[content].flat());
}

function interval(mos, deviation) {
  const [scale, range] = [document.createElement("div"), document.createElement("div")];
  scale.className = "scale";
  Object.assign(range.style, { left: `${10 * (mos - deviation)}%`, width: `${20 * deviation}%` });
  scale.append(range);
  return [`${mos.toFixed(2)} ± ${deviation.toFixed(2)}`, scale];
}

const note = document.getElementById("note");
try {
  const { ranking, observers, unrated } = await (await fetch("api/results")).json();
  for (const { observer, votes, agreement } of observers) {
    addRow("observers", observer, votes, agreement === null ? "nothing to compare yet" : `${Math.round(100 * agreement)} %`);
  }
  for (const { key, image, scene, mos, deviation, votes } of ranking) {
    const thumbnail = Object.assign(new Image(), { loading: "lazy", alt: "", src: `images/${key}?thumbnail=true` });
    addRow("ranking", thumbnail, image, scene, interval(mos, deviation), votes);
  }
  note.textContent = `${ranking.length} images are rated, and ${unrated} have no votes yet.`;
} catch {
  note.textContent = "The server does not answer. Reload the page to try again.";
}
