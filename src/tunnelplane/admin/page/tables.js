// The tables. Each column is a heading, a class, how to get a row's text, and maybe its colour.

import { refusals } from "./rates.js";
import { NOTHING, count, milliseconds, percent, printable, size, span, speed } from "./words.js";

const MAX_ROWS = 1000;

// Cells are kept and only changed where they differ, so that a selection outlives a refresh.
function fill(id, columns, items, whenEmpty) {
  const table = document.getElementById(id);
  if (!table.tHead) {
    const headings = table.createTHead().insertRow();
    for (const [textContent, className] of columns) {
      headings.append(Object.assign(document.createElement("th"), { textContent, className }));
    }
    table.createTBody();
    table.createTFoot().insertRow().insertCell();
  }
  const left = items.length - MAX_ROWS;
  const textContent = left > 0 ? `and ${count(left)} more` : whenEmpty;
  const note = { colSpan: columns.length, className: "prose faint", textContent };
  Object.assign(table.tFoot.rows[0].cells[0], note);
  table.tFoot.hidden = items.length > 0 && left <= 0;
  const [body] = table.tBodies;
  const shown = items.slice(0, MAX_ROWS);
  while (body.rows.length > shown.length) body.deleteRow(-1);
  shown.forEach((item, index) => {
    const row = body.rows[index] ?? body.insertRow();
    columns.forEach(([label, kind, read, colour], column) => {
      const cell = row.cells[column] ?? row.insertCell();
      const text = printable(read(item)) || NOTHING;
      const className = `${kind} ${colour?.(item) ?? ""}`.trim();
      if (cell.textContent !== text) cell.textContent = text;
      if (cell.className !== className) cell.className = className;
      cell.dataset.label ??= label;
    });
  });
}

const TUNNELS = ["Tunnels", "number", row => count(row.tunnels)];
const RESULTS = [
  ["Opened", "number", row => count(row.outcomes.opened ?? 0)],
  ["Refused", "number", row => count(refusals(row.outcomes))],
  ["Hit rate", "number", row => percent(row.hit_rate)],
];
const BYTES = [
  ["From callers", "number", row => size(row.bytes_from_caller)],
  ["To callers", "number", row => size(row.bytes_to_caller)],
];

// The gateway counts under this name what goes to no service, or is past its limit.
const serviceName = name => (name === "(other)" ? "other targets" : `sv::${name}`);

export function showServices({ services }, flows) {
  const throughput = ({ name }) => {
    const flow = flows.get(name);
    return speed(flow && flow.up + flow.down);
  };
  const columns = [
    ["Service", "name", row => serviceName(row.name)],
    ["Instances", "number", row => (row.instances ? count(row.instances) : "none")],
    TUNNELS,
    ...RESULTS,
    ["Throughput", "number", throughput],
    ...BYTES,
  ];
  const rows = [...services];
  if (rows.length > MAX_ROWS) rows.sort((one, other) => other.tunnels - one.tunnels);
  fill("services", columns, rows, "No service is connected. Offer one with tunnelplane expose.");
}

function health({ healthy, unhealthy }) {
  if (!unhealthy) return healthy ? "healthy" : "no instance";
  return healthy ? `down at ${unhealthy} of ${healthy + unhealthy}` : "down";
}

export function showBackends({ services }) {
  const columns = [
    ["Service", "name", row => serviceName(row.service)],
    ["Backend", "name", row => row.name],
    ["Protocol", "", row => row.protocol || row.kind],
    ["Health", "", health, row => (row.unhealthy ? "bad" : row.healthy ? "good" : "faint")],
    TUNNELS,
    ...RESULTS,
    ...BYTES,
  ];
  const rows = services.flatMap(({ name, backends }) =>
    backends.map(backend => ({ ...backend, service: name })),
  );
  rows.sort((one, other) => !one.unhealthy - !other.unhealthy);
  fill("backends", columns, rows, "No service has said which backends it has.");
}

export function showTunnels(tunnels, now, filtered) {
  // A resume starts the plain fields again. A gateway of the first release has no others.
  const columns = [
    ["Caller", "name", row => row.caller],
    ["Instance", "name", row => row.instance],
    ["Protocol", "", row => row.protocol],
    ["Hint or path", "name", row => row.hint],
    ["Address", "", row => row.peer],
    ["Age", "number", row => span(now - (row.started_unix || row.opened_unix))],
    ["From caller", "number", row => size(row.total_bytes_from_caller || row.bytes_from_caller)],
    ["To caller", "number", row => size(row.total_bytes_to_caller || row.bytes_to_caller)],
  ];
  fill("tunnels", columns, tunnels, filtered ? "No tunnel matches." : "No tunnel is open.");
}

export function showSessions(sessions, now, filtered) {
  const columns = [
    ["Identity", "name", row => row.identity],
    ["Key", "name", row => row.key],
    ["Address", "", row => row.peer],
    ["Gateway", "name", row => row.gateway],
    ["Round trip", "number", row => milliseconds(row.round_trip_ms)],
    ["Age", "number", row => span(now - row.connected_unix)],
    TUNNELS,
  ];
  fill("sessions", columns, sessions, filtered ? "No session matches." : "Nobody is connected.");
}

export function showDenials({ denials, timestamp_unix: now }) {
  const columns = [
    ["When", "faint", row => `${span(now - row.timestamp_unix)} ago`],
    ["Times", "number", row => count(row.count)],
    ["Caller", "name", row => row.caller],
    ["Target", "name", row => row.target],
    ["Cause", "prose cause", row => row.cause],
    ["To fix", "prose faint", row => row.remedy],
  ];
  fill("denials", columns, [...denials].reverse(), "Nothing has been refused.");
}

export function showGateways({ gateways, silent, timestamp_unix: now }) {
  const state = row => {
    if (row.since_unix) return `silent for ${span(now - row.since_unix)}`;
    return row.problem || (row.running ? "running" : "stopped");
  };
  const known = read => row => (row.since_unix ? "" : read(row));
  const columns = [
    ["Gateway", "name", row => row.gateway],
    ["State", "prose", state, row => (row.running && !row.problem ? "good" : "bad")],
    ["Pump", "", known(row => row.pump)],
    ["Bypass", "", known(row => (row.bypass_enabled ? "on" : "off"))],
    ["Sessions", "number", known(row => count(row.sessions))],
    ["Tunnels", "number", known(row => count(row.tunnels))],
  ];
  fill("gateways", columns, [...gateways, ...silent], "");
}
