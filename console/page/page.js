// Draws /status.json. Text from the gateway enters the page only through textContent.
"use strict";

const STAGES = {
  handshake: "Connection refused",
  sync: "Replayed or lost frame",
  frame: "Broken frame",
  signature: "Bad signature",
  coarse: "Access refused",
  decrypt: "Altered frame",
  expired: "Request came too late",
  fine: "Request refused",
  audit: "Audit log trouble",
};
const FAULTS = {
  reload_failed: "Reload failed",
  link_down: "Link down",
  device_down: "Device down",
  device: "Device trouble",
  limit: "Limit reached",
  warning: "Warning",
};
const NEWS = { start: "Started", stop: "Stopped", reload: "Reloaded", link_up: "Link up", device_up: "Device up", checkpoint: "Audit checkpoint" };
const ACCESS = { granted: "Access granted", expired: "Access ended", revoked: "Access revoked" };
const isWhitelist = (event) => event.stage === "coarse" || event.stage === "fine" || event.code === "denied";
const isRoutine = (event) => event.event === "link_down" && /^the (link is replaced|client has replaced the link)/.test(event.reason);
const FILTERS = {
  trouble: (event) => !(event.event in NEWS) && !isRoutine(event),
  whitelist: isWhitelist,
  link: (event) => event.event === "alert" && event.stage !== "audit" && !isWhitelist(event),
  faults: (event) => (event.event in FAULTS && !isRoutine(event)) || event.stage === "audit",
  all: () => true,
};
const byId = (id) => document.getElementById(id);
const atSite = (site, device) => (site && device ? `${site}/${device}` : (site ?? device));
const state = (up) => (up === null ? "○ unknown" : up ? ["● up", "good"] : ["▲ down", "bad"]);
const downFirst = (parts) => [...parts].sort((one, other) => (other.up === false) - (one.up === false));
let events = [];
let latest = null;

/** @param {string} tag @param {string|number} text @param {string} [tone] @returns {HTMLElement} */
function element(tag, text, tone = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className: tone });
}

/** A cell is text, or [text, tone]. @param {string} id @param {Array[]} rows @param {string} otherwise */
function fill(id, rows, otherwise) {
  const body = document.createElement("tbody");
  const headings = byId(id).parentElement.tHead.rows[0].cells;
  for (const cells of rows) {
    const row = body.insertRow();
    row.append(...cells.map((cell) => element("td", ...[cell].flat())));
    for (const cell of row.cells) cell.dataset.heading = headings[cell.cellIndex].textContent;
  }
  if (!rows.length) body.insertRow().append(Object.assign(element("td", otherwise), { colSpan: 6 }));
  // Rows that stay keep the operator's selection.
  if (body.textContent !== byId(id).textContent) byId(id).replaceChildren(...body.children);
}

/** @param {string} id @param {object[]} history @param {string[]} series @param {number} divisor */
function chart(id, history, series, divisor) {
  const shape = (tag, attributes, text = "") => {
    const made = document.createElementNS(byId(id).namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.textContent = text;
    return made;
  };
  const highest = Math.max(...history.flatMap((sample) => series.map((name) => sample[name] / divisor)), 0) || 1;
  const magnitude = 10 ** Math.floor(Math.log10(highest));
  const top = magnitude * [1, 2, 4, 6, 8, 10].find((step) => step * magnitude >= highest * 0.999);
  const span = history.length > 60 ? 300 : 60;
  const x = (index) => 595 - ((history.length - 1 - index) / span) * 550;
  const y = (value) => 110 - (value / top) * 102;
  const grid = [0, top / 2, top].flatMap((value) => [
    shape("line", { x1: 45, x2: 595, y1: y(value), y2: y(value) }),
    shape("text", { x: 39, y: y(value) + 4, "text-anchor": "end" }, +value.toPrecision(3)),
  ]);
  const lines = series.map((name) => {
    // One refusal among hundreds of polls would not lift a line, so trouble is drawn only where there is some.
    const isTrouble = name === "denied" || name === "failed";
    const isDrawn = (sample) => sample !== undefined && sample[name] !== null && (sample[name] > 0 || !isTrouble);
    const step = (sample, index) =>
      isDrawn(sample) ? `${isDrawn(history[index - 1]) ? "L" : "M"}${x(index)} ${y(sample[name] / divisor)}h0` : "";
    return shape("path", { class: name, d: history.map(step).join("") });
  });
  const ends = [shape("text", { x: 45, y: 126 }, `${span / 60} min ago`), shape("text", { x: 595, y: 126, "text-anchor": "end" }, "now")];
  byId(id).replaceChildren(...grid, ...ends, ...lines);
}

/** @param {string} text @returns {string} */
function localTime(text) {
  const time = new Date(text);
  const isToday = time.toDateString() === new Date().toDateString();
  return isToday ? time.toLocaleTimeString([], { hourCycle: "h23" }) : time.toLocaleString([], { hourCycle: "h23" });
}

/** @param {number} seconds @returns {string} */
function length(seconds) {
  if (seconds < 60) return `${seconds} s`;
  return `${Math.floor(seconds / 86400)} d ${Math.floor(seconds / 3600) % 24} h ${Math.floor(seconds / 60) % 60} min`.replace(/^(0 d )(0 h )?/, "");
}

/** Whether what an alarm tells of is known to be well again. @param {object} event @returns {boolean} */
function isCured(event) {
  const isServer = latest.program === "server-gw";
  const isAtSite = (part) => isServer || (part.site ?? null) === (event.site ?? null);
  if (event.event === "reload_failed") return events.some((other) => other.event === "reload" && other.time > event.time);
  if (event.event === "device_down") return latest.devices.some((device) => device.name === event.device && isAtSite(device) && device.up);
  if (event.event !== "link_down" || event.code === "call") return false;
  const isMeant = (link) => (isServer ? link.name === event.client : isAtSite(link)) && (!event.device || link.device === event.device);
  const links = latest.links.filter(isMeant);
  return links.length > 0 && links.every((link) => link.up);
}

/** Returns what is wrong at each site whose link is up, by the site's id. @param {object} gateway @returns {Map<string, string[]>} */
function siteTroubles(gateway) {
  const troubles = new Map(gateway.sites.map((site) => [site.id, []]));
  const note = (site, peer, text) => troubles.get(site ?? gateway.sites.find((each) => each.peer === peer)?.id)?.push(text);
  const unheld = new Set(gateway.routes.filter((route) => !route.level_held).map((route) => route.name));
  for (const device of gateway.devices) if (device.up === false) note(device.site, device.address, `device ${device.name} is down`);
  for (const link of gateway.links) {
    if (!link.up) note(link.site, link.peer, `route ${link.name} has no link`);
    else if (unheld.has(link.name)) note(link.site, link.peer, `route ${link.name} has no role`);
  }
  return troubles;
}

/** @param {object} event @returns {Array} */
function alarmRow(event) {
  const join = (...parts) => parts.filter(Boolean).join(", ");
  const labelled = (label, value) => value !== undefined && `${label} ${value}`;
  const kind = event.event === "access" ? ACCESS[event.code] : event.code === "denied" ? STAGES.fine : (STAGES[event.stage] ?? FAULTS[event.event] ?? NEWS[event.event]);
  const what = event.forwarded ? "Let through (monitor mode)" : (kind ?? event.event);
  const cured = isCured(event);
  const tone = event.event in NEWS || cured ? "" : event.event === "alert" && !event.forwarded ? "bad" : "warn";
  return [
    localTime(event.time),
    [what + (event.count > 1 ? ` ×${event.count.toLocaleString()}` : "") + (cured ? " ✓ cured" : ""), tone],
    join(event.client, event.peer, labelled("HMI", event.hmi)),
    join(atSite(event.site, event.device), labelled("unit", event.unit), labelled("function", event.function), ...(event.writes ?? event.reads ?? [])),
    event.reason.replace(/(sha256:[0-9a-f]{12})[0-9a-f]{52}/g, "$1…") + (event.first_time ? ` (since ${localTime(event.first_time)})` : ""),
  ];
}

/** Returns the rows that hold the text of a search field. @param {Array[]} rows @param {string} id @returns {Array[]} */
function matching(rows, id) {
  const wanted = byId(id).value.trim().toLowerCase();
  return rows.filter((row) => row.flat().join(" ").toLowerCase().includes(wanted));
}

function drawAlarms() {
  const rows = events.filter(FILTERS[byId("kind").value]).map(alarmRow);
  fill("alarms", matching(rows, "search"), "Nothing to show.");
}

function drawSites() {
  const sites = latest?.sites ?? [];
  byId("sites-section").hidden = !sites.length;
  if (!sites.length) return;
  const clock = (seconds) => (seconds === null ? "" : [`${seconds > 0 ? "+" : ""}${seconds} s`, Math.abs(seconds) > 60 ? "warn" : ""]);
  const troubles = siteTroubles(latest);
  const isSick = (site) => site.up && troubles.get(site.id).length > 0;
  const down = sites.filter((site) => !site.up).length;
  const sick = sites.filter(isSick).length;
  byId("site-counts").textContent = `${down} down, ${sick} in trouble, ${sites.length - down - sick} up`;
  const sickFirst = [...sites].sort((one, other) => isSick(other) - isSick(one));
  const rows = downFirst(sickFirst).map((site) => [
    isSick(site) ? ["▲ trouble", "bad"] : state(site.up),
    site.name,
    site.peer + (site.standby ? `, ${site.standby} standing by` : ""),
    site.version ?? "",
    clock(site.clock_ahead_seconds),
    site.policy?.slice(0, 12) ?? "",
    site.up ? troubles.get(site.id).join("; ") : (site.cause ?? ""),
  ]);
  fill("sites", matching(rows, "site-search"), "No site matches.");
}

/** @param {object} gateway */
function drawTiles(gateway) {
  const total = (...verdicts) => gateway.requests.reduce((sum, each) => sum + (verdicts.includes(each.verdict) ? each.count : 0), 0);
  // A device that nobody has used yet is neither up nor down, so the tiles count what is down.
  const share = (parts) => {
    const down = parts.filter((part) => part.up === false).length;
    return [`${down} of ${parts.length}`, down ? "bad" : ""];
  };
  const isServer = gateway.program === "server-gw";
  const tiles = [
    isServer && ["Whitelist", ...(gateway.monitored_roles.length ? ["Monitoring", "warn"] : ["Enforcing"])],
    ["Signed", { all: "Everything", writes: "Writes" }[gateway.sign] ?? "Unknown"],
    ["Devices down", ...share(gateway.devices)],
    isServer ? ["Links up", gateway.links.length] : ["Links down", ...share(gateway.links)],
    ["Forwarded", total("forwarded", "monitored").toLocaleString()],
    ["Refused", total("denied").toLocaleString(), total("denied") ? "bad" : ""],
    gateway.audit_ok !== null && ["Audit log", ...(gateway.audit_ok ? ["Recording"] : ["Failing", "bad"])],
  ];
  byId("tiles").replaceChildren(...tiles.filter(Boolean).map(([label, value, tone]) => {
    const tile = element("div", "");
    tile.append(element("small", label), element("b", value, tone));
    return tile;
  }));
}

/** @param {string} text @param {string} tone */
function announce(text, tone) {
  if (byId("verdict").textContent !== text) Object.assign(byId("verdict"), { textContent: text, className: tone });
}

/** @param {object} gateway */
function drawTables(gateway) {
  const isServer = gateway.program === "server-gw";
  const unheld = new Map(gateway.routes.filter((route) => !route.level_held).map((route) => [route.name, route.level]));
  const linkState = (link) => (link.up && unheld.has(link.name) ? [`▲ Level ${unheld.get(link.name)} not held`, "bad"] : state(link.up));
  const absent = (isGone) => gateway.clients.filter((client) => !client.links && isGone === Boolean(client.gone_since));
  byId("link-name").textContent = isServer ? "Client" : "Route";
  byId("device-address").textContent = isServer ? "Address" : "Behind";
  fill("devices", downFirst(gateway.devices).map((d) => [state(d.up), atSite(d.site, d.name), d.address, d.protocol, d.queued, d.in_flight]), "");
  fill("links", [
    ...absent(true).map((client) => [[`▲ gone since ${localTime(client.gone_since)}`, "warn"], client.name, "", "", ""]),
    ...downFirst(gateway.links).map((l) => [linkState(l), l.name, l.peer, atSite(l.site, l.device), l.outstanding]),
    ...absent(false).map((client) => ["○ not seen yet", client.name, "", "", ""]),
  ], "No client is connected.");
  byId("access-section").hidden = !gateway.access.length;
  fill("access", gateway.access.map((a) => [a.client, [a.role, "warn"], length(a.seconds_left), localTime(a.until), a.purpose]), "");
  byId("hmi-sections").hidden = isServer;
  fill("hmis", gateway.hmis.map((hmi) => [hmi.address, hmi.route, hmi.device, hmi.connections]), "No HMI is connected.");
  const times = (count) => (count > 1 ? ` ×${count.toLocaleString()}` : "");
  fill("refusals", gateway.refusals.map((r) => [localTime(r.time), r.hmi, atSite(r.site, r.device), [r.request + times(r.count), "bad"], r.reason ?? ""]), "Nothing was refused.");
}

/** @param {object} gateway */
function draw(gateway) {
  const { problems, monitored_roles: monitored, uptime_seconds: seconds } = gateway;
  const isServer = gateway.program === "server-gw";
  document.title = `${problems.length ? "⚠ " : ""}Modbus-S ${gateway.name ?? location.hostname} ${gateway.program}`;
  byId("program").textContent = `${gateway.name ?? location.host}, ${gateway.program} ${gateway.version}`;
  byId("uptime").textContent = `up ${length(seconds)}`;
  const gone = gateway.clients.filter((client) => client.gone_since).map((client) => client.name);
  const more = problems.length > 3 ? `; and ${problems.length - 3} more` : "";
  if (problems.length) announce(`Needs attention: ${problems.slice(0, 3).join("; ")}${more}`, "bad");
  else if (gone.length) announce(`In service, but without ${gone.slice(0, 3).join(", ")}${gone.length > 3 ? " and more" : ""}`, "warn");
  else announce(isServer ? "In service: no device is down" : "In service: every route has its link, and no device is reported down", "good");
  byId("monitor").hidden = !monitored.length;
  byId("monitor").textContent = `Monitor mode: what the whitelist refuses to ${monitored.join(", ")} is forwarded all the same`;
  drawTiles(gateway);
  chart("traffic", gateway.history, ["forwarded", "failed", "denied"], 1);
  chart("latency", gateway.history, ["mean_latency_micros"], 1000);
  drawTables(gateway);
  events = gateway.events;
  latest = gateway;
  drawSites();
  drawAlarms();
}

async function refresh() {
  try {
    const response = await fetch(new URL("status.json", location.origin + location.pathname), { signal: AbortSignal.timeout(5000) });
    draw(await response.json());
    document.body.className = "";
  } catch {
    document.body.className = "stale";
    announce("The gateway does not answer: what is shown below is old", "bad");
  }
  setTimeout(refresh, 1000);
}

// A filter can be bookmarked: /?kind=whitelist&search=tank
const query = new URLSearchParams(location.search);
if (Object.hasOwn(FILTERS, query.get("kind"))) byId("kind").value = query.get("kind");
byId("search").value = query.get("search") ?? "";
for (const id of ["kind", "search"]) byId(id).addEventListener("input", drawAlarms);
byId("site-search").value = query.get("site") ?? "";
byId("site-search").addEventListener("input", drawSites);
refresh();
