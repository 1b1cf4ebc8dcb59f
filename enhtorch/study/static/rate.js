const $ = (id) => document.getElementById(id);
const panes = [...document.querySelectorAll(".pane")];

let observer = localStorage.getItem("observer");
let current = null; // {id, keys, images}. The id names this pair's vote, so a repeated request counts once.
let upcoming = null; // A promise of the next pair, with its images loaded.
let last = null;
let shown = 0;
let sawBoth = false;
let busy = false;

const isOn = (id) => $(id).getAttribute("aria-pressed") === "true";
const randomId = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

async function post(route, body) {
  const response = await fetch(`api/${route}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ observer, ...body }),
  });
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({ detail: response.statusText }));
  throw Object.assign(new Error(detail), { status: response.status });
}

async function load(keys) {
  const images = keys.map((key, i) => Object.assign(new Image(), { src: `images/${key}`, alt: `Image ${"AB"[i]}` }));
  await Promise.all(images.map((image) => new Promise((resolve, reject) => {
    image.onload = resolve;
    image.onerror = () => reject(new Error("An image could not be loaded."));
  })));
  return { id: randomId(), keys, images };
}

// The server withdraws an image that it cannot read, so asking again gives another pair.
async function fetchPair(after, tries = 5) {
  const keys = await post("pair", { after });
  return load(keys).catch((error) => (tries > 1 ? fetchPair(after, tries - 1) : Promise.reject(error)));
}

function present(pair) {
  [current, shown, sawBoth] = [pair, 0, false];
  panes.forEach((pane, i) => pane.replaceChildren(pair.images[i]));
  upcoming = fetchPair(pair.keys).catch(() => null);
}

async function advance() {
  const after = current?.keys;
  current = null;
  present((await upcoming) ?? (await fetchPair(after)));
}

function record({ progress, last: vote }) {
  last = vote;
  Object.assign($("bar"), { max: progress.goal, value: progress.all });
  $("count").textContent = `You ${progress.own} · all ${progress.all} of ${progress.goal}`;
}

function render() {
  $("study").classList.toggle("side-by-side", isOn("layout"));
  $("study").classList.toggle("zoomed", isOn("zoom"));
  $("study").setAttribute("aria-busy", busy);
  panes.forEach((pane, i) => pane.classList.toggle("behind", i !== shown));
  current?.images.forEach((image) => image.style.setProperty("--width", `${image.naturalWidth / devicePixelRatio}px`));
  $("shown").textContent = `${"AB"[shown]} · show ${"BA"[shown]}`;
  $("better").disabled = busy || !current || !sawBoth;
  $("first").disabled = $("second").disabled = busy || !current;
  $("undo").disabled = busy || !last;
}

async function act(action) {
  if (busy) return;
  busy = true;
  render();
  try {
    await action();
    $("message").textContent = "";
  } catch (error) {
    const cause = error instanceof TypeError ? "The server does not answer." : error.message;
    $("message").textContent = `${cause} ${current ? "Please try again." : "Reload the page to go on."}`;
  }
  busy = false;
  render();
}

const vote = (winner) => act(async () => {
  try {
    record(await post("vote", { id: current.id, winner: current.keys[winner], loser: current.keys[1 - winner] }));
  } catch (error) {
    if (error.status !== 404 && error.status !== 400) throw error; // Those mean that an image is gone.
    upcoming = null;
  }
  await advance();
});

const undo = () => act(async () => {
  const { id, images } = last;
  record(await post("undo", { id }));
  // In a new random order, so that the earlier choice does not show.
  if (images.every(Boolean)) present(await load(Math.random() < 0.5 ? images : [...images].reverse()));
});

function flip() {
  if (isOn("layout") || busy) return;
  [shown, sawBoth] = [1 - shown, true];
  render();
}

function start() {
  $("welcome").hidden = true;
  $("study").hidden = false;
  $("observer").textContent = observer;
  [current, upcoming] = [null, null];
  act(async () => {
    record(await post("state"));
    await advance();
  });
}

function askName() {
  $("study").hidden = true;
  $("welcome").hidden = false;
  $("name").focus();
}

for (const id of ["layout", "zoom"]) {
  $(id).setAttribute("aria-pressed", localStorage.getItem(id) === "true");
  $(id).onclick = () => {
    localStorage.setItem(id, !isOn(id));
    $(id).setAttribute("aria-pressed", !isOn(id));
    render();
  };
}
panes.forEach((pane, i) => {
  pane.onclick = flip;
  pane.onscroll = () => panes[1 - i].scrollTo(pane.scrollLeft, pane.scrollTop);
});
$("flip").onclick = flip;
$("better").onclick = () => vote(shown);
$("first").onclick = () => vote(0);
$("second").onclick = () => vote(1);
$("undo").onclick = undo;
$("observer").onclick = askName;
$("welcome").onsubmit = (event) => {
  event.preventDefault();
  observer = $("name").value.trim();
  localStorage.setItem("observer", observer);
  start();
};
// A clicked button gives up the focus, so that Space and Enter go on flipping and voting.
document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
document.addEventListener("keydown", (event) => {
  if ($("study").hidden || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.closest("a, button") && [" ", "Enter"].includes(event.key)) return;
  const choosing = isOn("layout") ? { arrowleft: "first", arrowright: "second" } : { " ": "flip", enter: "better" };
  const id = { ...choosing, s: "layout", z: "zoom", u: "undo" }[event.key.toLowerCase()];
  if (!id) return;
  event.preventDefault();
  if (!event.repeat) $(id).click();
});

if (observer) start();
else askName();
