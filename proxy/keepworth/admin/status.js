// Everything from the proxy goes into the page as text, never as markup.
const byId = (id) => document.getElementById(id);
const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
const count = (number) => number.toLocaleString("en");
const RATIOS = { byte_hit_ratio: "byte", hit_ratio: "hit", delay_savings_ratio: "delay" };

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function scaled(value, units) {
  const [unit, size] = units.findLast(([, size]) => value >= size) ?? units[0];
  return `${Number((value / size).toPrecision(3))} ${unit}`;
}
const bytes = (value) => scaled(value, ["B", "KiB", "MiB", "GiB", "TiB"].map((u, n) => [u, 1024 ** n]));
const duration = (value) => scaled(value, [["ms", 1e-3], ["s", 1], ["min", 60], ["h", 3600], ["days", 86400]]);

async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

function showBars(id, rows, whenEmpty) {
  const cells = rows.flatMap(({ label, share, value, isOwn, hint = "" }) => {
    const track = element("div", "", "track");
    track.appendChild(element("div", "", isOwn ? "own" : "")).style.width = percent(Math.min(share, 1));
    return [Object.assign(element(isOwn ? "b" : "span", label), { title: hint }), track, element("span", value)];
  });
  byId(id).replaceChildren(...(rows.length ? cells : [element("p", whenEmpty, "quiet")]));
}

function showSavings(stats, requests) {
  const [own, ...others] = stats.shadows;
  const ratio = (each) => each.delay_savings_ratio;
  const lru = others.find((each) => each.policy === "lru" && each.scale === 1);
  const doubled = others.find((each) => each.scale === 2);
  const verdict = [`That is ${percent(ratio(stats))} of the wait for the origin, over ${count(requests)} requests.`];
  if (lru) {
    // Shadows leave out what tiers saved, and whatever came before a reload.
    const isPart = own.saved_seconds < 0.99 * stats.saved_seconds;
    const like = isPart ? `Where memory under these settings saved ${duration(own.saved_seconds)}, ` : "";
    verdict.push(`${like}LRU would have saved ${duration(lru.saved_seconds)}.`);
  }
  if (doubled) {
    const gain = 100 * (ratio(doubled) - ratio(own));
    verdict.push(`Twice the memory would add ${gain < 0.05 ? "nothing" : `${gain.toFixed(1)} points`}.`);
  }
  byId("saved").textContent = requests ? duration(stats.saved_seconds) : "Nothing yet";
  byId("verdict").textContent = requests ? verdict.join(" ") : "Send requests through the proxy, and this page will follow.";
  const rows = [...stats.shadows].sort((a, b) => ratio(a) - ratio(b) || a.scale - b.scale).map((each) => ({
    label: each === own ? "This cache" : each.scale === 1 ? each.policy : `${bytes(each.scale * stats.cache_capacity_bytes)} of memory`,
    share: ratio(each),
    value: percent(ratio(each)),
    isOwn: each === own,
  }));
  showBars("shadows", rows, "A comparison with LRU, and with other sizes, appears once the shadow caches have seen enough traffic.");
}

function showTimeline(points) {
  const svg = byId("timeline");
  const [left, right, top, bottom] = [40, svg.clientWidth - 4, 8, 164];
  const [first, last] = [points[0]?.time, points.at(-1)?.time];
  const x = (time) => (last > first ? left + ((right - left) * (time - first)) / (last - first) : right);
  const y = (ratio) => bottom - (bottom - top) * ratio;
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
  };
  svg.replaceChildren();
  for (const level of [0, 0.25, 0.5, 0.75, 1]) {
    add("path", { d: `M${left} ${y(level)}H${right}`, class: "grid" });
    add("text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, `${100 * level}%`);
  }
  if (last > first) add("text", { x: left, y: bottom + 20 }, `${duration(Math.round(last - first))} ago`);
  add("text", { x: right, y: bottom + 20, "text-anchor": "end" }, "now");
  for (const [name, kind] of Object.entries(RATIOS)) {
    // The line breaks where there was no traffic.
    const steps = points.map((point, n) =>
      point[name] === null ? "" : `${points[n - 1]?.[name] == null ? "M" : "L"}${x(point.time)} ${y(point[name])}h0`);
    add("path", { d: steps.join(""), class: kind });
  }
}

function showContents(stats) {
  const tiers = [["Memory", stats.cache_bytes, stats.cache_capacity_bytes], ["Disk", stats.disk_bytes, stats.disk_capacity_bytes]];
  showBars("occupancy", tiers.filter(([, , all]) => all).map(([label, used, all]) => (
    { label, share: used / all, value: `${bytes(used)} of ${bytes(all)}` })));
  byId("contents").textContent = `${count(stats.cache_objects)} ${stats.cache_objects === 1 ? "object" : "objects"} in memory. ` +
    `${count(stats.evictions.capacity ?? 0)} evicted, and ${count(stats.admissions_refused)} not worth storing.`;
  const misses = Object.entries(stats.misses).sort((a, b) => b[1] - a[1]).slice(0, 8);
  const all = Object.values(stats.misses).reduce((a, b) => a + b, 0);
  showBars("misses", misses.map(([reason, number]) => (
    { label: reason, share: number / all, value: count(number), hint: REASONS[reason] })), "No request has missed.");
  if (misses.length) byId("misses").append(element("p", `${misses[0][0]}: ${REASONS[misses[0][0]] ?? ""}`, "quiet"));

  const rows = stats.most_valuable.map((each) =>
    [each.url, bytes(each.body_bytes), duration(each.fetch_seconds), count(each.hits), duration(each.hits * each.fetch_seconds)]);
  byId("valuable").replaceChildren(...(rows.length ? rows : [["No stored object has had a hit.", "", "", "", ""]]).map((cells) => {
    const row = element("tr", "", rows.length ? "" : "quiet");
    row.append(...cells.map((text) => Object.assign(element("td", text), { title: text })));
    return row;
  }));
}

function showOrigins({ origins }) {
  const down = origins.filter((each) => !each.up);
  byId("origins").closest("section").hidden = !origins.length;
  byId("origins").replaceChildren(...[...down, ...origins.filter((each) => each.up)].map((each) => {
    const row = element("tr");
    row.append(element("td", each.origin), element("td", each.up ? "up" : "down", each.up ? "" : "down"), element("td", count(each.active_requests)));
    return row;
  }));
  if (down.length) byId("trouble").textContent = `${down.length} of ${origins.length} origins down`;
}

function showCompression({ cache_bytes: stored, compression_saved_bytes: freed }) {
  const original = stored + freed;
  showBars("compression", freed ? [
    { label: "As fetched", share: 1, value: bytes(original) },
    { label: "As stored", share: stored / original, value: bytes(stored), isOwn: true },
  ] : [], "Compression frees no memory now. The compress setting stores text compressed.");
  const summary = `Compression frees ${bytes(freed)}, so the same memory holds ${(original / stored).toFixed(1)} times as much.`;
  if (freed) byId("compression").append(element("p", summary, "quiet"));
}

function showRefreshes(stats) {
  const kinds = [["Refreshes", stats.refreshes.refresh], ["Prefetches", stats.refreshes.prefetch]];
  const rows = kinds.flatMap(([label, { used, unused, failed }]) => {
    const all = used + unused + failed;
    const hint = `${count(used)} used, ${count(unused)} unused, ${count(failed)} failed`;
    return all ? [{ label, share: used / all, value: `${count(used)} of ${count(all)} used`, hint }] : [];
  });
  // A fetch's time is counted at once, but its outcome only when that is known.
  const seconds = stats.refresh_seconds;
  showBars("refreshes", rows, seconds ? "It is too soon to say whether clients will use them." :
    "Nothing has been fetched ahead of a request. The refresh and prefetch settings do that.");
  const failed = kinds.reduce((sum, [, outcomes]) => sum + outcomes.failed, 0);
  const summary = [
    seconds && `They took ${duration(seconds)}, which is ${percent(seconds / Math.max(stats.origin_seconds, seconds))} of the time spent fetching. Those that were used took the place of a client's fetch.`,
    failed && `${count(failed)} failed.`,
  ].filter(Boolean).join(" ");
  if (summary) byId("refreshes").append(element("p", summary, "quiet"));
}

let shownAdvice;
async function showAdvice() {
  const answer = await call("advice").catch((error) => ({ advice: [], error }));
  const { advice, error } = answer;
  byId("waiting").textContent = error?.message ??
    `In the last ${duration(answer.period_seconds)}, ${count(answer.waiting_requests)} requests waited ${duration(answer.waiting_seconds)} for the origin.` +
    (advice.length ? "" : " No change is seen to help yet. Advice needs a few hundred requests.");
  // Drawing it again would undo a selection that is about to be copied.
  if (JSON.stringify(advice) === shownAdvice || byId("advice").contains(getSelection().anchorNode) && !getSelection().isCollapsed) return;
  shownAdvice = JSON.stringify(advice);
  const opened = [...byId("advice").children].map((each) => each.open);
  byId("advice").replaceChildren(...advice.map((each, n) => {
    const item = Object.assign(element("details"), { open: opened[n] ?? !n });
    const title = item.appendChild(element("summary"));
    title.append(element("b", `Save ${duration(each.seconds)}`, "delay"), ` at ${each.where} `, element("span", each.cause, "cause"));
    const remedy = each.paste ? element("pre", each.paste) : element("p", "No setting is safe here; only a change at the origin can help.");
    item.append(element("p", each.evidence), remedy, element("p", `Risk: ${each.risk}`, "quiet"));
    return item;
  }));
}

let adviceIsDue = 0;
async function refresh() {
  try {
    const stats = await call("stats");
    const requests = Object.values(stats.requests).reduce((a, b) => a + b, 0);
    document.querySelector("main").hidden = false;
    byId("login").hidden = true;
    byId("trouble").textContent = "";
    byId("settings").textContent = `policy ${stats.policy} · cost ${stats.cost}`;
    for (const name in RATIOS) byId(name).textContent = requests ? percent(stats[name]) : "–";
    showOrigins(stats);
    showSavings(stats, requests);
    showTimeline(stats.timeline);
    showContents(stats);
    showCompression(stats);
    showRefreshes(stats);
    if (Date.now() >= adviceIsDue) {
      adviceIsDue = Date.now() + (shownAdvice?.length > 2 ? 15000 : 1000);
      showAdvice();
    }
  } catch (error) {
    byId("login").hidden = !error.status;
    const refusal = sessionStorage.getItem("token") ? "That token was refused." : "";
    byId("trouble").textContent = error.status ? refusal : "The proxy does not answer.";
  }
}

function describe(entry) {
  const life = entry.fresh ? `fresh for ${duration(entry.ttl_seconds)}` : "expired";
  const varies = Object.entries(entry.vary).map(([name, value]) => `${name}: ${value ?? "(none)"}`);
  const saves = `each hit saves ${duration(entry.fetch_seconds)}`;
  const size = bytes(entry.body_bytes) + (entry.compressed ? `, stored compressed in ${bytes(entry.memory_bytes)}` : "");
  return [`Status ${entry.status}`, size, life, saves, entry.range, ...varies].filter(Boolean).join(" · ");
}

byId("ask").onsubmit = async (event) => {
  event.preventDefault();
  const url = byId("url").value;
  let lines;
  try {
    if (event.submitter === byId("purge")) {
      const { purged, pending } = await call("purge", { url });
      lines = [`Purged ${count(purged)}.`, ...(pending ? [`Pending: ${pending}.`] : [])];
    } else {
      const { explanation, entries } = await call(`explain?${new URLSearchParams({ url })}`);
      lines = [explanation, ...entries.map(describe)];
    }
  } catch (error) {
    lines = [error.message];
  }
  byId("answer").replaceChildren(...lines.map((line, n) => element("p", line, n ? "quiet" : "")));
};

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  refresh();
};

refresh();
setInterval(() => document.hidden || refresh(), 2000);
