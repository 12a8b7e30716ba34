// The banner that says when the server, or the live stream, is lost.

import { fill } from "./dom.js";
import { address, send } from "./http.js";
import { sleep } from "./timing.js";

const troubles = new Map();
let recovery = null;

/** No text ends that trouble. */
export function reportTrouble(name, text) {
  if (text) troubles.set(name, text);
  else troubles.delete(name);
  const banner = document.getElementById("connection");
  const shown = troubles.get("server") ?? troubles.get("stream") ?? "";
  if (banner.textContent !== shown) fill(banner, shown).hidden = !shown;
}

async function waitForServer() {
  reportTrouble("server", "Disconnected. Check your network, and that the server is running. Trying again…");
  const isUp = () => send(address("health"), { cache: "no-store" }).catch(() => false);
  do await sleep(2000);
  while (!(await isUp()));
  reportTrouble("server");
  recovery = null;
}

export function whenReachable() {
  recovery ??= waitForServer();
  return recovery;
}
