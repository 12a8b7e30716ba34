// The storage of this tab, which holds the token and the drafts.

export const TOKEN_KEY = "groundstate-token";

/** Returns what `use(storage)` gives. That is null if the browser forbids storage, or has no room. */
export function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
