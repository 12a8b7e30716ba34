// Starts the viewer of the OpenAPI document, on the page /docs. Its examples name what this server has.

import { TOKEN_KEY, withStorage } from "../ui/core/storage.js";
import { withExamples } from "./examples.js";
import { readSamples } from "./samples.js";

const SCHEME = "token";

const element = document.getElementById("viewer");
const response = await fetch(element.dataset.document);
const described = await response.json();
const root = new URL(".", response.url);

/** Returns the document with examples of what the holder of a token may read. */
async function documentFor(token) {
  return withExamples(described, await readSamples(root, token));
}

/** A plug-in of the viewer. Where reads are private, there are samples only once a token is given. */
const examplesAfterAuthorizing = () => ({
  statePlugins: {
    auth: {
      wrapActions: {
        authorize: (authorize, system) => async (schemes) => {
          authorize(schemes);
          system.specActions.updateSpec(JSON.stringify(await documentFor(schemes[SCHEME].value)));
        },
      },
    },
  },
});

// The user may have signed in to the dashboard in this tab.
const token = withStorage((storage) => storage.getItem(TOKEN_KEY));
window.viewer = SwaggerUIBundle({
  spec: await documentFor(token),
  domNode: element,
  validatorUrl: null, // or the page would send our address to swagger.io
  deepLinking: true,
  syntaxHighlight: false, // which fails on an answer of a megabyte
  plugins: [examplesAfterAuthorizing],
  onComplete: () => token && window.viewer.preauthorizeApiKey(SCHEME, token),
});
