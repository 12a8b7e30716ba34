// The caller's token and role. The token is kept for this tab only.

import { TOKEN_KEY, withStorage } from "../core/storage.js";
import { address, send } from "./http.js";

const ROLES = ["read", "compute", "write", "admin"];

/** Whether this page is made for a frame in another site. It then neither uses a token nor asks for one. */
export const isEmbedded = "embedded" in document.documentElement.dataset;

let token = withOwnStorage((storage) => storage.getItem(TOKEN_KEY));

/** Who the server takes us for, as /whoami tells it. */
export let caller = { role: "read", token: null };

/** Gets the event "change" whenever `caller` is set. */
export const callerEvents = new EventTarget();

/** Returns the headers that carry a token, by default the caller's. */
export const credentials = (secret = token) => (secret ? { Authorization: `Bearer ${secret}` } : {});

/** Tells whether someone has a role, or one that includes it. */
export const hasRole = (role, holder = caller) => ROLES.indexOf(holder.role) >= ROLES.indexOf(role);

/** Asks the server who holds a token. */
export async function holderOf(secret) {
  const response = await send(address("whoami"), { headers: credentials(secret) });
  return response.json();
}

/** Sends this token with every request from here on. */
export function adoptToken(secret, holder) {
  token = secret;
  caller = holder;
  withOwnStorage((storage) => (secret ? storage.setItem(TOKEN_KEY, secret) : storage.removeItem(TOKEN_KEY)));
  callerEvents.dispatchEvent(new Event("change"));
}

export async function signOut() {
  adoptToken(null, await holderOf(null));
}

/** Learns our role, and drops a token that has been revoked. */
export async function identify() {
  try {
    adoptToken(token, await holderOf(token));
  } catch (error) {
    if (error.status !== 401) throw error;
    await signOut();
  }
}

function withOwnStorage(use) {
  return isEmbedded ? null : withStorage(use);
}
