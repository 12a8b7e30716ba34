// The page's one event stream. EventSource would hide the heartbeat, the reason for a refusal, and the token's header.

import { request } from "./api.js";
import { reportTrouble } from "./connection.js";
import { Problem } from "./http.js";
import { onAbort, sleep, whenVisible } from "./timing.js";

const SILENCE = 20_000; // four heartbeats
const LONGEST_REPLAY = 60_000;
const HIDDEN_FOR = 15_000; // a browser has six connections to a host, for all its tabs

async function* eventsIn(response, heard) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let [parts, event] = [[], {}];
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    heard();
    const pieces = chunk.value.split("\n");
    const rest = pieces.pop();
    for (const piece of pieces) {
      const line = parts.splice(0).join("") + piece;
      const colon = line.indexOf(": ");
      if (colon > 0) event[line.slice(0, colon)] = line.slice(colon + 2);
      if (line) continue;
      yield event;
      event = {};
    }
    parts.push(rest);
  }
}

/**
 * Gives each message's data and topic to `receive` until the signal ends it. A short break loses nothing; after a long one it
 * goes on from the newest, and calls `missed`.
 */
export async function follow({ topics, stations, receive, missed }, signal) {
  const place = { id: null, time: null };
  onAbort(signal, () => reportTrouble("stream"));
  while (!signal.aborted) {
    const attempt = new AbortController();
    let [watchdog, seen] = [setTimeout(() => attempt.abort(), SILENCE), Date.now()];
    const heard = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => attempt.abort(), SILENCE);
      place.time = Date.now();
      if (!document.hidden) seen = place.time;
      else if (place.time - seen > HIDDEN_FOR) attempt.abort();
    };
    try {
      const isResuming = place.id && Date.now() - place.time < LONGEST_REPLAY;
      const query = { topics: topics.join(), stations, last_event_id: isResuming && place.id };
      const response = await request("stream", { query, signal: AbortSignal.any([signal, attempt.signal]) });
      reportTrouble("stream");
      if (place.time && !isResuming) missed();
      for await (const { id, data, event } of eventsIn(response, heard)) {
        place.id = event === "expired" ? null : (id ?? place.id);
        if (data && !event && !signal.aborted) deliver(receive, data);
      }
    } catch (error) {
      if (error.status === 410) place.id = null;
      const reason = error instanceof Problem ? `: ${error.message}` : ".";
      if (!signal.aborted && !document.hidden)
        reportTrouble("stream", `Live data are interrupted${reason} Trying again…`);
    }
    clearTimeout(watchdog);
    await sleep(1000);
    await whenVisible(signal).catch(() => {});
  }
}

function deliver(receive, text) {
  try {
    const { data, topic } = JSON.parse(text);
    receive(data, topic);
  } catch (error) {
    reportError(error); // our own fault, and not the connection's
  }
}
