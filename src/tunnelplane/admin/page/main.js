// Signing in, and polling the admin API.

import { HISTORY_SECONDS, drawGraph } from "./graph.js";
import { Pager } from "./pager.js";
import { ratesBetween, refusals } from "./rates.js";
import * as tables from "./tables.js";
import { count, percent, printable, span, speed } from "./words.js";

const POLL_MS = 2000;
const TIMEOUT_MS = 10000;
// A poll of a cluster with a silent member takes 2 s, so data is not old before this.
const STALE_SECONDS = 6;
const STORED = "tunnelplane-admin-password";

const byId = id => document.getElementById(id);
const main = document.querySelector("main");
const pagers = ["tunnels", "sessions"].map(name => new Pager(name, poll));

let password = recall();
let last;
let samples = [];
// The last reply: its time on the gateway's clock, and on ours.
let shown;
let failing = false;
let timer;
let round = 0;

// The password lasts as long as the tab. A browser that blocks storage asks at each load.
function recall() {
  try {
    return sessionStorage.getItem(STORED) ?? "";
  } catch {
    return "";
  }
}

function setPassword(value) {
  password = value;
  try {
    sessionStorage.setItem(STORED, value);
  } catch {}
}

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function ask(path) {
  // A header holds bytes, and the gateway compares UTF-8.
  const bytes = Array.from(new TextEncoder().encode(password), byte => String.fromCharCode(byte));
  const reply = await fetch(`api/${path}`, {
    headers: { Authorization: `Bearer ${bytes.join("")}` },
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const body = await reply.json();
  if (!reply.ok) throw new Refusal(reply.status, body.error.message);
  return body;
}

function say(state, ...problems) {
  const problem = problems.map(printable).join("\n");
  Object.assign(byId("state"), { textContent: state, className: problem ? "bad" : "good" });
  Object.assign(byId("problem"), { textContent: problem, hidden: !problem });
}

function showSignIn(problem = "") {
  round++;
  setPassword("");
  [last, shown, samples] = [undefined, undefined, []];
  for (const pager of pagers) pager.reset();
  for (const part of document.querySelectorAll("table, svg, dd, #about, #age")) part.replaceChildren();
  main.hidden = byId("sign-out").hidden = true;
  byId("sign-in").hidden = false;
  byId("password").focus();
  say("", problem);
}

const age = () => (Date.now() - shown.received) / 1000;

function drawGraphs() {
  if (!shown) return;
  const now = shown.time + (main.classList.contains("stale") ? age() : 0);
  const recent = samples.filter(({ time }) => time >= now - HISTORY_SECONDS);
  drawGraph(byId("throughput"), recent, now, ["up", "down"], speed, 1024);
  drawGraph(byId("hit-rate"), recent, now, ["hit"], percent, 1);
}

// A gateway that hangs fails no poll for a while, so the clock decides too.
function showAge() {
  if (!shown || document.hidden || !(failing || age() > STALE_SECONDS)) return;
  main.classList.add("stale");
  byId("age").textContent = `Data is ${span(age())} old`;
  for (const id of ["now-up", "now-down", "now-hit"]) byId(id).textContent = speed(undefined);
  if (!failing) say("Waiting", "The gateway has not answered yet.");
  drawGraphs();
}

function showState({ running, gateways, silent, timestamp_unix: now }) {
  const named = gateways.length + silent.length > 1;
  const failures = gateways
    .filter(each => each.problem)
    .map(({ gateway, problem }) => (named ? `${gateway}: ${problem}` : problem));
  const stop = running ? [] : ["An operator has stopped new tunnels. POST /api/proxy/start undoes that."];
  const silences = silent.map(
    ({ gateway, since_unix }) =>
      `${gateway} has been silent for ${span(now - since_unix)}, and its figures are left out.`,
  );
  let state = silent.length ? "Incomplete" : "Running";
  if (!running) state = "Stopped";
  if (failures.length) state = "Not ready";
  say(state, ...failures, ...stop, ...silences);
}

function show(status, tunnels, sessions) {
  const { services, ...rates } = ratesBetween(last, status);
  last = status;
  shown = { time: status.timestamp_unix, received: Date.now() };
  failing = false;
  const oldest = rates.time - HISTORY_SECONDS;
  samples = [...samples.filter(({ time }) => oldest <= time && time < rates.time), rates];

  const here = status.gateways.find(each => each.gateway === status.gateway);
  const texts = {
    age: "",
    about: `${status.version} · ${here.pump} pump · gateway ${status.gateway}`,
    "count-services": count(status.services.filter(service => service.instances).length),
    "count-sessions": count(status.sessions),
    "count-tunnels": count(status.tunnels),
    "count-opened": count(status.outcomes.opened ?? 0),
    "count-resumed": count(status.outcomes.resumed ?? 0),
    "count-refused": count(refusals(status.outcomes)),
    "now-up": speed(rates.up),
    "now-down": speed(rates.down),
    "now-hit": status.bypass_enabled ? percent(rates.hit) : "bypass off",
  };
  for (const [id, text] of Object.entries(texts)) {
    if (byId(id).textContent !== text) byId(id).textContent = text;
  }
  byId("cluster").hidden = status.gateways.length + status.silent.length < 2;
  byId("sign-in").hidden = true;
  main.hidden = byId("sign-out").hidden = false;
  main.classList.remove("stale");

  showState(status);
  tables.showServices(status, services);
  tables.showBackends(status);
  tables.showDenials(status);
  tables.showTunnels(tunnels.items, shown.time, pagers[0].filter);
  tables.showSessions(sessions.items, shown.time, pagers[1].filter);
  tables.showGateways(status);
  drawGraphs();
}

function showFailure(error) {
  if (error.status === 401) return showSignIn("That is not the admin password.");
  last = undefined;
  failing = true;
  if (error instanceof Refusal) say("Refused", error.message);
  else say("Unreachable", "The gateway does not answer. This page keeps trying.");
  showAge();
}

// A call overtakes the one before it, whose reply is then dropped.
async function poll() {
  clearTimeout(timer);
  const mine = ++round;
  if (!password || document.hidden) return;
  let replies;
  try {
    // A password that may be wrong is tried only once.
    const status = shown ? ask("proxy/status") : await ask("proxy/status");
    replies = await Promise.all([status, ...pagers.map(pager => ask(pager.path))]);
  } catch (error) {
    if (mine === round) showFailure(error);
  }
  if (mine !== round) return;
  timer = setTimeout(poll, POLL_MS);
  if (replies && pagers.every((pager, index) => pager.take(replies[index + 1]))) show(...replies);
}

byId("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  setPassword(byId("password").value.trim());
  byId("password").value = "";
  poll();
});
byId("sign-out").addEventListener("click", () => showSignIn());
// A hidden tab costs the gateway nothing.
document.addEventListener("visibilitychange", () => {
  last = undefined;
  poll();
});
addEventListener("resize", drawGraphs);
setInterval(showAge, 1000);

if (password) poll();
else showSignIn();
