// The token, which is kept for this tab only, and asked for when a role is needed.

import { fill, h } from "./dom.js";
import { address, Problem, send } from "./http.js";
import { button, dialog, form, hint, labelled, row } from "./widgets.js";

const ROLES = ["read", "compute", "write", "admin"];
const KEY = "groundstate-token";

export const access = new EventTarget();
let token = stored((storage) => storage.getItem(KEY));
let asking = null;
export let caller = { role: "read", token: null };

function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // a browser may forbid storage
  }
}

export const credentials = (secret = token) => (secret ? { Authorization: `Bearer ${secret}` } : {});

const may = (role, who = caller) => ROLES.indexOf(who.role) >= ROLES.indexOf(role);

const holderOf = async (secret) => (await send(address("whoami"), { headers: credentials(secret) })).json();

function adopt(secret, holder) {
  [token, caller] = [secret, holder];
  stored((storage) => (secret ? storage.setItem(KEY, secret) : storage.removeItem(KEY)));
  access.dispatchEvent(new Event("change"));
}

export const signOut = async () => adopt(null, await holderOf(null));

/** Learns our role, and drops a token that has been revoked. */
export async function identify() {
  try {
    adopt(token, await holderOf(token));
  } catch (error) {
    if (error.status !== 401) throw error;
    await signOut();
  }
}

export async function need(role) {
  if (!may(role)) await askForToken(role);
  if (!may(role)) throw new Problem(401, `This needs a token with the role ${role}.`);
}

export function askForToken(role) {
  asking ??= new Promise((resolve) => {
    const input = h("input", { type: "password", required: true, autocomplete: "off", pattern: "\\s*[!-~]+\\s*" });
    const refusal = h("p", { class: "refusal", role: "alert" });
    const check = async () => {
      try {
        const holder = await holderOf(input.value.trim());
        if (role && !may(role, holder)) throw new Problem(403, `That token has only the role ${holder.role}.`);
        adopt(input.value.trim(), holder);
        element.close();
      } catch (error) {
        fill(refusal, error.status === 401 ? "That token is unknown, or has been revoked." : error.message);
      }
    };
    const cancel = button("Cancel", () => element.close());
    const element = dialog(
      role ? `This needs a token with the role ${role}` : "Sign in",
      hint("The operator makes one with ", h("code", {}, `groundstate token create NAME --role ${role ?? "write"}`)),
      form(check, labelled("Token", input), refusal, row(h("button", { class: "primary" }, "Use token"), cancel)),
    );
    element.addEventListener("close", () => {
      asking = null;
      resolve();
    });
  });
  return asking;
}
