// The server renders and escapes everything. This script swaps in the parts that changed,
// and turns the byte counters into rates.
"use strict";

const interval = 2000;
const kept = 60;
const counters = ["read", "written", "memberRead", "memberWritten"];
const rates = [];
let previous = sample(document);

function sample(page) {
  return Object.fromEntries(["time", ...counters].map((name) => [name, Number(page.body.dataset[name])]));
}

function formatRate(rate) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; rate >= 1024 && unit < units.length - 1; unit++) rate /= 1024;
  return `${rate.toFixed(unit > 0 && rate < 10 ? 1 : 0)} ${units[unit]}/s`;
}

function showThroughput(current) {
  const seconds = (current.time - previous.time) / 1000;
  if (seconds > 0) {
    // A counter falls when the daemon restarts.
    const rate = Object.fromEntries(counters.map((name) => [name, Math.max(current[name] - previous[name], 0) / seconds]));
    if (rates.push(rate) > kept) rates.shift();
    for (const name of counters) document.getElementById(`${name}-rate`).textContent = formatRate(rate[name]);
    drawRates();
  }
  previous = current;
}

function drawRates() {
  const top = Math.max(1 << 20, ...rates.flatMap((rate) => [rate.read, rate.written]));
  const step = 100 / Math.max(rates.length - 1, 1);
  for (const name of ["read", "written"]) {
    const points = rates.map((rate, i) => `${i * step},${19 - (18 * rate[name]) / top}`);
    document.getElementById(`${name}-line`).setAttribute("points", points.join(" "));
  }
}

// A part that has not changed is left alone, so that a selection in it survives.
function show(page) {
  for (const part of page.querySelectorAll("[data-live]")) {
    const shown = document.getElementById(part.id);
    if (shown && !shown.isEqualNode(part)) shown.replaceChildren(...part.childNodes);
  }
  document.title = page.title;
  showThroughput(sample(page));
}

// A page that still says "healthy" after its daemon has died would be worse than none.
function showStale(isStale) {
  const notice = document.getElementById("stale");
  notice.hidden = !isStale;
  document.body.classList.toggle("stale", isStale);
  if (isStale) {
    notice.textContent = `crfs is not answering. This is the pool as it was at ${new Date(previous.time).toLocaleString()}.`;
    document.title = "no answer · crfs";
  }
}

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(8000) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!response.ok || !page.body.dataset.time) throw new Error("not the status page");
    show(page);
    showStale(false);
  } catch {
    showStale(true);
  }
  setTimeout(refresh, interval);
}

setTimeout(refresh, interval / 4);
