"use strict";

const refreshEvery = 3000, listEvery = 15000, mostRows = 200;
const byId = (id) => document.getElementById(id);

// Text from a phone only ever becomes a text node, with whatever would reorder or hide text spelt out.
const printable = (text) => String(text).replace(/\p{C}/gu, (c) => "\\u" + c.codePointAt(0).toString(16).padStart(4, "0"));

function el(tag, attributes, ...children) {
  const e = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, value);
  e.append(...children.flat().filter((c) => c).map((c) => c instanceof Node ? c : printable(c)));
  return e;
}

// fill leaves content alone unless it has changed, and keeps the keyboard's place if it has.
function fill(id, ...children) {
  const box = byId(id), next = el("div", {}, ...children);
  if (box.innerHTML === next.innerHTML) return;
  const focused = box.contains(document.activeElement) && document.activeElement.getAttribute("href");
  box.replaceChildren(...next.childNodes);
  [...box.querySelectorAll("a")].find((a) => a.getAttribute("href") === focused)?.focus();
}

function table(headings, rows, ifEmpty) {
  if (!rows.length) return el("p", {class: "faint"}, ifEmpty);
  const cell = (content, i) => el("td", {"data-label": headings[i], class: content ? "" : "empty"}, el("div", {}, content));
  return el("table", {},
    el("thead", {}, el("tr", {}, headings.map((h) => el("th", {scope: "col"}, h)))),
    el("tbody", {}, rows.slice(0, mostRows).map((row) => el("tr", {}, row.map(cell)))),
    rows.length > mostRows && el("caption", {class: "note warn"}, `These are ${mostRows} of ${rows.length}. pcscf calls lists them all.`));
}

const state = (tone, text) => el("span", {class: "state " + tone}, text);
const time = (text) => text ? text.slice(text.slice(0, 10) === new Date().toISOString().slice(0, 10) ? 11 : 0, 19).replace("T", " ") + " UTC" : "";
const fact = (f) => f ? f.value + (f.source === "phone" ? " (claimed)" : "") : "";
const imsi = (r) => fact(r.imsi) || fact(r.nai) || (r.claimed_imsi ? r.claimed_imsi + " (claimed)" : "");
const link = (r) => el("a", {href: "#" + encodeURIComponent(r.id)}, time(r.started));
const gaps = (answer) => (answer.incomplete || []).map((why) => el("p", {class: "note warn"}, "Attempts may be missing: " + why));
const trouble = (error) => el("p", {class: "note bad"}, "This cannot be shown: " + error.message);
const why = (r) => [r.cause, r.outcome !== "answered" && r.status].filter((part) => part).join(", ");

function outcome(r) {
  if (!r.outcome) return state("warn", "setting up");
  if (r.outcome === "answered") return state("good", r.event === "end" ? "answered" : "in progress");
  return state(r.outcome === "cancelled" || r.outcome === "redirected" ? "warn" : "bad", r.outcome === "no_ecscf" ? "no hop took it" : r.outcome);
}

async function ask(path, parameters = {}) {
  const token = sessionStorage.getItem("token");
  const res = await fetch(path + "?" + new URLSearchParams(parameters), {
    headers: token ? {Authorization: "Bearer " + token} : {}, signal: AbortSignal.timeout(path === "v1/status" ? 5000 : 150000),
  });
  if (res.status === 401) {
    byId("refusal").textContent = token ? "That is not the node's admin.token." : "";
    showLogin(true);
  }
  if (!res.ok) throw new Error((await res.text()).trim());
  return res;
}

const askJSON = async (path, parameters) => (await ask(path, parameters)).json();

function showLogin(wanted) {
  const appears = wanted && byId("login").hidden;
  byId("login").hidden = !wanted;
  byId("console").hidden = wanted;
  if (appears) byId("token").focus();
}

function verdict(tone, headline, tally, problems) {
  byId("verdict").className = tone;
  fill("headline", headline);
  fill("tally", tally);
  fill("problems", problems.map((p) => el("li", {}, p.risk ? el("strong", {}, p.text) : p.text)));
  document.title = headline + " · pcscf";
}

function peerRow(p) {
  const name = p.address && !p.name.includes(p.address) ? `${p.name} at ${p.address}` : p.name;
  const condition = !p.up ? state("bad", "down") : p.disabled ? state("warn", "out of service") : p.unprobed ? state("", "not probed") : state("good", "up");
  return [p.role, condition, name, time(p.since), p.cause];
}

let failures = null;

async function showStatus() {
  let s;
  try {
    s = await askJSON("v1/status");
  } catch (error) {
    if (byId("login").hidden) byId("console").hidden = false;
    return verdict("bad", "The node does not answer", "What is below may be out of date: " + error.message, []);
  }
  showLogin(false);
  fill("node", `${s.node}, version ${s.version}, started ${time(s.started)}` + (s.replicas ? `, one of ${s.replicas + 1} replicas` : ""));
  const tally = `At this node in the last 15 minutes: ${s.recently_answered} answered, ${s.recently_failed} failed. Calls now: ${s.calls}.`;
  if (s.problems.some((p) => p.risk)) verdict("bad", "Emergency calls are at risk", tally, s.problems);
  else if (s.recently_failed) verdict("warn", "Some emergency calls have failed", tally, s.problems);
  else verdict(s.problems.length ? "warn" : "good", s.recently_answered ? "Emergency calls are getting through" : "Ready for emergency calls", tally, s.problems);
  const redis = s.redis ? [{role: "Redis", name: "shared state", up: s.tables.every((t) => t.up), since: s.redis_since, cause: s.redis_failure}] : [];
  const peers = [s.next_hops, s.rx_peers, s.n5_peers, redis].flatMap((list) => list || []).sort((a, b) => a.up - b.up);
  fill("peers", table(["Role", "State", "Name", "Since", "Why"], peers.map(peerRow), "There are none."));
  if (failures !== s.recently_failed) showLists();
  failures = s.recently_failed;
}

let search = {since: "1h"}, listing = false, listAgain = false;

async function showLists() {
  listAgain = listing;
  if (listing || byId("console").hidden) return;
  listing = true;
  await askJSON("v1/callers", {since: search.since, site: true}).then((answer) => {
    const rows = answer.callers.map(({latest: r, ...c}) =>
      [link(r), outcome(r), c.reach, imsi(r), fact(r.imei), r.position ? r.position + " (claimed)" : fact(r.cell), String(c.attempts.length)]);
    fill("unserved", gaps(answer), table(["Last tried", "Outcome", "Reach", "IMSI", "IMEI", "Place", "Tries"], rows, "Nobody, in the time that the search below covers."));
  }, (error) => fill("unserved", trouble(error)));
  await askJSON("v1/calls", {...search, site: true}).then((answer) => {
    const rows = answer.calls.reverse().map((r) => [link(r), r.service, outcome(r), r.callback, imsi(r), r.address, why(r)]);
    fill("calls", gaps(answer), table(["Started", "Service", "Outcome", "Callback", "IMSI", "Address", "Why"], rows, "No call matches."));
  }, (error) => fill("calls", trouble(error)));
  listing = false;
  if (listAgain) showLists();
}

// ladder has the phone on the left, the node in the middle, and whoever the node spoke to on the right.
function ladder(s) {
  const step = (ms, left, right) => el("li", {class: "step"}, el("span", {}, ms + " ms"), el("span", {class: "lane"}, left), el("span", {class: "lane"}, right));
  const arrow = (kind, text) => el("span", {class: "arrow " + kind}, text);
  const after = (moment) => String(Date.parse(moment) - Date.parse(s.started));
  const rungs = (s.steps || []).map((x) => {
    const peer = x.peer === "policy" ? "PCRF or PCF" : x.peer, text = x.text || x.status;
    if (x.kind === "sent") return [x.ms, "", arrow("right", `${peer}: ${text}`)];
    return [x.ms, "", arrow(x.kind === "fault" ? "fault bad" : x.status >= 300 ? "left bad" : "left", `${peer}: ${text}`)];
  });
  if (s.status) rungs.push([Number(after(s.answered || s.ended)) + 1, arrow(s.status >= 300 ? "left bad" : "left good", s.status), ""]);
  return [
    el("div", {class: "posts", "aria-hidden": true}, el("span", {}, s.path === "core" ? "Core" : "Phone"), el("div", {}, el("span", {}, "Node"), el("span", {}, "Peers"))),
    el("ol", {class: "ladder"}, step("0", arrow("right", `${s.method} ${s.service}`), ""), rungs.sort((a, b) => a[0] - b[0]).map((rung) => step(...rung))),
  ];
}

async function showStory() {
  const id = decodeURIComponent(location.hash.slice(1)), box = byId("story");
  box.hidden = !id;
  if (!id) return;
  fill("story-title", "Call " + id);
  fill("story-body", "Searching…");
  box.focus();
  try {
    const {attempt, ...rest} = await askJSON("v1/calls/" + encodeURIComponent(id)), s = {...attempt, ...rest};
    if (id !== decodeURIComponent(location.hash.slice(1))) return;
    const facts = Object.entries({
      Outcome: el("span", {}, outcome(s), " " + why(s)), Started: time(s.started), Ended: time(s.ended), Node: s.node, Reach: s.reach,
      IMSI: imsi(s), IMEI: fact(s.imei), Claimed: s.claimed, Address: s.address, Cell: fact(s.cell), Position: s.position && s.position + " (claimed)",
      Doubt: s.position_doubt, "Next hop": s.next_hop, Routing: s.routing, "Passed over": s.passed_over?.map((p) => `${p.psap} (${p.cause})`).join(", "), "Call-ID": s.call_id,
    }).filter(([, value]) => value);
    const callbacks = s.callbacks.map((c) => [time(c.started), c.from, c.called, state(c.outcome === "answered" ? "good" : "bad", `${c.outcome} ${c.status}`)]);
    fill("story-body", gaps(s), el("dl", {}, facts.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)])),
      el("h3", {}, "What happened"), ladder(s), el("h3", {}, "Callbacks"), table(["Time", "From", "To", "Outcome"], callbacks, "None has come."));
    await showMap(s);
  } catch (error) {
    fill("story-body", trouble(error));
  }
}

async function showMap(s) {
  const res = await ask("v1/map", {cell: s.cell?.value || "", position: s.position || ""}).catch(() => null); // most nodes have no areas
  if (!res || s.id !== decodeURIComponent(location.hash.slice(1))) return;
  const image = el("img", {src: URL.createObjectURL(await res.blob()), alt: "The caller among the PSAPs' areas"});
  image.onload = () => URL.revokeObjectURL(image.src);
  byId("story-body").append(el("h3", {}, "Place"), image);
}

byId("login").onsubmit = async (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  await showStatus();
  showStory();
};

byId("search").onsubmit = (event) => {
  event.preventDefault();
  search = {caller: byId("caller").value, since: byId("since").value};
  if (byId("kind").value) search[byId("kind").value] = true;
  showLists();
};

addEventListener("hashchange", showStory);
addEventListener("keydown", (event) => { if (event.key === "Escape") location.hash = ""; });
setInterval(() => document.hidden || !byId("login").hidden || showStatus(), refreshEvery);
// A search of many days is not repeated unasked, since it reads the files.
setInterval(() => document.hidden || search.since === "30d" || search.since === "24h" || showLists(), listEvery);
showStatus().then(showStory);
