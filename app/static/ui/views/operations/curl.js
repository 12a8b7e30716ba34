// Shows the curl command that sends a form's request from a shell, with a button that copies it.

import { address } from "../../api/http.js";
import { caller } from "../../api/token.js";
import { button } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { card, row } from "../../widgets/layout.js";

/** Returns the card's `element`, and `show({method, route, query, json, output})`. `output` names a file. */
export function curlCard() {
  const command = h("pre", { tabindex: 0 });
  const copyStatus = h("span", { role: "status" });
  const copyButton = button("Copy as curl", async () => {
    const isCopied = await copyText(command);
    fill(copyStatus, isCopied ? "Copied" : "Selected; press Ctrl+C");
  });

  function show(request) {
    fill(command, commandFor(request));
    fill(copyStatus);
  }

  return { element: card("The same from a shell", command, row(copyButton, copyStatus)), show };
}

function commandFor({ method = "POST", route, query, json, output }) {
  const methodOption = method === "POST" ? "" : `-X ${method} `;
  const lines = [`curl ${methodOption}${quoted(address(route, query))}`];
  // The token itself is left out, since commands get passed around.
  const needsToken = caller.token || caller.role === "read";
  if (needsToken) lines.push('-H "Authorization: Bearer $GROUNDSTATE_TOKEN"');
  lines.push("-H 'Content-Type: application/json'", `-d ${quoted(JSON.stringify(json))}`);
  if (output) lines.push(`-o ${quoted(output)}`);
  return lines.join(" \\\n  ");
}

/** Quotes a text for a POSIX shell, in which nothing between single quotes is special. */
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/** Selects an element's text, and tells whether it could be copied too. */
async function copyText(element) {
  getSelection().selectAllChildren(element);
  try {
    await navigator.clipboard.writeText(element.textContent);
    return true;
  } catch {
    return document.execCommand("copy"); // only a secure page has the clipboard
  }
}
