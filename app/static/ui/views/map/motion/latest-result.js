// Keeps the result of an overlay's last job, so that drawing it in another way runs no new one.

import { compute } from "../../../api/jobs.js";

export class LatestResult {
  #request = null;
  #result = null;

  /** Runs a process, unless that is what was run last. */
  async of(process, inputs, task) {
    const request = JSON.stringify([process, inputs]);
    if (request !== this.#request) {
      this.#result = await compute(process, inputs, task);
      this.#request = request;
    }
    return this.#result;
  }
}
